//! An entry with its lock, and the keys that find it in a `Map`.
//!
//! A locker is kept in an `Arc`, so that whoever waits for it or runs a closure in it holds no pin.
//! It is locked before it is added, so one that is unlocked and has no value has left for good.

use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::ptr;
use std::sync::{Arc, PoisonError, TryLockError};

use crate::Equivalent;
use crate::raw::Deadline;
use crate::sync::blocking::{Mutex, MutexGuard};
use crate::sync::{Tally, const_thread_local};

/// It compares as its key does. With the hash at hand, a rebuild runs no code of the user's.
pub(super) struct Locker<K, V> {
    hash: u64,
    pub(super) key: K,
    /// The thread that holds the lock, or zero. A thread looks only for its own number, which no
    /// other writes.
    holder: Tally,
    contents: Mutex<Contents<V>>,
}

pub(super) struct Contents<V> {
    pub(super) value: Option<V>,
    pub(super) deadline: Deadline,
}

pub(super) struct Locked<'a, K, V> {
    pub(super) locker: &'a Locker<K, V>,
    pub(super) contents: MutexGuard<'a, Contents<V>>,
}

/// A number that no other live thread has, and that is not zero.
#[inline]
fn this_thread() -> u64 {
    const_thread_local!(
        static MARK: u8 = 0;
    );
    let address = MARK.try_with(|mark| ptr::from_ref(mark).addr() as u64);
    address.expect("it has no destructor")
}

impl<K, V> Locker<K, V> {
    pub(super) fn new(hash: u64, key: K) -> Arc<Self> {
        let (value, deadline) = (None, Deadline::NEVER);
        Arc::new(Self {
            hash,
            key,
            holder: Tally::default(),
            contents: Mutex::new(Contents { value, deadline }),
        })
    }

    pub(super) fn id(&self) -> Id {
        let (hash, address) = (self.hash, ptr::from_ref(self).addr());
        Id { hash, address }
    }

    #[inline]
    pub(super) fn lock(&self) -> Locked<'_, K, V> {
        assert!(
            self.holder.get() != this_thread(),
            "tierhash: a `MutexMap` closure asked for its own key, which would deadlock"
        );
        self.hold(self.contents.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn try_lock(&self) -> Option<Locked<'_, K, V>> {
        match self.contents.try_lock() {
            Ok(contents) => Some(self.hold(contents)),
            Err(TryLockError::Poisoned(contents)) => Some(self.hold(contents.into_inner())),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    #[inline]
    fn hold<'a>(&'a self, contents: MutexGuard<'a, Contents<V>>) -> Locked<'a, K, V> {
        self.holder.set(this_thread());
        let locker = self;
        Locked { locker, contents }
    }
}

impl<K, V> Drop for Locked<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.locker.holder.set(0);
    }
}

impl<K: Eq, V> PartialEq for Locker<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash && self.key == other.key
    }
}

impl<K: Eq, V> Eq for Locker<K, V> {}

impl<K, V> Hash for Locker<K, V> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

/// Finds a key's locker.
pub(super) struct ByKey<'a, Q: ?Sized>(pub(super) &'a Q);

impl<K, V, Q: Equivalent<K> + ?Sized> Equivalent<Arc<Locker<K, V>>> for ByKey<'_, Q> {
    #[inline]
    fn equivalent(&self, locker: &Arc<Locker<K, V>>) -> bool {
        self.0.equivalent(&locker.key)
    }
}

/// Finds one locker, and no other of its key for as long as that one is kept.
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

impl<K, V> Equivalent<Arc<Locker<K, V>>> for Id {
    fn equivalent(&self, locker: &Arc<Locker<K, V>>) -> bool {
        *self == locker.id()
    }
}

/// The hasher for lockers and their ids, which bring their hashes.
pub(super) type Prehashed = BuildHasherDefault<Unchanged>;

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
