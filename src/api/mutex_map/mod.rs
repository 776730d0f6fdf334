//! The map whose values are changed in place, under a lock for each key.

mod slot;
mod timers;

use std::fmt;
use std::hash::{BuildHasher, Hash};

use crossbeam_utils::CachePadded;

use self::slot::{Id, Locked, Prehashed, Query, Slot};
pub use self::timers::MutexMapBuilder;
use self::timers::{Timers, Touch};
use crate::raw::Upcoming;
use crate::sync::Counter;
use crate::unwind::{FirstPanic, discarding};
use crate::{DefaultHashBuilder, Equivalent, Map};

const STRIPES: usize = 16;
/// The timers that one add looks at: more than the one that it starts, so that none pile up.
const SWEEP_BUDGET: usize = 4;

/// A concurrent map whose values are changed in place, or taken out by value.
///
/// Unlike [`Map`], it locks. Each entry has a lock of its own, so a caller waits only for others
/// of the same key, and a slow closure holds up nothing else. No guard is handed out, so none can
/// be held across an `.await`. Values need not be `Sync`, and keys need not be `Clone`.
///
/// ```
/// use tierhash::MutexMap;
///
/// // A room is made by its first member, and goes with its last.
/// let rooms: MutexMap<&str, Vec<u32>> = MutexMap::new();
/// let join = |room, user| rooms.with_entry(room, |it| it.get_or_insert_default().push(user));
/// let leave = |room, user| {
///     rooms.remove_if(&room, |_, members| {
///         members.retain(|&member| member != user);
///         members.is_empty()
///     })
/// };
///
/// join("lobby", 1);
/// join("lobby", 2);
/// leave("lobby", 1);
/// assert_eq!(rooms.get_cloned("lobby"), Some(vec![2]));
/// leave("lobby", 2);
/// assert!(rooms.is_empty());
/// ```
///
/// - **A closure may use other keys.** As with any locks, threads must take them in one order.
/// - **A closure that panics** poisons nothing. The entry stays as the closure left it.
/// - **An entry does not expire while it is locked.** An expired one is removed by a call that
///   meets it, by later adds, or by [`purge_expired`](Self::purge_expired).
/// - **A removed value** is returned or dropped by the call that removes it, after the lock is
///   released. Its key is dropped in some later call, as in a `Map`.
///
/// # Panics
///
/// A call panics if it needs a lock that its own thread holds: in a closure, any call for that
/// closure's key, and `for_each`, `retain` and `clear`.
#[doc(alias = "DashMap")]
pub struct MutexMap<K, V, S = DefaultHashBuilder> {
    slots: Map<Slot<K, V>, (), Prehashed>,
    /// How many slots have a value, striped by hash so that writers seldom share a line.
    lens: Box<[CachePadded<Counter>; STRIPES]>,
    timers: Option<Box<Timers>>,
    hasher: S,
}

impl<K, V> MutexMap<K, V> {
    /// An empty map, with no expiry.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty map with room for about `capacity` entries. That is a hint, and no limit.
    #[must_use]
    pub fn with_capacity(capacity: usize) -> Self {
        Self::with_capacity_and_hasher(capacity, DefaultHashBuilder::default())
    }
}

impl<K, V, S> MutexMap<K, V, S> {
    /// An empty map that hashes with `hasher`.
    #[must_use]
    pub fn with_hasher(hasher: S) -> Self {
        Self::with_capacity_and_hasher(0, hasher)
    }

    /// [`with_capacity`](MutexMap::with_capacity), hashing with `hasher`.
    #[must_use]
    pub fn with_capacity_and_hasher(capacity: usize, hasher: S) -> Self {
        Self {
            slots: Map::with_capacity_and_hasher(capacity, Prehashed::default()),
            lens: Box::default(),
            timers: None,
            hasher,
        }
    }

    /// The number of entries, including expired ones that are not removed yet. It takes no lock,
    /// and counts what a closure adds or removes once that has returned.
    #[must_use]
    pub fn len(&self) -> usize {
        self.lens.iter().map(|len| len.get()).sum()
    }

    /// Whether [`len`](Self::len) is zero.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The hasher that it was built with.
    pub fn hasher(&self) -> &S {
        &self.hasher
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> MutexMap<K, V, S> {
    /// Runs `change` once on the key's value, under its lock. `None` if the key is absent.
    #[inline]
    #[doc(alias = "get_mut", alias = "alter", alias = "view")]
    pub fn with<Q, R>(&self, key: &Q, change: impl FnOnce(&mut V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.visit(key, Touch::Use, |_, value| value.as_mut().map(change))
    }

    /// Runs `change` once under the key's lock, on its value or on `None`. Leaving `Some` stores
    /// that, and leaving `None` removes the key.
    ///
    /// Racing callers take turns, so a missing value is made once.
    #[inline]
    #[doc(alias = "entry", alias = "or_insert_with", alias = "and_modify")]
    pub fn with_entry<R>(&self, key: K, change: impl FnOnce(&mut Option<V>) -> R) -> R {
        self.enter(key, Touch::Use, change)
    }

    /// Stores the value with a new deadline, and returns the one that it replaced.
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        self.enter(key, Touch::Renew, |old| old.replace(value))
    }

    /// A clone of the key's value. This counts as a use.
    pub fn get_cloned<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        self.with(key, |value| value.clone())
    }

    /// Whether the key has a value, once no closure is running on it. This is not a use.
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.visit(key, Touch::Peek, |_, _| Some(())).is_some()
    }

