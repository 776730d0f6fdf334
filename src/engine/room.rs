//! Finding room for a write: free room first, then an expired entry's, then a victim's. And what
//! becomes of a write for which there is none.

use std::hash::{BuildHasher, Hash};

use super::counters::{Event, Total, add_to, count, count_exit};
use super::evict::Writer;
use super::write::{Attempt, Rule, Write, Written};
use super::{Bound, Core, Entry, Guard, Local};
use crate::error::{Full, FullReason};
use crate::eviction::{Need, Reserved, Weights};
use crate::raw::{Draft, Exit, Item, NoSlot, Permit, Tier};
use crate::unwind::FirstPanic;

/// Why a write did not get room.
#[derive(Clone, Copy)]
pub(super) enum NoRoom {
    /// Another write of the key has got in first, so the need is different now.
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
    #[inline]
    pub(super) fn make_room<'g>(
        &'g self,
        write: &mut Write<'g, K, V>,
    ) -> Result<Option<Reserved<'g>>, NoRoom> {
        if !B::IS_BOUNDED {
            return Ok(None);
        }
        let guard = write.postponed.guard;
        let _held_back = self
            .bound
            .evicting()
            .and_then(|_| write.postponed.hold_back(&self.hooks));
        let writer = Writer {
            hash: write.hash,
            key: write.draft.key(),
            life: write.life,
        };
        self.keep_to_bounds(guard);
        let mut weight = None;
        if let Some(weights) = self.bound.weights() {
            weights.label(&write.draft, write.weight);
            weight = Some(self.reserve_weight(guard, weights, write.weight, None, &writer)?);
        }
        if write.permit.is_none() {
            let own = guard.own_permit().map(Ok);
            write.permit = Some(own.unwrap_or_else(|| self.find_permit(guard, 1, Some(&writer)))?);
        }
        Ok(weight)
    }

    /// Reserves what the write weighs beyond the entry that it replaces.
    #[inline]
    pub(super) fn make_room_to_replace<'g>(
        &'g self,
        write: &mut Write<'g, K, V>,
        old: Entry<'g, K, V>,
    ) -> Result<Option<Reserved<'g>>, NoRoom> {
        let Some(weights) = self.bound.weights() else {
            return Ok(None);
        };
        let _held_back = write.postponed.hold_back(&self.hooks);
        let writer = Writer {
            hash: write.hash,
            key: old.key(),
            life: write.life,
        };
        weights.label(&write.draft, write.weight);
        self.reserve_weight(old.guard(), weights, write.weight, Some(old), &writer)
            .map(Some)
    }

    /// Between one and `wanted` permits. It gives up only if the table was full, with nothing
    /// expired, at an instant when the writer's key was absent.
    #[inline(never)]
    pub(super) fn find_permit<'g>(
        &self,
        guard: &'g Guard<K, V>,
        wanted: usize,
        writer: Option<&Writer<'_, K>>,
    ) -> Result<Permit<'g>, NoRoom> {
        loop {
            let proof = match guard.permits(wanted) {
                Ok(permit) => return Ok(permit),
                Err(proof) => proof,
            };
            if let Some(now) = self.due(guard)
                && writer.is_none_or(|it| self.may_take_expired_room(guard, it))
            {
                let take_over = |entry| self.try_take_over(entry, Exit::Expired, None);
                if let Some(permit) = self.end_one_expired(guard, now, take_over) {
                    return Ok(permit);
                }
            }
            // If there was nothing to find, another thread may have got there first.
            if !guard.is_still(proof) {
                continue;
            }
            let is_expired = writer.is_some_and(|it| self.expiry.is_zero(it.life));
            let take_over = |entry, hash| self.try_take_over(entry, Exit::Evicted, Some(hash));
            let never_fits = writer.is_some()
                && self
                    .bound
                    .evicting()
                    .is_some_and(|it| it.limit.capacity() == 0);
            if !is_expired
                && !never_fits
                && let Some(permit) = self.evict(guard, Need::Entry, writer, take_over)
            {
                return Ok(permit);
            }
            if writer.is_some_and(|it| guard.find(it.hash, it.key).is_some()) {
                return Err(NoRoom::KeyChanged);
            }
            if guard.is_still(proof) {
                return Err(match self.bound.evicting() {
                    None => NoRoom::AtCapacity,
                    Some(evicting) if evicting.limit.capacity() == 0 => NoRoom::NeverFits,
                    Some(_) if is_expired => NoRoom::Expired,
                    Some(_) => NoRoom::CrowdedOut,
                });
            }
        }
    }

    #[inline(never)]
    fn reserve_weight<'g>(
        &self,
        guard: &'g Guard<K, V>,
        weights: &'g Weights<K, V>,
        weight: u32,
        replacing: Option<Entry<'g, K, V>>,
        writer: &Writer<'_, K>,
    ) -> Result<Reserved<'g>, NoRoom> {
        let amount = weight.saturating_sub(replacing.map_or(0, |old| weights.of(old)));
        let has_key_changed = || match replacing {
            Some(old) => !old.reload().is_some_and(|now| now.is(old)),
            None => guard.find(writer.hash, writer.key).is_some(),
        };
        // Each failure to shed is followed by another try, since a rival may have shed instead.
        let (mut none_expired, mut none_evictable) = (false, false);
        loop {
            if u64::from(weight) > weights.bound() {
                return Err(NoRoom::NeverFits);
            } else if let Some(reserved) = weights.try_reserve(amount) {
                return Ok(reserved);
            } else if has_key_changed() {
                return Err(NoRoom::KeyChanged);
            } else if none_evictable {
                return Err(NoRoom::CrowdedOut);
            } else if !none_expired {
                none_expired =
                    !(self.may_take_expired_room(guard, writer) && self.remove_one_expired(guard));
            } else if self.expiry.is_zero(writer.life) {
                return Err(NoRoom::Expired);
            } else {
                none_evictable = self.evict_one(guard, Need::Weight, Some(writer)).is_none();
            }
        }
    }

    /// Not for an entry that a callback adds already expired, if the victim's callback would be put
    /// off. An `on_expired` that adds such entries would have them displace each other without end.
    fn may_take_expired_room(&self, guard: &Guard<K, V>, writer: &Writer<'_, K>) -> bool {
        let (nesting, is_cache) = (&guard.local().nesting, self.bound.evicting().is_some());
        !(nesting.is_queueing_in_callback(is_cache) && self.expiry.is_zero(writer.life))
    }

    /// Without a weigher, each entry weighs 1.
    #[inline]
    pub(super) fn weigh(&self, draft: &Draft<'_, K, V, Local>) -> u32 {
        (self.bound.weights()).map_or(1, |weights| weights.weigh(draft.key(), draft.value()))
    }

    #[inline]
    pub(super) fn weight_of(&self, entry: Entry<'_, K, V>) -> u32 {
        self.bound.weights().map_or(1, |weights| weights.of(entry))
    }

    /// Gives a new entry the weight that was reserved for it.
    pub(super) fn spend_weight(&self, new: Entry<'_, K, V>, reserved: Reserved<'_>) {
        reserved.spend();
        if let Some(weights) = self.bound.weights() {
            weights.count_stored(weights.of(new));
            new.guard().slots().note_weight(new.place());
        }
    }

    /// Gives back the weight of an ended entry, less what its replacement has `inherited`.
    pub(super) fn release_weight(&self, ended: Entry<'_, K, V>, inherited: u32) {
        if let Some(weights) = self.bound.weights() {
            weights.release(weights.of(ended), inherited);
            self.count_removed_weight(ended.guard(), weights.of(ended));
        }
    }

    fn count_removed_weight(&self, guard: &Guard<K, V>, weight: u32) {
        let weights = self
            .bound
            .weights()
            .filter(|_| std::mem::needs_drop::<(K, V)>());
        if weights.is_some_and(|weights| weights.count_removed(weight)) {
            guard.flush_soon();
        }
    }

    #[cold]
    pub(super) fn without_room<'g>(
        &'g self,
        write: &mut Write<'g, K, V>,
        rule: Rule<'_>,
        why: NoRoom,
    ) -> Result<Attempt<'g, K, V>, Full<K, V>> {
        let guard = write.postponed.guard;
        let reason = match why {
            NoRoom::KeyChanged => return Ok(None),
            NoRoom::AtCapacity => FullReason::AtCapacity,
            NoRoom::NoSlot(NoSlot::OutOfMemory) => FullReason::OutOfMemory,
            NoRoom::NoSlot(NoSlot::Collisions) if self.free_a_colliding_slot(write) => {
                return Ok(None);
            }
            NoRoom::NoSlot(NoSlot::Collisions) if self.bound.evicting().is_none() => {
                FullReason::Collisions
            }
            NoRoom::NeverFits => {
                add_to(guard, Total::Refusals, 1);
                return Ok(Some(self.not_kept(write, None)));
            }
            NoRoom::Expired => return Ok(Some(self.pass_through(write, None, Exit::Expired))),
            NoRoom::NoSlot(NoSlot::Collisions) | NoRoom::CrowdedOut => {
                return Ok(Some(match rule {
                    Rule::Overwrite => self.pass_through(write, None, Exit::Evicted),
                    // One of the writes in flight may be an add of this key, and only one can win.
                    Rule::IfAbsent | Rule::Load(_) => self.not_kept(write, None),
                }));
            }
        };
        // A key that rivals have seen is refused only when a rebuild has found no memory.
        let parts = write.draft.take_parts().expect("tierhash: out of memory");
        Err(Self::refuse(guard, parts, reason))
    }

    /// Every slot that the key may use was taken. Says whether the write should try again.
    fn free_a_colliding_slot<'g>(&'g self, write: &mut Write<'g, K, V>) -> bool {
        let (guard, hash) = (write.postponed.guard, write.hash);
        let _held_back = write.postponed.hold_back(&self.hooks);
        let places = || guard.slots().segment(hash.bits()).places_for(hash);
        let entries = || places().filter_map(|place| guard.entry_at(place));
        if entries().any(|entry| self.unexpired(entry).is_none())
            || guard.find(hash, write.draft.key()).is_some()
        {
            return true;
        }
        let Some(evicting) = self.bound.evicting() else {
            return false;
        };
        let victim = (entries().filter(|entry| entry.key() != write.draft.key()))
            .min_by_key(|entry| evicting.policy.recency(entry.place()));
        // A failure means that another thread has made progress.
        victim
            .map(|victim| self.try_end(victim, Exit::Evicted, None))
            .is_some()
    }

    /// The new value cannot be kept, but the old one is out of date and must go all the same.
    #[cold]
    pub(super) fn displace<'g>(
        &'g self,
        write: &mut Write<'g, K, V>,
        old: Entry<'g, K, V>,
        why: NoRoom,
    ) -> Attempt<'g, K, V> {
        if let NoRoom::KeyChanged = why {
            return None;
        }
        {
            let _held_back = write.postponed.hold_back(&self.hooks);
            self.unexpired(old).filter(|now| now.is(old))?;
            self.try_end(old, Exit::Replaced, None)?;
        }
        let old = Some(old.item());
        Some(match why {
            NoRoom::CrowdedOut => self.pass_through(write, old, Exit::Evicted),
            NoRoom::Expired => self.pass_through(write, old, Exit::Expired),
            _ => self.not_kept(write, old),
        })
    }

    /// The write counts as stored and at once gone again: expired, or evicted by the writes in
    /// flight that hold all the room.
    fn pass_through<'g>(
        &self,
        write: &mut Write<'g, K, V>,
        old: Option<Item<'g, K, V>>,
        exit: Exit,
    ) -> Written<'g, K, V> {
        let (guard, mut written) = (write.postponed.guard, self.not_kept(write, old));
        let (local, new) = (guard.local(), written.new);
        // A callback that writes would otherwise cause itself again and again.
        let outermost = local.is_passing_through.enter();
        if outermost.is_none() || local.nesting.is_nested() {
            return written;
        }
        if old.is_none() {
            count(guard, Event::Add, Tier::Primary);
        }
        count_exit(guard, exit, Tier::Primary, || write.weight);
        let mut panic = FirstPanic::default();
        self.hooks.drain(guard, &local.nesting, &mut panic);
        panic.catch(|| self.hooks.call_add(new.key(), new.value()));
        panic.catch(|| self.hooks.call_exit(new.key(), new.value(), exit));
        panic.resume();
        written.was_kept = true;
        written
    }

    pub(super) fn not_kept<'g>(
        &self,
        write: &mut Write<'g, K, V>,
        old: Option<Item<'g, K, V>>,
    ) -> Written<'g, K, V> {
        write.permit = None;
        self.count_removed_weight(write.postponed.guard, write.weight);
        let deadline = self.expiry.start(&write.draft, write.life);
        Written {
            new: write.draft.leave_unstored(deadline),
            old,
            was_kept: false,
        }
    }
}
