//! Who takes part, and how each is set up.

use std::time::Instant;

use clap::ValueEnum;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use quick_cache::{UnitWeighter, sync::DefaultLifecycle};
use tierhash::{Cache, Eviction, Table};

use super::maps::{Map, TTL};
use super::subject::Subject;
use super::workload::{Key, Row, VALUE};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    Table,
    TableTtl,
    TableReset,
    Cache,
    CacheTtl,
    CacheLru,
    Dashmap,
    DashmapTtl,
    Scc,
    Papaya,
    QuickCache,
    Moka,
    MokaIdle,
    Hashbrown,
}

impl Contender {
    pub fn label(self) -> &'static str {
        match self {
            Self::Table => "Table",
            Self::TableTtl => "Table + TTL",
            Self::TableReset => "Table + reset_ttl",
            Self::Cache => "Cache",
            Self::CacheTtl => "Cache + TTL",
            Self::CacheLru => "Cache (LRU)",
            Self::Dashmap => "dashmap",
            Self::DashmapTtl => "dashmap + Instant",
            Self::Scc => "scc",
            Self::Papaya => "papaya",
            Self::QuickCache => "quick_cache",
            Self::Moka => "moka + TTL",
            Self::MokaIdle => "moka + time_to_idle",
            Self::Hashbrown => "hashbrown (limit)",
        }
    }

    pub fn is_tierhash(self) -> bool {
        use Contender::*;
        matches!(
            self,
            Table | TableTtl | TableReset | Cache | CacheTtl | CacheLru
        )
    }

    pub fn evicts(self) -> bool {
        use Contender::*;
        matches!(
            self,
            Cache | CacheTtl | CacheLru | QuickCache | Moka | MokaIdle
        )
    }

    pub fn writes(self) -> bool {
        self != Self::Hashbrown
    }

    pub fn runs(self, row: Row) -> bool {
        match row {
            Row::Evict => self.evicts(),
            _ => self.writes() || row.only_reads(),
        }
    }

    /// How many of a round's operations to run. moka's rounds would otherwise take longer than
    /// all the others together.
    pub fn share_of(self, operations: usize) -> usize {
        match self {
            Self::Moka | Self::MokaIdle => operations.div_ceil(4),
            _ => operations,
        }
    }

    /// Builds the contender, sized in advance for `capacity` entries, and stores `keys` in it.
    pub fn build<K: Key>(self, capacity: usize, keys: &[K]) -> Box<dyn Subject<K>> {
        const FITS: &str = "the capacity should fit in memory";
        let hasher = RandomState::default;
        let table = || Table::<K, u64>::builder(capacity).hasher(hasher());
        let cache = || Cache::<K, u64>::builder(capacity).hasher(hasher());
        let moka = || {
            moka::sync::Cache::<K, u64>::builder()
                .max_capacity(capacity as u64)
                .initial_capacity(capacity)
        };
        match self {
            Self::Table => filled(table().build().expect(FITS), keys),
            Self::TableTtl => filled(table().default_ttl(TTL).build().expect(FITS), keys),
            Self::TableReset => {
                let builder = table().default_ttl(TTL).reset_ttl(TTL);
                filled(builder.build().expect(FITS), keys)
            }
            Self::Cache => filled(cache().build().expect(FITS), keys),
            Self::CacheTtl => filled(cache().default_ttl(TTL).build().expect(FITS), keys),
            Self::CacheLru => filled(cache().eviction(Eviction::Lru).build().expect(FITS), keys),
            Self::Dashmap => {
                let map = DashMap::<K, u64, _>::with_capacity_and_hasher(capacity, hasher());
                filled(map, keys)
            }
            Self::DashmapTtl => {
                let map =
                    DashMap::<K, (u64, Instant), _>::with_capacity_and_hasher(capacity, hasher());
                filled(map, keys)
            }
            Self::Scc => filled(
                scc::HashMap::with_capacity_and_hasher(capacity, hasher()),
                keys,
            ),
            Self::Papaya => filled(
                papaya::HashMap::with_capacity_and_hasher(capacity, hasher()),
                keys,
            ),
            Self::QuickCache => {
                let cache = quick_cache::sync::Cache::with(
                    capacity,
                    capacity as u64,
                    UnitWeighter,
                    hasher(),
                    DefaultLifecycle::default(),
                );
                cache.reserve(capacity);
                filled(cache, keys)
            }
            Self::Moka => filled(moka().time_to_live(TTL).build_with_hasher(hasher()), keys),
            Self::MokaIdle => filled(moka().time_to_idle(TTL).build_with_hasher(hasher()), keys),
            Self::Hashbrown => {
                let mut map = hashbrown::HashMap::with_capacity_and_hasher(capacity, hasher());
                map.extend(keys.iter().map(|key| (key.clone(), VALUE)));
                Box::new(map)
            }
        }
    }
}

fn filled<K: Key>(map: impl Map<K> + 'static, keys: &[K]) -> Box<dyn Subject<K>> {
    for key in keys {
        map.insert(key.clone(), VALUE);
    }
    map.settle();
    Box::new(map)
}