    /// Removes the key, and returns its value.
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.remove_if(key, |_, _| true)
    }

    /// Removes the key if `condition`, which may change the value, holds. This is not a use.
    #[doc(alias = "remove_if_mut")]
    pub fn remove_if<Q>(&self, key: &Q, condition: impl FnOnce(&K, &mut V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.visit(key, Touch::Peek, |key, value| {
            value.take_if(|value| condition(key, value))
        })
    }

    /// Removes each entry for which `keep` is false, judging and removing it under its lock.
    ///
    /// A key that is present throughout is judged once. This is not a use.
    pub fn retain(&self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        for slot in self.all_slots() {
            let judge = |value: &mut Option<V>| value.take_if(|value| !keep(slot.key(), value));
            drop(self.try_run(&slot, Touch::Peek, judge));
        }
    }

    /// Runs `visit` on each entry under its lock, as [`retain`](Self::retain) does.
    #[doc(alias = "iter", alias = "iter_mut", alias = "alter_all")]
    pub fn for_each(&self, mut visit: impl FnMut(&K, &mut V)) {
        self.retain(|key, value| {
            visit(key, value);
            true
        });
    }

    /// Removes every entry, one by one, and gives back the memory. Keys added meanwhile may stay.
    pub fn clear(&self) {
        self.retain(|_, _| false);
        self.shrink_to_fit();
    }

    /// Removes the entries that have expired and are not locked, and says how many. It takes
    /// constant time if no deadline has come, and waits for no closure.
    pub fn purge_expired(&self) -> usize {
        let removed = self.timers.as_ref().map_or(0, |timers| {
            timers.running.purge_expired();
            self.expire_due(timers)
        });
        self.slots.reclaim();
        removed
    }

    /// Gives back the memory that the present entries do not need, as [`Map::shrink_to_fit`] does.
    pub fn shrink_to_fit(&self) {
        self.slots.shrink_to_fit();
        if let Some(timers) = &self.timers {
            timers.running.shrink_to_fit();
        }
    }

    /// Runs `job` if the key is present.
    #[inline]
    fn visit<Q: Hash + Equivalent<K> + ?Sized, R>(
        &self,
        key: &Q,
        touch: Touch,
        job: impl FnOnce(&K, &mut Option<V>) -> Option<R>,
    ) -> Option<R> {
        let slot = self.find(&Query(self.hasher.hash_one(key), key))?;
        // If it has left, the key was absent at some instant since the search began.
        (self.try_run(&slot, touch, |value| job(slot.key(), value))).ok()?
    }

    /// Runs `job` whether the key is present or not.
    #[inline]
    fn enter<R>(&self, key: K, touch: Touch, mut job: impl FnOnce(&mut Option<V>) -> R) -> R {
        let hash = self.hasher.hash_one(&key);
        if let Some(slot) = self.find(&Query(hash, &key)) {
            match self.try_run(&slot, touch, job) {
                Ok(result) => return result,
                Err(unused) => job = unused,
            }
        }
        self.enter_absent(&Slot::new(hash, key), touch, job)
    }

    #[inline(never)]
    fn enter_absent<R>(
        &self,
        new: &Slot<K, V>,
        touch: Touch,
        mut job: impl FnOnce(&mut Option<V>) -> R,
    ) -> R {
        if let Some(timers) = &self.timers {
            timers.running.purge_expired_bounded(SWEEP_BUDGET);
            self.expire_due(timers);
        }
        loop {
            let locked = new.lock();
            if self.slots.add(new.clone(), ()) {
                return self.run(locked, Touch::Renew, job);
            }
            drop(locked);
            if let Some(rival) = self.find(new) {
                match self.try_run(&rival, touch, job) {
                    Ok(result) => return result,
                    Err(unused) => job = unused,
                }
            }
        }
    }
}

impl<K: Eq, V, S> MutexMap<K, V, S> {
    #[inline(always)]
    fn find(&self, query: &(impl Hash + Equivalent<Slot<K, V>>)) -> Option<Slot<K, V>> {
        let (core, hash) = (&self.slots.core, self.slots.core.hash(query));
        let guard = core.pin_for(Upcoming::Read(hash));
        let found = core.find(&guard, hash, query).map(|it| it.key().clone());
        discarding(guard, found)
    }

    fn all_slots(&self) -> impl Iterator<Item = Slot<K, V>> {
        self.slots.iter().map(|found| found.key().clone())
    }

    fn len_of(&self, slot: &Slot<K, V>) -> &Counter {
        // The top bits of a product, which a weak hasher spreads too.
        let mixed = slot.id().hash.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &self.lens[(mixed >> (u64::BITS - STRIPES.ilog2())) as usize]
    }

