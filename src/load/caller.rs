//! A caller from its miss to its answer. However it leaves, a call that it leads is ended or passed on.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash};
use std::task::{Poll, Waker, ready};

use super::Loading;
use super::call::{Call, Company, Loaded, SharedCall};
use super::queue::{Accepts, Phase, Ticket, Woken};
use super::registry::{Listings, Mode};
use crate::engine::{CacheCore, Load};
use crate::expiry::Ttl;
use crate::raw::KeyHash;
use crate::sync::blocking::{Mutex, MutexGuard, lock};

/// A key that has to be loaded.
#[derive(Clone, Copy)]
pub(crate) struct Miss {
    pub(crate) hash: KeyHash,
    /// It has a value, which is due for a refresh.
    pub(crate) is_due: bool,
    /// What its load has in place of the default TTL. A leader finds that out.
    inherited: Ttl,
}

impl Miss {
    #[inline]
    pub(crate) fn new(hash: KeyHash, is_due: bool) -> Self {
        Self {
            hash,
            is_due,
            inherited: Ttl::Default,
        }
    }
}

pub(crate) struct Caller<'a, K, V, S> {
    pub(super) core: &'a CacheCore<K, V, S>,
    shard: &'a Mutex<Listings<K, V>>,
    pub(super) miss: Miss,
    pub(super) role: Role<K, V>,
    /// `None` once it has gone into a call.
    pub(super) key: Option<K>,
}

pub(super) enum Role<K, V> {
    Alone,
    Leader(SharedCall<K, V>),
    Waiter(SharedCall<K, V>, Ticket),
}

impl<'a, K, V, S> Loading<'a, K, V, S> {
    #[inline]
    pub(crate) fn caller(&self, miss: Miss, key: Option<K>) -> Caller<'a, K, V, S> {
        Caller {
            core: self.core,
            shard: self.loads.shard(miss.hash),
            miss,
            role: Role::Alone,
            key,
        }
    }
}

