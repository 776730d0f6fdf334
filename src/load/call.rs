//! One key's load as other callers see it.

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;

use super::queue::Queue;
use crate::raw::OnceBox;
use crate::sync::Tally;
use crate::sync::blocking::{self, Mutex, RwLock, lock, unpoisoned};
#[cfg(any(crossbeam_loom, tierhash_checks))]
use crate::sync::thread_local;

pub(super) type SharedCall<K, V> = blocking::Arc<Call<K, V>>;
pub(super) type SharedError = Arc<dyn Any + Send + Sync>;

/// What a load came to.
#[derive(Clone)]
pub(super) enum Loaded<V> {
    Value(V),
    /// A batch's source gave nothing for the key.
    Absent,
    Error(SharedError),
}

pub(super) struct Call<K, V> {
    /// The first caller's, which need not be `Clone`. `None` once it is on its way into the cache.
    key: RwLock<Option<K>>,
    /// The thread that is running the loader or storing the value, or 0. A thread looks only for
    /// itself here, so this needs no ordering.
    runner: Tally,
    /// Where it is listed, if it is. Used only under the shard's lock.
    place: Tally,
    /// How many bulk removals had begun when it was listed. Used only under that lock too.
    pub(super) bulk_removals: Tally,
    /// Made under the shard's lock by the first caller to find the call. So a leader that has
    /// unlisted it and finds none has nobody to wake.
    pub(super) company: OnceBox<Company<V>>,
}

/// What a call needs only if it has more than one caller.
pub(super) struct Company<V> {
    pub(super) queue: Queue,
    pub(super) loaded: Mutex<Option<Loaded<V>>>,
}

impl<K, V> Call<K, V> {
    #[cold]
    pub(super) fn new() -> SharedCall<K, V> {
        SharedCall::new(Self {
            key: RwLock::new(None),
            runner: Tally::default(),
            place: Tally::default(),
            bulk_removals: Tally::default(),
            company: OnceBox::default(),
        })
    }

    pub(super) fn place(&self) -> usize {
        self.place.get() as usize
    }

    pub(super) fn set_place(&self, place: usize) {
        self.place.set(place as u64);
    }

    pub(super) fn expect_company(&self) -> &Company<V> {
        self.company.get_or_init(|| Company {
            queue: Queue::default(),
            loaded: Mutex::new(None),
        })
    }

    #[inline]
    pub(super) fn key(&self) -> impl Deref<Target = Option<K>> {
        unpoisoned(self.key.read())
    }

    /// Waits for any caller that is comparing its key with this one.
    #[inline]
    pub(super) fn swap_key(&self, key: Option<K>) -> Option<K> {
        let mut own = unpoisoned(self.key.write());
        std::mem::replace(&mut own, key)
    }

    /// Leaves the value for the waiters, if there are any.
    #[inline]
    pub(super) fn share(&self, value: &V)
    where
        V: Clone,
    {
        if let Some(company) = self.company.get() {
            lock(&company.loaded).get_or_insert_with(|| Loaded::Value(value.clone()));
        }
    }

    /// Offers the lead to the waiters. If none can take it, the call must be ended instead.
    #[must_use]
    pub(super) fn vacate(&self) -> bool {
        let is_open = |it: &&Company<V>| self.key().is_some() && lock(&it.loaded).is_none();
        (self.company.get().filter(is_open)).is_some_and(|it| it.queue.vacate())
    }

    #[inline]
    pub(super) fn set_running(&self, is_running: bool) {
        self.runner.set(if is_running { this_thread() } else { 0 });
    }

    pub(super) fn is_running_here(&self) -> bool {
        self.runner.get() == this_thread()
    }
}

/// Not 0, and not the same for two live threads. `thread::current` would count a reference.
#[inline]
fn this_thread() -> u64 {
    thread_local!(
        static PLACE: u8 = u8::default();
    );
    let address = PLACE.try_with(|place| std::ptr::from_ref(place).addr() as u64);
    address.unwrap_or(u64::MAX)
}
