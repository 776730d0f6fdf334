//! Finding room for a write: free room first, then an expired entry's, then a victim's.

use std::hash::{BuildHasher, Hash};

use super::evict::Writer;
use super::write::Write;
use super::{Bound, Core, Draft, Entry, Guard};
use crate::cold::cold_path;
use crate::eviction::{Need, Reserved, Weights};
use crate::hooks::{EXITS, Hooks};
use crate::raw::{Deadline, Exit, NoSlot, Permit};
use crate::sync::Raised;

/// What a write keeps from one try to the next. It is given up when the write ends, even by a panic.
pub(super) struct Room<'g, K, V> {
    /// A key that rivals have seen cannot be handed back, so it must not lose this.
    pub(super) has_permit: bool,
    guard: &'g Guard<K, V>,
    /// `None` unless exit callbacks have been held back.
    hooks: Option<&'g Hooks<K, V>>,
}

impl<'g, K, V> Room<'g, K, V> {
    #[inline(always)]
    pub(super) fn new(guard: &'g Guard<K, V>) -> Self {
        Self {
            has_permit: false,
            guard,
            hooks: None,
        }
    }

    #[inline(always)]
    pub(super) fn release_permit(&mut self) {
        if std::mem::take(&mut self.has_permit) {
            drop(self.guard.permits().assume(1));
        }
    }

    /// Holds exit callbacks back until the result is dropped. They run at the latest with the room.
    #[inline(always)]
    pub(super) fn hold_back(&mut self, hooks: &'g Hooks<K, V>) -> Option<Raised<'g>> {
        if !hooks.hears(EXITS) {
            return None;
        }
        self.hooks = Some(hooks);
        Some(self.guard.local().nesting.hold_back())
    }

    /// For a write that is about to run them itself.
    #[inline(always)]
    pub(super) fn forget_exits(&mut self) {
        self.hooks = None;
    }

    #[cold]
    fn give_up(guard: &Guard<K, V>, has_permit: bool, hooks: Option<&Hooks<K, V>>) {
        if has_permit {
            drop(guard.permits().assume(1));
        }
        if let Some(hooks) = hooks {
            (hooks.drained(guard, &guard.local().nesting)).resume_unless_unwinding();
        }
    }
}

impl<K, V> Drop for Room<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.has_permit || self.hooks.is_some() {
            Self::give_up(self.guard, self.has_permit, self.hooks);
        }
    }
}