    #[inline(always)]
    fn is_live(&self, locked: &Locked<'_, K, V>) -> bool {
        let has_passed = |timers: &Timers| timers.has_passed(locked.state.deadline);
        locked.state.value.is_some() && !self.timers.as_deref().is_some_and(has_passed)
    }

    /// Runs `job` under the slot's lock. If the slot has left or expired, it is taken out of the
    /// way instead, and `job` is given back.
    #[inline(always)]
    fn try_run<R, F>(&self, slot: &Slot<K, V>, touch: Touch, job: F) -> Result<R, F>
    where
        F: FnOnce(&mut Option<V>) -> R,
    {
        let locked = slot.lock();
        if self.is_live(&locked) {
            return Ok(self.run(locked, touch, job));
        }
        self.end(locked);
        Err(job)
    }

    /// Takes the slot out of the map, and drops its value. Says whether it had one.
    #[inline(always)]
    fn end(&self, mut locked: Locked<'_, K, V>) -> bool {
        let (slot, value) = (locked.slot, locked.state.value.take());
        if value.is_some() {
            self.len_of(slot).sub(1);
        }
        // Neither this value's destructor nor those of removed keys may run under the lock.
        drop(locked);
        self.unlink(slot.id());
        value.is_some()
    }

    /// Whoever finds that a slot has left does this, rather than wait for its remover.
    #[inline(never)]
    fn unlink(&self, id: Id) {
        self.slots.remove(&id);
        if let Some(timers) = &self.timers {
            timers.running.remove(&id);
        }
    }

    /// Runs `job` on a live or a new slot, and settles what it leaves even if it panics.
    #[inline(always)]
    fn run<R>(
        &self,
        mut locked: Locked<'_, K, V>,
        touch: Touch,
        job: impl FnOnce(&mut Option<V>) -> R,
    ) -> R {
        let (had_value, mut panic) = (locked.state.value.is_some(), FirstPanic::default());
        let result = panic.catch(|| job(&mut locked.state.value));
        let has_value = locked.state.value.is_some();
        match (had_value, has_value) {
            (false, true) => self.len_of(locked.slot).add(1),
            (true, false) => self.len_of(locked.slot).sub(1),
            _ => {}
        }
        match &self.timers {
            _ if !has_value => _ = self.end(locked),
            Some(timers) if touch != Touch::Peek => {
                let (slot, deadline) = (locked.slot, &mut locked.state.deadline);
                let earlier = timers.reschedule(deadline, touch);
                drop(locked);
                if let Some(deadline) = earlier {
                    timers.start(slot.id(), deadline);
                }
            }
            _ => drop(locked),
        }
        panic.resume();
        result.expect("it did not panic")
    }

    /// Looks at each slot whose timer has run out, and says how many had expired.
    fn expire_due(&self, timers: &Timers) -> usize {
        let (mut removed, mut panic) = (0, FirstPanic::default());
        let mut look_at = |slot: Slot<K, V>| match slot.try_lock() {
            None => timers.due.push(slot.id()),
            Some(locked) if self.is_live(&locked) => timers.start(slot.id(), locked.state.deadline),
            Some(locked) => removed += usize::from(self.end(locked)),
        };
        for id in timers.due.take() {
            // A destructor's panic must not lose the other timers.
            panic.catch(|| self.find(&id).map(&mut look_at));
        }
        panic.resume();
        removed
    }
}

impl<K, V, S: Default> Default for MutexMap<K, V, S> {
    fn default() -> Self {
        Self::with_hasher(S::default())
    }
}

/// It waits for no lock: the value of an entry that is in use shows as `<locked>`.
impl<K: Eq + fmt::Debug, V: fmt::Debug, S> fmt::Debug for MutexMap<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut entries = f.debug_map();
        for slot in self.all_slots() {
            match slot.try_lock() {
                None => entries.entry(slot.key(), &format_args!("<locked>")),
                Some(locked) => match &locked.state.value {
                    Some(value) if self.is_live(&locked) => entries.entry(slot.key(), value),
                    _ => continue,
                },
            };
        }
        entries.finish()
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for MutexMap<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher + Default> FromIterator<(K, V)> for MutexMap<K, V, S> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut map = Self::default();
        map.extend(entries);
        map
    }
}

impl<K: Hash + Eq, V, const N: usize> From<[(K, V); N]> for MutexMap<K, V> {
    fn from(entries: [(K, V); N]) -> Self {
        Self::from_iter(entries)
    }
}

/// The keys and values, in no particular order. Expired entries are left out.
impl<K: Eq, V, S> IntoIterator for MutexMap<K, V, S> {
    type Item = (K, V);
    type IntoIter = std::vec::IntoIter<(K, V)>;

    fn into_iter(self) -> Self::IntoIter {
        let live = Vec::from_iter(self.all_slots().filter_map(|slot| {
            let mut locked = Some(slot.lock()).filter(|it| self.is_live(it))?;
            let value = locked.state.value.take()?;
            drop(locked);
            Some((slot, value))
        }));
        // It shares the keys.
        drop(self);
        let entries = live.into_iter().map(|(slot, it)| (slot.into_key(), it));
        Vec::from_iter(entries).into_iter()
    }
}
