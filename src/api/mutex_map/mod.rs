//! The map whose values are changed in place, under a lock for each key.

mod locker;
mod timers;

use std::cell::Cell;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use self::locker::{Busy, ByKey, Id, Locked, Locker, Prehashed};
pub use self::timers::MutexMapBuilder;
use self::timers::{Timers, Touch};
use super::collection::{extension, unbounded_constructors};
use crate::engine::OwnedGuard;
use crate::raw::Upcoming;
use crate::sync::{Counter, const_thread_local};
use crate::unwind::{FirstPanic, discarding};
use crate::{DefaultHashBuilder, Equivalent, Map};

const STRIPES: usize = 16;
/// The timers that one add looks at: more than the one that it starts, so that none pile up.
const SWEEP_BUDGET: usize = 4;

const_thread_local! {
    /// Keeps an add in the destructor of a swept value from sweeping too, ever deeper.
    static IS_SWEEPING: Cell<bool> = Cell::new(false);
}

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
/// - **Destructors may use the map.** So a closure's calls for single keys leave removed keys and
///   other expired values to calls outside it. `purge_expired` and `shrink_to_fit` do not.
///
/// # Panics
///
/// A call panics if it needs a lock that its own thread holds: in a closure, any call for that
/// closure's key, and `for_each`, `retain` and `clear`.
#[doc(alias = "DashMap")]
pub struct MutexMap<K, V, S = DefaultHashBuilder> {
    lockers: Map<Arc<Locker<K, V>>, (), Prehashed>,
    /// How many lockers have a value, striped by hash so that writers seldom share a line.
    lens: Box<[CachePadded<Counter>; STRIPES]>,
    timers: Option<Box<Timers>>,
    hasher: S,
}

unbounded_constructors!(MutexMap<K, V>, (K, V));
extension!(MutexMap<K, V>, (K, V));

