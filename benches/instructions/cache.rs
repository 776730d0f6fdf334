//! `Cache` under each setting, beside a quick_cache with none.

use std::hint::black_box;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, UnitWeighter};
use tierhash::{Cache, CacheBuilder, Eviction, Ttl, Verdict};

use crate::meter::Side::{self, Job};
use crate::meter::{ALL, Share};
use crate::{Hasher, LIFETIME, SHARDS};

const PEER: Side = Side::Peer("quick_cache");
const KEYS: u64 = 16_384;

/// A name, a capacity, and the share of requests that then hit.
const SIZES: [(&str, u64, Share); 2] = [("hit", 2 * KEYS, ALL), ("evicting", KEYS / 4, 0.2..=0.3)];

/// Makes the builder of a cache that holds so many entries.
type Setting = fn(usize) -> CacheBuilder<u64, u64>;

const SETTINGS: [(&str, Setting); 8] = [
    ("", Cache::builder),
    (", statistics", |size| Cache::builder(size).record_stats()),
    (", idle time", |size| {
        Cache::builder(size).time_to_idle(LIFETIME)
    }),
    (", ttl_from", |size| {
        Cache::builder(size).ttl_from(|_, _| Ttl::After(LIFETIME))
    }),
    (", callbacks", |size| {
        Cache::builder(size)
            .on_add(|key, _| hear(key))
            .on_del(|key, _, _| hear(key))
            .on_get(|key, _| {
                hear(key);
                Verdict::Keep
            })
    }),
    (", by weight", |size| {
        Cache::builder_by_weight(10 * size as u64, |_, _| 10)
    }),
    (", exact LRU", |size| {
        Cache::builder(size).eviction(Eviction::Lru)
    }),
    (", as a server sets it", |size| {
        Cache::builder(size)
            .time_to_idle(LIFETIME)
            .max_lifetime(3 * LIFETIME)
            .record_stats()
            .on_del(|key, _, _| hear(key))
    }),
];

fn hear(key: &u64) {
    black_box(key);
}

pub fn run() {
    for (size, capacity, hits) in SIZES {
        let ours = |builder: CacheBuilder<u64, u64>| {
            let cache = builder.hasher(Hasher::default()).build().unwrap();
            (0..KEYS.min(capacity)).for_each(|key| cache.insert(key, key));
            cache
        };
        let plain = || Cache::builder(capacity as usize);
        let peer = theirs(capacity);

        let repeat = |side: Side, request: &dyn Fn(u64) -> Option<u64>| {
            side.repeat(hits.clone(), request);
        };
        repeat(PEER, &|draw| {
            let found = peer.get(&key(draw));
            if found.is_none() {
                peer.insert(key(draw), draw);
            }
            found
        });
        for (setting, builder) in SETTINGS {
            let cache = ours(builder(capacity as usize));
            repeat(Job(&format!("Cache {size}{setting}")), &|draw| {
                let found = cache.get_cloned(&key(draw));
                if found.is_none() {
                    cache.insert(key(draw), draw);
                }
                found
            });
        }

        // A load gives the number that was drawn, which tells a miss from a hit.
        let peer = theirs(capacity);
        let hit = |loaded: Option<u64>, draw| loaded.filter(|&value| value != draw);
        repeat(PEER, &|draw| {
            let load = || Ok::<_, ()>(draw);
            hit(peer.get_or_insert_with(&key(draw), load).ok(), draw)
        });
        let refreshing = plain().default_ttl(2 * LIFETIME).refresh_after(LIFETIME);
        for (setting, builder) in [("", plain()), (", refresh_after", refreshing)] {
            let cache = ours(builder);
            repeat(Job(&format!("fetch {size}{setting}")), &|draw| {
                hit(cache.fetch(&key(draw), || Ok::<_, ()>(draw)).ok(), draw)
            });
        }

        let (cache, peer) = (ours(plain()), theirs(capacity));
        repeat(PEER, &|draw| {
            let load = async { Ok::<_, ()>(draw) };
            hit(now(peer.get_or_insert_async(&key(draw), load)).ok(), draw)
        });
        repeat(Job(&format!("fetch_async {size}")), &|draw| {
            let load = async { Ok::<_, ()>(draw) };
            hit(now(cache.fetch_async(&key(draw), load)).ok(), draw)
        });
    }
}

fn key(draw: u64) -> u64 {
    draw % KEYS
}

fn theirs(capacity: u64) -> quick_cache::sync::Cache<u64, u64, UnitWeighter, Hasher> {
    let options = OptionsBuilder::new()
        .shards(SHARDS)
        .estimated_items_capacity(capacity as usize)
        .weight_capacity(capacity)
        .build();
    let (hasher, lifecycle) = (Hasher::default(), DefaultLifecycle::default());
    let cache =
        quick_cache::sync::Cache::with_options(options.unwrap(), UnitWeighter, hasher, lifecycle);
    (0..KEYS.min(capacity)).for_each(|key| cache.insert(key, key));
    cache
}

/// The result of a future that has nothing to wait for.
fn now<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("no other caller is loading"),
    }
}
