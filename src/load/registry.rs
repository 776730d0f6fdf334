//! The calls in flight, by hash. No user code runs under these locks, which other keys need.

use std::sync::Arc;

use super::call::{Call, Joined, SharedKey};
use super::leader::{Lead, Leader};
use super::waiter::Waiter;
use super::{Loading, lock};
use crate::raw::{KeyHash, OnceBox};
use crate::sync::blocking::{Mutex, MutexGuard};
use crate::unwind::discarding;
use crate::watch::{SHARDS, WatchMap, shard_of};

/// A cache's calls in flight. It allocates at the first.
pub(crate) struct Loads<K, V>(OnceBox<[Mutex<Shard<K, V>>; SHARDS]>);

type Shard<K, V> = WatchMap<Calls<K, V>>;

impl<K, V> Default for Loads<K, V> {
    fn default() -> Self {
        Self(OnceBox::new())
    }
}

/// How a caller treats a load of its key that a write has overtaken.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    /// It starts a load beside it, as `fetch` does.
    Concurrent,
    /// It waits for another of its kind to end, as `get_or_load` does.
    Exclusive,
}

/// The calls of one hash.
struct Calls<K, V> {
    /// Those that a caller might join, oldest first.
    listed: Vec<Listing<K, V>>,
    /// Listed or not. The hash is watched until the last has ended.
    unended: usize,
}

struct Listing<K, V> {
    call: Arc<Call<K, V>>,
    version: u64,
    mode: Mode,
}

/// The hash's version, and its calls less those that nobody will join any more.
fn calls_of<K, V>(shard: &mut Shard<K, V>, hash: KeyHash) -> Option<(u64, &mut Calls<K, V>)> {
    let watch = shard.get(hash)?;
    let (version, calls) = (watch.version, &mut watch.value);
    (calls.listed).retain(|listing| listing.version == version || listing.mode == Mode::Exclusive);
    Some((version, calls))
}

pub(super) enum Role<'a, K, V, S> {
    Leader(Leader<'a, K, V, S>),
    Waiter(Waiter<'a, K, V, S>),
}

impl<'a, K, V, S> Loading<'a, K, V, S> {
    fn shard(self, hash: KeyHash) -> MutexGuard<'a, Shard<K, V>> {
        lock(&self.loads.0.get_or_init(Default::default)[shard_of(hash)])
    }

    /// Joins the key's call, or starts one.
    pub(super) fn join(self, hash: KeyHash, key: &SharedKey<K>, mode: Mode) -> Role<'a, K, V, S>
    where
        K: Eq,
    {
        let mut passed: Vec<Arc<Call<K, V>>> = Vec::new();
        let role = loop {
            let mut shard = self.shard(hash);
            let Some((version, calls)) = calls_of(&mut shard, hash) else {
                if shard.is_full() {
                    drop(shard);
                    self.resize(hash);
                    continue;
                }
                let (call, version) = (Arc::new(Call::new(key.clone())), 0);
                let listed = vec![Listing::new(&call, version, mode)];
                shard.insert(self.core.watches(), hash, Calls { listed, unended: 1 });
                drop(shard);
                break Role::Leader(Leader::new(self, Lead::new(hash, call, version)));
            };
            let candidate = calls.listed.iter().find(|listing| {
                (listing.version == version || mode == Mode::Exclusive)
                    && !passed.iter().any(|call| Arc::ptr_eq(call, &listing.call))
            });
            let Some(call) = candidate.map(|listing| Arc::clone(&listing.call)) else {
                let call = Arc::new(Call::new(key.clone()));
                calls.listed.push(Listing::new(&call, version, mode));
                calls.unended += 1;
                drop(shard);
                break Role::Leader(Leader::new(self, Lead::new(hash, call, version)));
            };
            drop(shard);
            match call.join(key, version) {
                Some(Joined::Wait(ticket)) => {
                    break Role::Waiter(Waiter::new(self, hash, call, ticket));
                }
                Some(Joined::Lead) => {
                    if let Some(leader) = self.take_over(hash, &call, mode) {
                        break Role::Leader(leader);
                    }
                }
                None => passed.push(call),
            }
        };
        discarding(passed, role)
    }

    /// Lists a call afresh for the caller that found it vacant, whose load no earlier write can
    /// overtake. If a later call may have taken its place, it ends instead, and its waiters go there.
    pub(super) fn take_over(
        self,
        hash: KeyHash,
        call: &Arc<Call<K, V>>,
        mode: Mode,
    ) -> Option<Leader<'a, K, V, S>> {
        let mut shard = self.shard(hash);
        let (version, calls) = calls_of(&mut shard, hash).expect("a call's hash is watched");
        let is_current = calls.unlist(call).is_some_and(|old| old.version == version);
        if !is_current && !calls.listed.is_empty() {
            drop(shard);
            self.end(hash, call);
            return None;
        }
        calls.listed.push(Listing::new(call, version, mode));
        drop(shard);
        Some(Leader::new(
            self,
            Lead::new(hash, Arc::clone(call), version),
        ))
    }

    /// Gives up the lead of a call that has no outcome.
    pub(super) fn pass_on(self, hash: KeyHash, call: &Arc<Call<K, V>>) {
        if !call.vacate() {
            self.end(hash, call);
        }
    }

    /// Unlists a call, so that no waiter that it wakes can find it again.
    pub(super) fn end(self, hash: KeyHash, call: &Arc<Call<K, V>>) {
        let mut shard = self.shard(hash);
        let calls = &mut shard.get(hash).expect("a call's hash is watched").value;
        calls.unlist(call);
        calls.unended -= 1;
        if calls.unended == 0 {
            shard.remove(self.core.watches(), hash);
        }
        let is_sparse = shard.is_sparse();
        drop(shard);
        call.end();
        if is_sparse {
            self.resize(hash);
        }
    }

    /// Whether a write has come since `version` was the hash's.
    pub(super) fn is_overtaken(self, hash: KeyHash, version: u64) -> bool {
        (self.shard(hash).get(hash)).is_none_or(|watch| watch.version != version)
    }

    /// Whether a key with this hash has a load that no write has overtaken.
    pub(super) fn is_loading(self, hash: KeyHash) -> bool {
        calls_of(&mut self.shard(hash), hash).is_some_and(|(version, calls)| {
            (calls.listed.iter()).any(|listing| listing.version == version)
        })
    }

    fn resize(self, hash: KeyHash) {
        // Taken before the lock and dropped after it, since either may run destructors.
        let guard = self.core.pin();
        self.shard(hash).resize(self.core.watches(), hash, &guard);
    }
}

impl<K, V> Calls<K, V> {
    fn unlist(&mut self, call: &Arc<Call<K, V>>) -> Option<Listing<K, V>> {
        let is_it = |listing: &Listing<K, V>| Arc::ptr_eq(&listing.call, call);
        Some(self.listed.remove(self.listed.iter().position(is_it)?))
    }
}

impl<K, V> Listing<K, V> {
    fn new(call: &Arc<Call<K, V>>, version: u64, mode: Mode) -> Self {
        Self {
            call: Arc::clone(call),
            version,
            mode,
        }
    }
}
