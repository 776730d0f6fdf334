//! An entry with its lock, and the keys that find it in a `Map`.
//!
//! A slot is shared, so that whoever waits for its lock or runs a closure under it holds no pin.
//! It is locked before it is added, so one that is unlocked and has no value has left for good.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, PoisonError, TryLockError};

use equivalent::Equivalent;

use crate::raw::Deadline;
use crate::sync::Tally;
use crate::sync::blocking::{Mutex, MutexGuard};

struct Shared<K, V> {
    key: K,
    /// The thread that holds the lock, or zero. A thread looks only for its own number, which no
    /// other writes.
    holder: Tally,
    state: Mutex<State<V>>,
}

pub(super) struct State<V> {
    pub(super) value: Option<V>,
    pub(super) deadline: Deadline,
}

/// It compares as its key does. With the hash at hand, a rebuild runs no code of the user's.
pub(super) struct Slot<K, V> {
    hash: u64,
    shared: Arc<Shared<K, V>>,
}

pub(super) struct Locked<'a, K, V> {
    pub(super) slot: &'a Slot<K, V>,
    pub(super) state: MutexGuard<'a, State<V>>,
}

/// A number that no other live thread has, and that is not zero.
#[inline]
fn this_thread() -> u64 {
    #[cfg(any(crossbeam_loom, tierhash_checks))]
    crate::sync::thread_local!(
        static MARK: u8 = 0;
    );
    #[cfg(not(any(crossbeam_loom, tierhash_checks)))]
    std::thread_local!(static MARK: u8 = const { 0 });
    let address = MARK.try_with(|mark| std::ptr::from_ref(mark).addr() as u64);
    address.expect("it has no destructor")
}

impl<K, V> Slot<K, V> {
    pub(super) fn new(hash: u64, key: K) -> Self {
        let (value, deadline) = (None, Deadline::NEVER);
        let (holder, state) = (Tally::default(), Mutex::new(State { value, deadline }));
        let shared = Arc::new(Shared { key, holder, state });
        Self { hash, shared }
    }

    pub(super) fn key(&self) -> &K {
        &self.shared.key
    }

    pub(super) fn id(&self) -> Id {
        let (hash, address) = (self.hash, Arc::as_ptr(&self.shared).addr());
        Id { hash, address }
    }

    #[inline]
    pub(super) fn lock(&self) -> Locked<'_, K, V> {
        assert!(
            self.shared.holder.get() != this_thread(),
            "tierhash: a `MutexMap` closure asked for its own key, which would deadlock"
        );
        let state = self.shared.state.lock();
        self.hold(state.unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn try_lock(&self) -> Option<Locked<'_, K, V>> {
        match self.shared.state.try_lock() {
            Ok(state) => Some(self.hold(state)),
            Err(TryLockError::Poisoned(state)) => Some(self.hold(state.into_inner())),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    #[inline]
    fn hold<'a>(&'a self, state: MutexGuard<'a, State<V>>) -> Locked<'a, K, V> {
        self.shared.holder.set(this_thread());
        Locked { slot: self, state }
    }

    pub(super) fn into_key(self) -> K {
        let shared = Arc::into_inner(self.shared);
        shared.expect("the map has gone").key
    }
}

impl<K, V> Drop for Locked<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.slot.shared.holder.set(0);
    }
}

impl<K, V> Clone for Slot<K, V> {
    #[inline]
    fn clone(&self) -> Self {
        let (hash, shared) = (self.hash, Arc::clone(&self.shared));
        Self { hash, shared }
    }
}

impl<K: Eq, V> PartialEq for Slot<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash && self.key() == other.key()
    }
}

impl<K: Eq, V> Eq for Slot<K, V> {}

impl<K, V> Hash for Slot<K, V> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

/// Finds a key's slot, given its hash.
pub(super) struct Query<'a, Q: ?Sized>(pub(super) u64, pub(super) &'a Q);

impl<Q: ?Sized> Hash for Query<'_, Q> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0);
    }
}

impl<K, V, Q: Equivalent<K> + ?Sized> Equivalent<Slot<K, V>> for Query<'_, Q> {
    #[inline]
    fn equivalent(&self, slot: &Slot<K, V>) -> bool {
        self.1.equivalent(slot.key())
    }
}

/// Finds one slot, and no other of its key for as long as that one is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Id {
    pub(super) hash: u64,
    address: usize,
}

impl Hash for Id {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

impl<K, V> Equivalent<Slot<K, V>> for Id {
    fn equivalent(&self, slot: &Slot<K, V>) -> bool {
        *self == slot.id()
    }
}

/// The hasher for the keys above, which bring their hashes.
pub(super) type Prehashed = std::hash::BuildHasherDefault<Unchanged>;

#[derive(Default)]
pub(super) struct Unchanged(u64);

impl Hasher for Unchanged {
    fn write(&mut self, _: &[u8]) {
        unreachable!("each key writes one `u64`");
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