/// Why a try at a write failed.
#[derive(Clone, Copy)]
pub(super) enum Setback {
    /// Another write of the key has got in first, so the caller must look again.
    KeyChanged,
    /// A table is full.
    AtCapacity,
    NoSlot(NoSlot),
    /// It is more than a whole cache may hold.
    NeverFits,
    /// Writes in flight hold all of a cache's room, so there is nothing to evict.
    CrowdedOut,
    /// It is expired from the start, and not worth an eviction.
    Expired,
}

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// Gives the write a permit, and reserves its weight.
    #[inline(always)]
    pub(super) fn make_room<'g>(
        &'g self,
        draft: &Draft<'g, K, V>,
        room: &mut Room<'g, K, V>,
        write: Write<'_>,
        deadline: Deadline,
    ) -> Result<Option<Reserved<'g>>, Setback> {
        if !B::IS_BOUNDED {
            return Ok(None);
        }
        let (guard, key) = (draft.guard(), draft.key());
        let writer = move || Writer::new(write, key, deadline);
        if self.is_over_capacity() || self.is_over_weight() {
            let _held_back = room.hold_back(&self.hooks);
            self.approach_bounds(guard, true);
        }
        let mut weight = None;
        if let Some(weights) = self.bound.weights() {
            cold_path();
            draft.set_weight(write.weight);
            let _held_back = room.hold_back(&self.hooks);
            weight = Some(self.reserve_weight(guard, weights, &writer(), &None)?);
        }
        if !room.has_permit {
            let permit = match guard.permits().draw_own() {
                Some(permit) => permit,
                None => {
                    let is_cache = self.bound.evicting().is_some();
                    let _held_back = is_cache.then(|| room.hold_back(&self.hooks));
                    self.find_permit(guard, 1, &writer())?
                }
            };
            permit.spend();
            room.has_permit = true;
        }
        Ok(weight)
    }

    /// Between one and `wanted` permits. It gives up only if the table was full, with nothing
    /// expired, at an instant when the writer's key was absent.
    #[inline(never)]
    pub(super) fn find_permit<'g>(
        &self,
        guard: &'g Guard<K, V>,
        wanted: usize,
        writer: &Writer<'_, K>,
    ) -> Result<Permit<'g>, Setback> {
        loop {
            let proof = match guard.permits().draw(wanted) {
                Ok(permit) => return Ok(permit),
                Err(proof) => proof,
            };
            if let Some(now) = self.due(guard)
                && self.may_take_expired_room(guard, writer)
            {
                let take_over = |entry| self.try_take_over(entry, Exit::Expired, None);
                if let Some(permit) = self.end_one_expired(guard, now, take_over) {
                    return Ok(permit);
                }
            }
            // If there was nothing to find, another thread may have got there first.
            if !guard.permits().is_still(proof) {
                continue;
            }
            let setback = match self.bound.evicting() {
                None => Setback::AtCapacity,
                Some(it) if it.limit.capacity() == 0 && writer.key.is_some() => Setback::NeverFits,
                Some(_) if writer.is_expired => Setback::Expired,
                Some(_) => Setback::CrowdedOut,
            };
            let take_over = |entry, hash| self.try_take_over(entry, Exit::Evicted, Some(hash));
            if let Setback::CrowdedOut = setback
                && let Some(permit) = self.evict(guard, Need::Entry, writer, take_over)
            {
                return Ok(permit);
            }
            if writer.is_present(guard) {
                return Err(Setback::KeyChanged);
            }
            if guard.permits().is_still(proof) {
                return Err(setback);
            }
        }
    }

    /// Reserves what the write weighs beyond any entry that it is `replacing`.
    #[inline(never)]
    pub(super) fn reserve_weight<'g>(
        &self,
        guard: &'g Guard<K, V>,
        weights: &'g Weights<K, V>,
        writer: &Writer<'_, K>,
        replacing: &Option<Entry<'g, K, V>>,
    ) -> Result<Reserved<'g>, Setback> {
        let weight = writer.weight;
        let amount = weight.saturating_sub(replacing.map_or(0, |old| old.weight()));
        let has_key_changed = || match *replacing {
            Some(old) => !old.reload().is_some_and(|now| now.is(old)),
            None => writer.is_present(guard),
        };
        // Each failure to shed is followed by another try, since a rival may have shed instead.
        let (mut none_expired, mut none_evictable) = (false, false);
        loop {
            if u64::from(weight) > weights.bound() {
                // What the key has got meanwhile is out of date too, and must be displaced.
                return match has_key_changed() {
                    true => Err(Setback::KeyChanged),
                    false => Err(Setback::NeverFits),
                };
            } else if let Some(reserved) = weights.try_reserve(amount) {
                return Ok(reserved);
            } else if !none_expired {
                let may_take = self.may_take_expired_room(guard, writer);
                none_expired = !(may_take && self.remove_one_expired(guard));
            } else if has_key_changed() {
                return Err(Setback::KeyChanged);
            } else if none_evictable {
                return Err(Setback::CrowdedOut);
            } else if writer.is_expired {
                return Err(Setback::Expired);
            } else {
                none_evictable = self.evict_one(guard, Need::Weight, writer).is_none();
            }
        }
    }

    /// Not for an entry that a callback adds already expired, if the victim's callback would be put
    /// off. An `on_expired` that adds such entries would have them displace each other without end.
    fn may_take_expired_room(&self, guard: &Guard<K, V>, writer: &Writer<'_, K>) -> bool {
        let (nesting, is_cache) = (&guard.local().nesting, self.bound.evicting().is_some());
        !(writer.is_expired && nesting.is_queueing_in_callback(is_cache))
    }

    /// Without a weigher, each entry weighs 1.
    #[inline(always)]
    pub(super) fn weight_of(&self, entry: Entry<'_, K, V>) -> u32 {
        self.bound.weights().map_or(1, |_| entry.weight())
    }

    /// Gives a new entry the weight that was reserved for it.
    #[inline(always)]
    pub(super) fn spend_weight(&self, new: Entry<'_, K, V>, reserved: Reserved<'_>, weight: u32) {
        reserved.spend();
        if let Some(weights) = self.bound.weights() {
            weights.count_stored(weight);
            new.guard().index().note_weight(new.slot(), weight > 0);
        }
    }

    /// Gives back the weight of an ended entry, less what its replacement has `inherited`.
    #[inline(always)]
    pub(super) fn release_weight(&self, ended: Entry<'_, K, V>, inherited: u32) {
        if let Some(weights) = self.bound.weights() {
            cold_path();
            let weight = ended.weight();
            weights.release(weight, inherited);
            self.count_removed_weight(ended.guard(), weight);
        }
    }

    pub(super) fn count_removed_weight(&self, guard: &Guard<K, V>, weight: u32) {
        if let Some(weights) = self.bound.weights()
            && std::mem::needs_drop::<(K, V)>()
            && weights.count_removed(weight)
        {
            guard.flush_soon();
        }
    }
}
