//! Expiry for a `MutexMap`, and the builder that sets it.
//!
//! A `Map` ends an expired entry whoever holds its lock, and a second closure could then start on
//! that key. So a locker's deadline is kept under its lock, and what expires in a `Map` is only a
//! timer, which says that the locker is worth a look. A use moves the deadline and leaves the timer.

use std::fmt;
use std::hash::BuildHasher;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::MutexMap;
use super::locker::{Id, Prehashed};
use crate::expiry::Expiry;
use crate::raw::Deadline;
use crate::sync::Tally;
use crate::sync::blocking::{Mutex, lock};
use crate::{BuildError, Clock, DefaultHashBuilder, Map, MapBuilder, Ttl};

/// What a call does to the deadline of an entry that stays.
#[derive(Clone, Copy)]
pub(super) enum Touch {
    Peek,
    Use,
    Renew,
}

/// The timers that have run out.
#[derive(Default)]
pub(super) struct Due {
    /// Locked only for a push or a swap.
    ids: Mutex<Vec<Id>>,
    /// Written under the lock, so that most adds need not take it.
    len: Tally,
}

impl Due {
    pub(super) fn push(&self, id: Id) {
        let mut ids = lock(&self.ids);
        ids.push(id);
        self.len.add(1);
    }

    pub(super) fn take(&self) -> Vec<Id> {
        if self.len.get() == 0 {
            return Vec::new();
        }
        let mut ids = lock(&self.ids);
        self.len.set(0);
        std::mem::take(&mut ids)
    }
}

pub(super) struct Timers {
    pub(super) running: Map<Id, (), Prehashed>,
    pub(super) due: Arc<Due>,
}

impl Timers {
    #[inline]
    fn expiry(&self) -> &Expiry {
        self.running.core.expiry()
    }

    #[inline]
    pub(super) fn has_passed(&self, deadline: Deadline) -> bool {
        self.expiry().has_passed(deadline.moment())
    }

    /// Moves the deadline, after restarting a timer that would then run out too late.
    #[inline]
    pub(super) fn reschedule(&self, id: Id, deadline: &mut Deadline, touch: Touch) {
        let new = match touch {
            Touch::Peek => return,
            Touch::Use => self.expiry().reset(*deadline),
            Touch::Renew => self.expiry().deadline(Ttl::Default),
        };
        if new.moment() < deadline.moment() {
            self.start(id, new);
        }
        *deadline = new;
    }

    pub(super) fn start(&self, id: Id, deadline: Deadline) {
        if let Some(left) = self.expiry().left_until(deadline) {
            self.running.insert_with_ttl(id, (), left);
        }
    }
}

/// Configures a [`MutexMap`]. Start with [`MutexMap::builder`].
#[must_use = "a builder does nothing until `build` is called"]
pub struct MutexMapBuilder<K, V, S = DefaultHashBuilder> {
    timers: MapBuilder<Id, (), Prehashed>,
    hasher: S,
    entries: PhantomData<fn() -> (K, V)>,
}

impl<K, V> MutexMap<K, V> {
    /// Starts to configure a map whose entries expire.
    pub fn builder() -> MutexMapBuilder<K, V> {
        MutexMapBuilder {
            timers: Map::builder().hasher(Prehashed::default()),
            hasher: DefaultHashBuilder::default(),
            entries: PhantomData,
        }
    }
}

impl<K, V, S: BuildHasher> MutexMapBuilder<K, V, S> {
    /// An entry expires this long after it was added or inserted, unless a use moves its deadline.
    #[doc(alias = "time_to_live")]
    pub fn default_ttl(mut self, ttl: Duration) -> Self {
        self.timers = self.timers.default_ttl(ttl);
        self
    }

    /// An entry expires this long after the end of its last use: a `with`, `with_entry`, `insert`
    /// or `get_cloned`. As in a `Map`, it sets [`default_ttl`](Self::default_ttl) too, which is no ceiling.
    pub fn time_to_idle(mut self, idle: Duration) -> Self {
        self.timers = self.timers.time_to_idle(idle);
        self
    }

    /// The source of time, as for [`MapBuilder::clock`].
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.timers = self.timers.clock(clock);
        self
    }

    /// The hasher, in place of [`DefaultHashBuilder`].
    pub fn hasher<H: BuildHasher>(self, hasher: H) -> MutexMapBuilder<K, V, H> {
        MutexMapBuilder {
            timers: self.timers,
            hasher,
            entries: PhantomData,
        }
    }

    /// The map.
    ///
    /// # Errors
    ///
    /// As for [`MapBuilder::build`].
    pub fn build(self) -> Result<MutexMap<K, V, S>, BuildError> {
        let due = Arc::<Due>::default();
        let shared = Arc::clone(&due);
        let timers = (self.timers).on_expired(move |&id, ()| shared.push(id));
        let running = timers.build()?;
        let mut map = MutexMap::with_hasher(self.hasher);
        let timers = Box::new(Timers { running, due });
        map.timers = timers.expiry().has_default().then_some(timers);
        Ok(map)
    }
}

impl<K, V, S> fmt::Debug for MutexMapBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MutexMapBuilder").finish_non_exhaustive()
    }
}
