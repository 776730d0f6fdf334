//! Who takes part, and how each is set up.

use std::time::Instant;

use clap::ValueEnum;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use quick_cache::{UnitWeighter, sync::DefaultLifecycle};
use tierhash::{Cache, Eviction, Table};

use super::maps::{Map, TTL};
use super::subject::{Subject, insert};
use super::workload::{Key, Row, VALUE};

/// How much room a contender begins with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    /// As little as it allows. Only those that have a bound are told the capacity.
    Small,
    PreSized,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    Map,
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
            Self::Map => "Map",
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
            Map | Table | TableTtl | TableReset | Cache | CacheTtl | CacheLru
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
        self.build_from(Start::PreSized, capacity, keys)
    }

    pub fn build_from<K: Key>(
        self,
        start: Start,
        capacity: usize,
        keys: &[K],
    ) -> Box<dyn Subject<K>> {
        let room = if start == Start::PreSized {
            capacity
        } else {
            0
        };
        macro_rules! ours {
            ($builder:expr) => {{
                let map = $builder.build().expect("the capacity should be allowed");
                if start == Start::PreSized {
                    map.reserve(room);
                }
                filled(map, keys)
            }};
        }
        let hasher = RandomState::default;
        let table = || Table::<K, u64>::builder(capacity).hasher(hasher());
        let cache = || Cache::<K, u64>::builder(capacity).hasher(hasher());
        let moka = || {
            moka::sync::Cache::<K, u64>::builder()
                .max_capacity(capacity as u64)
                .initial_capacity(room)
        };
        match self {
            Self::Map => ours!(tierhash::Map::<K, u64>::builder().hasher(hasher())),
            Self::Table => ours!(table()),
            Self::TableTtl => ours!(table().default_ttl(TTL)),
            Self::TableReset => ours!(table().time_to_idle(TTL)),
            Self::Cache => ours!(cache()),
            Self::CacheTtl => ours!(cache().default_ttl(TTL)),
            Self::CacheLru => ours!(cache().eviction(Eviction::Lru)),
            Self::Dashmap => {
                let map = DashMap::<K, u64, _>::with_capacity_and_hasher(room, hasher());
                filled(map, keys)
            }
            Self::DashmapTtl => {
                let map = DashMap::<K, (u64, Instant), _>::with_capacity_and_hasher(room, hasher());
                filled(map, keys)
            }
            Self::Scc => filled(scc::HashMap::with_capacity_and_hasher(room, hasher()), keys),
            Self::Papaya => filled(
                papaya::HashMap::with_capacity_and_hasher(room, hasher()),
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
                if start == Start::PreSized {
                    cache.reserve(room);
                }
                filled(cache, keys)
            }
            Self::Moka => filled(moka().time_to_live(TTL).build_with_hasher(hasher()), keys),
            Self::MokaIdle => filled(moka().time_to_idle(TTL).build_with_hasher(hasher()), keys),
            Self::Hashbrown => {
                let mut map = hashbrown::HashMap::with_capacity_and_hasher(room, hasher());
                map.extend(keys.iter().map(|key| (key.clone(), VALUE)));
                Box::new(map)
            }
        }
    }
}

fn filled<K: Key>(map: impl Map<K> + 'static, keys: &[K]) -> Box<dyn Subject<K>> {
    for key in keys {
        insert(&map, key);
    }
    map.settle();
    Box::new(map)
}
