//! An entry with its lock, and the keys that find it in a `Map`.
//!
//! A locker is kept in an `Arc`, so that whoever waits for it or runs a closure in it holds no pin.
//! It is locked before it is added, so one that is unlocked and has no value has left for good.

use std::cell::Cell;
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::ptr;
use std::sync::{Arc, TryLockError};

use crate::Equivalent;
use crate::raw::Deadline;
use crate::sync::blocking::{Mutex, MutexGuard, lock, unpoisoned};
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
    _busy: Busy,
}

const_thread_local! {
    /// The address of the map that the thread is [`Busy`] with, or zero.
    static BUSY_WITH: Cell<usize> = Cell::new(0);
}

/// While the last lock that a thread has taken is one of a map's, its calls on that map drop no other
/// entry, whose destructor might ask for that lock. This keeps the map from before.
pub(super) struct Busy(usize);

impl Busy {
    #[inline]
    fn with<M>(map: &M) -> Self {
        let outer = BUSY_WITH.try_with(|it| it.replace(ptr::from_ref(map).addr()));
        Self(outer.unwrap_or(0))
    }

    #[inline]
    pub(super) fn is_with<M>(map: &M) -> bool {
        (BUSY_WITH.try_with(Cell::get)).is_ok_and(|it| it == ptr::from_ref(map).addr())
    }
}

impl Drop for Busy {
    #[inline]
    fn drop(&mut self) {
        let _ = BUSY_WITH.try_with(|it| it.set(self.0));
    }
}

/// A number that no other live thread has, and that is not zero.
#[inline]
fn this_thread() -> u64 {
    let address = BUSY_WITH.try_with(|it| ptr::from_ref(it).addr() as u64);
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

    pub(super) fn into_entry(self) -> Option<(K, V)> {
        let contents = self.contents.into_inner();
        Some((self.key, unpoisoned(contents).value?))
    }

    pub(super) fn id(&self) -> Id {
        let (hash, address) = (self.hash, ptr::from_ref(self).addr());
        Id { hash, address }
    }

    #[inline(always)]
    pub(super) fn lock<M>(&self, map: &M) -> Locked<'_, K, V> {
        self.try_lock(map)
            .unwrap_or_else(|| self.hold(map, self.wait()))
    }

    #[cold]
    fn wait(&self) -> MutexGuard<'_, Contents<V>> {
        assert!(
            self.holder.get() != this_thread(),
            "tierhash: a `MutexMap` closure asked for its own key, which would deadlock"
        );
        lock(&self.contents)
    }

    #[inline(always)]
    pub(super) fn try_lock<M>(&self, map: &M) -> Option<Locked<'_, K, V>> {
        match self.contents.try_lock() {
            Ok(contents) => Some(self.hold(map, contents)),
            Err(TryLockError::Poisoned(contents)) => Some(self.hold(map, contents.into_inner())),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    #[inline]
    fn hold<'a, M>(&'a self, map: &M, contents: MutexGuard<'a, Contents<V>>) -> Locked<'a, K, V> {
        self.holder.set(this_thread());
        Locked {
            locker: self,
            contents,
            _busy: Busy::with(map),
        }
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
