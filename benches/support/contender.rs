//! Who takes part, and how each is set up.

use std::hint::black_box;
use std::time::Instant;

use clap::ValueEnum;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use quick_cache::{Lifecycle, UnitWeighter, sync::DefaultLifecycle};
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
    MapServer,
    Table,
    TableTtl,
    TableReset,
    Cache,
    CacheTtl,
    CacheLru,
    CacheServer,
    Dashmap,
    DashmapTtl,
    Scc,
    Papaya,
    QuickCache,
    QuickCacheServer,
    Moka,
    MokaIdle,
    MokaServer,
    Hashbrown,
}

impl Contender {
    pub fn label(self) -> &'static str {
        match self {
            Self::Map => "Map",
            Self::MapServer => "Map + TTL, listener, statistics",
            Self::Table => "Table",
            Self::TableTtl => "Table + TTL",
            Self::TableReset => "Table + reset_ttl",
            Self::Cache => "Cache",
            Self::CacheTtl => "Cache + TTL",
            Self::CacheLru => "Cache (LRU)",
            Self::CacheServer => "Cache + TTL, listener, statistics",
            Self::Dashmap => "dashmap",
            Self::DashmapTtl => "dashmap + Instant",
            Self::Scc => "scc",
            Self::Papaya => "papaya",
            Self::QuickCache => "quick_cache",
            Self::QuickCacheServer => "quick_cache + Instant, listener",
            Self::Moka => "moka + TTL",
            Self::MokaIdle => "moka + time_to_idle",
            Self::MokaServer => "moka + TTL, listener",
            Self::Hashbrown => "hashbrown (limit)",
        }
    }

    pub fn is_tierhash(self) -> bool {
        use Contender::*;
        matches!(
            self,
            Map | MapServer
                | Table
                | TableTtl
                | TableReset
                | Cache
                | CacheTtl
                | CacheLru
                | CacheServer
        )
    }

    pub fn evicts(self) -> bool {
        use Contender::*;
        matches!(
            self,
            Cache
                | CacheTtl
                | CacheLru
                | CacheServer
                | QuickCache
                | QuickCacheServer
                | Moka
                | MokaIdle
                | MokaServer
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
            Self::Moka | Self::MokaIdle | Self::MokaServer => operations.div_ceil(4),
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
        macro_rules! as_a_server {
            ($builder:expr) => {
                ours!(
                    $builder
                        .default_ttl(TTL)
                        .record_stats()
                        .on_del(|key, _, _| hear(key))
                        .on_expired(|key, _| hear(key))
                )
            };
        }
        macro_rules! quick_cache {
            ($value:ty, $lifecycle:expr) => {{
                let cache = quick_cache::sync::Cache::<K, $value, _, _, _>::with(
                    capacity,
                    capacity as u64,
                    UnitWeighter,
                    RandomState::default(),
                    $lifecycle,
                );
                if start == Start::PreSized {
                    cache.reserve(room);
                }
                filled(cache, keys)
            }};
        }
        let hasher = RandomState::default;
        let map = || tierhash::Map::<K, u64>::builder().hasher(hasher());
        let table = || Table::<K, u64>::builder(capacity).hasher(hasher());
        let cache = || Cache::<K, u64>::builder(capacity).hasher(hasher());
        let moka = || {
            moka::sync::Cache::<K, u64>::builder()
                .max_capacity(capacity as u64)
                .initial_capacity(room)
        };
        match self {
            Self::Map => ours!(map()),
            Self::MapServer => as_a_server!(map()),
            Self::Table => ours!(table()),
            Self::TableTtl => ours!(table().default_ttl(TTL)),
            Self::TableReset => ours!(table().time_to_idle(TTL)),
            Self::Cache => ours!(cache()),
            Self::CacheTtl => ours!(cache().default_ttl(TTL)),
            Self::CacheLru => ours!(cache().eviction(Eviction::Lru)),
            Self::CacheServer => as_a_server!(cache()),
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
            Self::QuickCache => quick_cache!(u64, DefaultLifecycle::default()),
            // Its statistics are a feature of the crate, which would slow the plain one too.
            Self::QuickCacheServer => quick_cache!((u64, Instant), Listener),
            Self::Moka => filled(moka().time_to_live(TTL).build_with_hasher(hasher()), keys),
            Self::MokaIdle => filled(moka().time_to_idle(TTL).build_with_hasher(hasher()), keys),
            // It keeps no statistics.
            Self::MokaServer => {
                let cache = moka()
                    .time_to_live(TTL)
                    .eviction_listener(|key, _, _| hear(&*key));
                filled(cache.build_with_hasher(hasher()), keys)
            }
            Self::Hashbrown => {
                let mut map = hashbrown::HashMap::with_capacity_and_hasher(room, hasher());
                map.extend(keys.iter().map(|key| (key.clone(), VALUE)));
                Box::new(map)
            }
        }
    }
}

/// Every removal listener. It does nothing, so that only the cost of calling it is measured.
fn hear<K>(key: &K) {
    black_box(key);
}

#[derive(Clone)]
struct Listener;

impl<K, V> Lifecycle<K, V> for Listener {
    type RequestState = ();

    fn on_evict(&self, (): &mut (), key: K, _: V) {
        hear(&key);
    }
}

fn filled<K: Key>(map: impl Map<K> + 'static, keys: &[K]) -> Box<dyn Subject<K>> {
    for key in keys {
        insert(&map, key);
    }
    map.settle();
    Box::new(map)
}