impl<K, V, S> MutexMap<K, V, S> {
    /// [`with_capacity`](MutexMap::with_capacity), hashing with `hasher`.
    #[must_use]
    pub fn with_capacity_and_hasher(capacity: usize, hasher: S) -> Self {
        Self {
            lockers: Map::with_capacity_and_hasher(capacity, Prehashed::default()),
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
        // A closure that moved it would have it copied at each level of an unoptimised build.
        let mut value = Some(value);
        self.enter(key, Touch::Renew, |old| std::mem::swap(old, &mut value));
        value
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
        for locker in self.all() {
            let judge = |value: &mut Option<V>| value.take_if(|value| !keep(&locker.key, value));
            drop(self.try_run(&locker, Touch::Peek, judge));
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
        self.lockers.reclaim();
        removed
    }

    /// Gives back the memory that the present entries do not need, as [`Map::shrink_to_fit`] does.
    pub fn shrink_to_fit(&self) {
        self.lockers.shrink_to_fit();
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
        let locker = self.find(self.hasher.hash_one(key), &ByKey(key))?;
        // If it has left, the key was absent at some instant since the search began.
        (self.try_run(&locker, touch, |value| job(&locker.key, value))).ok()?
    }

    /// Runs `job` whether the key is present or not.
    #[inline]
    fn enter<R>(&self, key: K, touch: Touch, job: impl FnOnce(&mut Option<V>) -> R) -> R {
        let hash = self.hasher.hash_one(&key);
        let job = match self.find(hash, &ByKey(&key)) {
            None => job,
            Some(locker) => match self.try_run(&locker, touch, job) {
                Ok(result) => return result,
                Err(unused) => unused,
            },
        };
        self.enter_absent(hash, key, touch, job)
    }

    #[inline(never)]
    fn enter_absent<R, F>(&self, hash: u64, key: K, touch: Touch, mut job: F) -> R
    where
        F: FnOnce(&mut Option<V>) -> R,
    {
        if let Some(timers) = &self.timers
            && !Busy::is_with(self)
            && !IS_SWEEPING.try_with(Cell::get).unwrap_or(true)
        {
            timers.running.purge_expired_bounded(SWEEP_BUDGET);
            self.expire_due(timers);
        }
        let new = Locker::new(hash, key);
        loop {
            let locked = new.lock(self);
            if self.pinned(|| self.lockers.add(Arc::clone(&new), ())) {
                return self.run(locked, false, Touch::Renew, job);
            }
            drop(locked);
            if let Some(rival) = self.find(hash, &new) {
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
    fn find<Q>(&self, hash: u64, query: &Q) -> Option<Arc<Locker<K, V>>>
    where
        Q: Equivalent<Arc<Locker<K, V>>>,
    {
        let hash = self.lockers.core.hash(&hash);
        let guard = self.lockers.core.pin_for(Upcoming::Read(hash));
        let found = guard.find(hash, query).map(|it| Arc::clone(it.key()));
        self.unpin(guard, found)
    }

    fn pinned<T>(&self, job: impl FnOnce() -> T) -> T {
        let guard = self.lockers.core.pin();
        let result = job();
        self.unpin(guard, result)
    }

    /// If the thread is [`Busy`], the destructors of removed keys are left to a later call.
    #[inline(always)]
    fn unpin<T>(&self, guard: OwnedGuard<'_, Arc<Locker<K, V>>, ()>, result: T) -> T {
        match std::mem::needs_drop::<K>() && Busy::is_with(self) {
            true => guard.run_quietly(|_| result),
            false => discarding(guard, result),
        }
    }

    fn all(&self) -> impl Iterator<Item = Arc<Locker<K, V>>> {
        self.lockers.iter().map(|found| Arc::clone(found.key()))
    }

    fn len_of(&self, id: Id) -> &Counter {
        // The top bits of a product, which a weak hasher spreads too.
        let mixed = id.hash.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &self.lens[(mixed >> (u64::BITS - STRIPES.ilog2())) as usize]
    }

    #[inline(always)]
    fn is_live(&self, locked: &Locked<'_, K, V>) -> bool {
        let has_passed = |timers: &Timers| timers.has_passed(locked.contents.deadline);
        locked.contents.value.is_some() && !self.timers.as_deref().is_some_and(has_passed)
    }

    /// Runs `job` under the lock. If the locker has left or expired, it is taken out of the way
    /// instead, and `job` is given back.
    #[inline(always)]
    fn try_run<R, F>(&self, locker: &Locker<K, V>, touch: Touch, job: F) -> Result<R, F>
    where
        F: FnOnce(&mut Option<V>) -> R,
    {
        let locked = locker.lock(self);
        if self.is_live(&locked) {
            return Ok(self.run(locked, true, touch, job));
        }
        self.end(locked.contents.value.is_some(), locked);
        Err(job)
    }

    /// Runs `job` in a live or a new locker, and settles what it leaves even if it panics.
    #[inline(always)]
    fn run<R, F>(&self, mut locked: Locked<'_, K, V>, had_value: bool, touch: Touch, job: F) -> R
    where
        F: FnOnce(&mut Option<V>) -> R,
    {
        let (locker, contents) = (locked.locker, &mut *locked.contents);
        let mut panic = FirstPanic::default();
        let result = panic.catch(|| job(&mut contents.value));
        let mut stays = contents.value.is_some();
        if stays && let Some(timers) = &self.timers {
            // If the clock panics, an old entry keeps its deadline. A new one would never expire.
            let reschedule = || timers.reschedule(locker.id(), &mut contents.deadline, touch);
            stays = panic.catch(reschedule).is_some() || had_value;
        }
        if stays && !had_value {
            self.len_of(locker.id()).add(1);
        }
        match stays {
            true => drop(locked),
            false => _ = self.end(had_value, locked),
        }
        panic.resume();
        result.expect("it did not panic")
    }

    /// Takes the locker out of the map, drops its value, and says whether it had one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end(&self, is_counted: bool, mut locked: Locked<'_, K, V>) -> bool {
        let (id, value) = (locked.locker.id(), locked.contents.value.take());
        if is_counted {
            self.len_of(id).sub(1);
        }
        // Neither this value's destructor nor those of removed keys may run under the lock.
        drop(locked);
        self.unlink(id);
        value.is_some()
    }

    /// Whoever finds that a locker has left does this, rather than wait for its remover.
    #[inline(never)]
    fn unlink(&self, id: Id) {
        self.pinned(|| self.lockers.remove(&id).is_some());
        if let Some(timers) = &self.timers {
            timers.running.remove(&id);
        }
    }

    /// Looks at each locker whose timer has run out, and says how many had expired.
    fn expire_due(&self, timers: &Timers) -> usize {
        let (mut removed, mut panic) = (0, FirstPanic::default());
        let mut is_settled = |id: Id| {
            let Some(locker) = self.find(id.hash, &id) else {
                return true;
            };
            match locker.try_lock(self) {
                None => return false,
                Some(it) if self.is_live(&it) => timers.start(id, it.contents.deadline),
                Some(it) => removed += usize::from(self.end(it.contents.value.is_some(), it)),
            }
            true
        };
        let was_sweeping = IS_SWEEPING.try_with(|it| it.replace(true)).unwrap_or(true);
        for id in timers.due.take() {
            // Neither a held lock nor a panic of the clock or a destructor may lose a timer.
            if panic.catch(|| is_settled(id)) != Some(true) {
                timers.due.push(id);
            }
        }
        _ = IS_SWEEPING.try_with(|it| it.set(was_sweeping));

        panic.resume();
        removed
    }
}

/// It waits for no lock: the value of an entry that is in use shows as `<locked>`.
impl<K: Eq + fmt::Debug, V: fmt::Debug, S> fmt::Debug for MutexMap<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut entries = f.debug_map();
        for locker in self.all() {
            match locker.try_lock(self) {
                None => entries.entry(&locker.key, &format_args!("<locked>")),
                Some(locked) => match &locked.contents.value {
                    Some(value) if self.is_live(&locked) => entries.entry(&locker.key, value),
                    _ => continue,
                },
            };
        }
        entries.finish()
    }
}

/// The keys and values, in no particular order. Expired entries are left out.
impl<K: Eq, V, S> IntoIterator for MutexMap<K, V, S> {
    type Item = (K, V);
    type IntoIter = std::vec::IntoIter<(K, V)>;

    fn into_iter(self) -> Self::IntoIter {
        let live = Vec::from_iter(self.all().filter(|it| self.is_live(&it.lock(&self))));
        // It shares the lockers.
        drop(self);
        let entries = live.into_iter().filter_map(|locker| {
            let locker = Arc::into_inner(locker).expect("the map has gone");
            locker.into_entry()
        });
        Vec::from_iter(entries).into_iter()
    }
}

#[cfg(crossbeam_loom)]
#[path = "../../../instruments/mutex_map.rs"]
mod models;