impl<'a, K, V, S> Caller<'a, K, V, S> {
    #[inline(always)]
    fn shard_with_room(&self) -> MutexGuard<'a, Listings<K, V>> {
        loop {
            let shard = lock(self.shard);
            if !shard.map.is_full() {
                return shard;
            }
            drop(shard);
            Listings::resize(self.shard, self.core, self.miss.hash);
        }
    }

    #[inline]
    pub(super) fn leads(&self) -> Option<&SharedCall<K, V>> {
        match &self.role {
            Role::Leader(call) => Some(call),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn is_overtaken(&self, is_add: bool) -> bool {
        let watches = self.core.watches();
        (self.leads()).is_none_or(|call| lock(self.shard).is_overtaken(watches, call, is_add))
    }

    /// Unlists the call that it leads and then wakes the waiters, who so cannot find it again.
    pub(super) fn end(&mut self) {
        let Role::Leader(call) = std::mem::replace(&mut self.role, Role::Alone) else {
            return;
        };
        let mut shard = lock(self.shard);
        shard.unlist(self.core.watches(), self.miss.hash, call.place());
        let is_sparse = shard.map.is_sparse();
        if let Some(company) = call.company.get() {
            drop(shard);
            company.queue.wake_all(Phase::Ended);
        } else {
            // It is running only if it is storing, and so has given up its key.
            if call.is_running_here() {
                call.set_running(false);
                shard.spare = Some(call);
            }
            drop(shard);
        }
        if is_sparse {
            Listings::resize(self.shard, self.core, self.miss.hash);
        }
    }

    pub(super) fn end_with(&mut self, loaded: Loaded<V>) {
        if let Some(company) = self.leads().and_then(|call| call.company.get()) {
            *lock(&company.loaded) = Some(loaded);
        }
        self.end();
    }

    /// Gives up its place in a queue, or a lead that has come to nothing.
    pub(super) fn leave(&mut self) {
        match std::mem::replace(&mut self.role, Role::Alone) {
            Role::Waiter(call, ticket) if !call.expect_company().queue.leave(&ticket) => {}
            Role::Waiter(call, _) | Role::Leader(call) => {
                call.set_running(false);
                if !call.vacate() {
                    self.role = Role::Leader(call);
                    self.end();
                }
            }
            Role::Alone => {}
        }
    }

    /// Lists a call afresh for the caller that found it vacant, whose load no earlier write can
    /// overtake. If a later call may have taken its place, it ends instead, and its waiters go there.
    fn take_over(&mut self, call: SharedCall<K, V>, mode: Mode) {
        self.role = Role::Leader(call.clone());
        let (watches, hash) = (self.core.watches(), self.miss.hash);
        let mut shard = self.shard_with_room();
        let is_overtaken = shard.is_overtaken(watches, &call, true);
        shard.unlist(watches, hash, call.place());
        if is_overtaken && (shard.candidate(watches, (hash, Mode::Exclusive), &[])).is_some() {
            drop(shard);
            return self.end();
        }
        shard.list(watches, (hash, mode), &call);
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Caller<'_, K, V, S> {
    /// Joins the key's call, or starts one. It is left alone if the cache may have a value for it.
    #[inline]
    pub(super) fn join(&mut self, mode: Mode) {
        let (watches, hash) = (self.core.watches(), self.miss.hash);
        let mut passed = Vec::new();
        while let Role::Alone = self.role {
            let mut shard = self.shard_with_room();
            let Some((call, is_overtaken)) = shard.candidate(watches, (hash, mode), &passed) else {
                let call = shard.spare.take().unwrap_or_else(Call::new);
                call.swap_key(self.key.take());
                shard.list(watches, (hash, mode), &call);
                self.role = Role::Leader(call);
                break;
            };
            call.expect_company();
            drop(shard);
            passed.extend(self.meet(call, is_overtaken, mode));
        }
        // An old value will do while another caller reloads it.
        if matches!(self.role, Role::Waiter(..)) && std::mem::take(&mut self.miss.is_due) {
            self.leave();
        }
        self.look_again();
    }

    /// Gives the call back if it is not one to wait for.
    #[cold]
    fn meet(
        &mut self,
        call: SharedCall<K, V>,
        is_overtaken: bool,
        mode: Mode,
    ) -> Option<SharedCall<K, V>> {
        let is_same = (call.key().as_ref()).map(|key| Some(key) == self.key.as_ref());
        let accepts = match is_same {
            Some(true) if call.is_running_here() => {
                panic!(
                    "tierhash: a loader asked for its own key, and would wait for itself for ever"
                )
            }
            Some(true) if is_overtaken => Accepts::Later,
            Some(true) => Accepts::Any,
            // It may be this key that another thread is storing.
            None if !call.is_running_here() => Accepts::Nothing,
            _ => return Some(call),
        };
        match call.expect_company().queue.join(accepts) {
            Some(ticket) => self.role = Role::Waiter(call, ticket),
            None => self.take_over(call, mode),
        }
        None
    }

    /// Ready with what the load came to, or with nothing if this caller now leads or is alone.
    #[cold]
    pub(super) fn poll_wait(&mut self, waker: &Waker, mode: Mode) -> Poll<Option<Loaded<V>>> {
        let Role::Waiter(call, ticket) = &self.role else {
            return Poll::Ready(None);
        };
        let Company { queue, loaded } = call.expect_company();
        let loaded = match ready!(queue.poll(ticket, waker)) {
            Woken::Answered => lock(loaded).clone(),
            Woken::Unanswered => None,
            Woken::Lead => {
                self.take_over(call.clone(), mode);
                self.look_again();
                return Poll::Ready(None);
            }
        };
        self.leave();
        Poll::Ready(loaded)
    }

    /// Ends the call that it leads, if an earlier one has stored the key since the miss. The value
    /// is read only afterwards, because an expiry's callback might wait for this call.
    #[inline(always)]
    fn look_again(&mut self) {
        let Role::Leader(call) = &self.role else {
            return;
        };
        let lifetime_to_load = |key| self.core.lifetime_to_load(self.miss.hash, key);
        let lifetime = (call.key().as_ref()).map_or(Some(Ttl::Default), lifetime_to_load);
        if let Some(lifetime) = lifetime {
            self.miss.inherited = lifetime;
        } else {
            // The caller may yet have to load, with this very key.
            let own = std::mem::replace(&mut self.key, call.swap_key(None));
            self.end();
            // Only now, since its destructor might wait for this call.
            drop(own);
        }
    }

    /// Stores the value unless the load is overtaken, and gives it to the waiters either way.
    #[inline(always)]
    pub(super) fn store(&mut self, value: &V, ttl: Ttl) {
        let Some(call) = self.leads() else { return };
        // Whoever has matched the key by now has made the company, and nobody can match it later.
        let key = call.swap_key(None).expect("a call is stored once");
        call.set_running(true);
        call.share(value);
        let (core, hash, ttls) = (self.core, self.miss.hash, (ttl, self.miss.inherited));
        core.store_loaded(hash, key, value.clone(), ttls, &RefCell::new(Some(self)));
    }
}

impl<K, V, S> Load for RefCell<Option<&mut Caller<'_, K, V, S>>> {
    fn is_overtaken(&self, is_add: bool) -> bool {
        (self.borrow().as_ref()).is_none_or(|caller| caller.is_overtaken(is_add))
    }

    fn finish(&self) {
        self.take().into_iter().for_each(Caller::end);
    }
}

impl<K, V, S> Drop for Caller<'_, K, V, S> {
    #[inline]
    fn drop(&mut self) {
        if !matches!(self.role, Role::Alone) {
            self.leave();
        }
    }
}
