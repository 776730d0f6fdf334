//! The two ways to store a draft, as an add or as a replacement, and the callbacks that follow.
//!
//! Each operation makes its first try inline and in no loop, so that it stays in registers. Any
//! further tries run the same code through [`Core::try_again`].
//!
//! An unoptimised build copies a value at each move, and inlining would keep all those copies in one
//! frame. So what moves a value is inlined only in other builds.

use std::hash::{BuildHasher, Hash};

use super::counters::{Event, count};
use super::evict::Writer;
use super::room::{Room, Setback};
use super::{Bound, Core, Draft, Entry, Guard, Load, Refused};
use crate::cold::{cold_path, out_of_line};
use crate::error::{Full, FullReason};
use crate::expiry::{Life, Ttl};
use crate::hooks::{ARRIVALS, EXITS};
use crate::raw::{Addition, Arrival, Deadline, Exit, Item, KeyHash, Permit};
use crate::unwind::FirstPanic;

#[derive(Clone, Copy)]
pub(super) struct Write<'a> {
    pub(super) hash: KeyHash,
    pub(super) life: Life,
    /// Whether it may have times even in place of an entry that has none.
    pub(super) is_timed: bool,
    pub(super) weight: u32,
    pub(super) rule: Rule<'a>,
}

/// Which kind of write it is.
#[derive(Clone, Copy)]
pub(super) enum Rule<'a> {
    /// A write that would replace the key if it were present.
    Overwrite,
    /// One that would not, so that only one such may win.
    IfAbsent,
    Load(&'a dyn Load),
}

/// What a write came to.
pub(super) struct Written<'g, K, V> {
    /// Readable even if it was not kept.
    pub(super) new: Item<'g, K, V>,
    pub(super) old: Option<Item<'g, K, V>>,
    pub(super) was_kept: bool,
}

/// Runs the tries after the first out of line. `refused` stays behind, and so in registers.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn retrying<E, T>(refused: &mut Option<E>, job: impl FnOnce(&mut Option<E>) -> T) -> T {
    let mut full = None;
    let result = out_of_line(|| job(&mut full));
    *refused = full;
    result
}

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn draft<'g>(
        guard: &'g Guard<K, V>,
        parts: &mut Option<(K, V)>,
        refused: &mut Option<Full<K, V>>,
    ) -> Result<Draft<'g, K, V>, Refused> {
        let Ok(draft) = guard.draft(parts) else {
            *refused = Self::refuse(guard, parts.take(), FullReason::OutOfMemory);
            return Err(Refused);
        };
        Ok(draft)
    }

    #[inline(always)]
    pub(super) fn write_of<'a>(
        &self,
        draft: &Draft<'_, K, V>,
        hash: KeyHash,
        mut life: Life,
        rule: Rule<'a>,
    ) -> Write<'a> {
        let weight = (self.bound.weights()).map_or(1, |it| it.weigh(draft.key(), draft.value()));
        let is_timed = self.expiry.is_timed(life);
        // Once for each value and not in each try, where it could spoil every one by using the key.
        if let (true, Life::New(Ttl::Default), Some(choose)) =
            (is_timed, life, &self.hooks.ttl_from)
        {
            cold_path();
            life = Life::New(choose(draft.key(), draft.value()));
        }
        Write {
            hash,
            life,
            is_timed,
            weight,
            rule,
        }
    }

    /// The draft's deadline. `None` if the entry that it is to replace has expired.
    #[inline(always)]
    pub(super) fn start(
        &self,
        draft: &Draft<'_, K, V>,
        write: Write<'_>,
        old: Option<Entry<'_, K, V>>,
    ) -> Option<Deadline> {
        if !write.is_timed && !old.is_some_and(Entry::expires) {
            return Some(Deadline::NEVER);
        }
        cold_path();
        self.expiry.start(draft, write.life, old)
    }

    /// Stores the draft, if the key still has what was `found`.
    #[inline(always)]
    pub(super) fn try_write<'g>(
        &'g self,
        draft: &mut Draft<'g, K, V>,
        room: &mut Room<'g, K, V>,
        write: Write<'_>,
        found: Option<Entry<'g, K, V>>,
    ) -> Result<Written<'g, K, V>, Setback> {
        match found {
            Some(old) => (self.try_replace(draft, room, write, old)).ok_or(Setback::KeyChanged),
            None => self.try_add(draft, room, write),
        }
    }

    #[inline(never)]
    pub(super) fn try_again<'g>(
        &'g self,
        draft: &mut Draft<'g, K, V>,
        room: &mut Room<'g, K, V>,
        write: Write<'_>,
        found: Option<Entry<'g, K, V>>,
    ) -> Result<Written<'g, K, V>, Setback> {
        self.try_write(draft, room, write, found)
    }

    /// What the key has after a try has failed. An `on_expired` that added it again at once would be
    /// met on each try, without end.
    #[inline(never)]
    pub(super) fn find_again<'g>(
        &'g self,
        draft: &Draft<'g, K, V>,
        room: &mut Room<'g, K, V>,
        hash: KeyHash,
    ) -> Option<Entry<'g, K, V>> {
        let _held_back = room.hold_back(&self.hooks);
        self.find_to_write(draft.guard(), hash, draft.key())
    }

    /// Replaces `old`, if it is still as it was seen and has not expired.
    #[inline(always)]
    pub(super) fn try_replace<'g>(
        &'g self,
        draft: &mut Draft<'g, K, V>,
        room: &mut Room<'g, K, V>,
        write: Write<'_>,
        old: Entry<'g, K, V>,
    ) -> Option<Written<'g, K, V>> {
        let deadline = self.start(draft, write, Some(old))?;
        let mut weight = None;
        if let Some(weights) = self.bound.weights() {
            cold_path();
            draft.set_weight(write.weight);
            let writer = Writer::new(write, old.key(), deadline);
            let held_back = room.hold_back(&self.hooks);
            match self.reserve_weight(old.guard(), weights, &writer, &Some(old)) {
                Ok(reserved) => weight = Some(reserved),
                Err(Setback::KeyChanged) => return None,
                Err(why) => {
                    room.release_permit();
                    return draft
                        .apart(move |draft| self.displace(draft, write, old, why, held_back));
                }
            }
        }
        let new = old.replace(draft, deadline, self.hooks.hears(ARRIVALS))?;
        // Room from an add that lost its race must not be held through the callbacks.
        room.release_permit();
        // First, or it would be listed among those with weight by its old stamp.
        self.promote(new);
        if let Some(weight) = weight {
            self.spend_weight(new, weight, write.weight);
            self.release_weight(old, write.weight);
        }
        Some(self.announce(new, Some(old), room, write.rule, FirstPanic::default()))
    }

    /// Adds the draft, unless a twin is in the way, or it is a load that was overtaken.
    #[inline(always)]
    pub(super) fn try_add<'g>(
        &'g self,
        draft: &mut Draft<'g, K, V>,
        room: &mut Room<'g, K, V>,
        write: Write<'_>,
    ) -> Result<Written<'g, K, V>, Setback> {
        let (guard, hash) = (draft.guard(), write.hash);
        let deadline = self.start(draft, write, None).unwrap_or(Deadline::NEVER);
        let weight = self.make_room(draft, room, write, deadline)?;
        let mut usage = None;
        if let Some(evicting) = self.bound.evicting() {
            usage = Some(
                evicting
                    .policy
                    .admit(guard.index(), &guard.local().eviction, hash),
            );
        }
        let may_meet_load = matches!(write.rule, Rule::Load(_))
            || (self.bound.evicting().is_some() && self.expiry.refreshes());
        let veto = may_meet_load.then_some(move || self.veto(guard, hash, write.rule));
        let arrival = Arrival {
            hash,
            deadline,
            unheard: self.hooks.hears(ARRIVALS),
            usage,
            veto: veto.as_ref().map(|veto| veto as _),
        };
        // Before it can be seen, so that the count is never too low.
        let counted = (!B::IS_BOUNDED).then(|| guard.permits().overdraw());
        let (new, panic) = match draft.add(arrival, self.rehash()) {
            Addition::Won(new, panic) => (new, panic),
            Addition::Lost => return Err(Setback::KeyChanged),
            Addition::NoSlot(why) => return Err(Setback::NoSlot(why)),
        };
        counted.into_iter().for_each(Permit::spend);
        room.has_permit = false;
        if let Some(weight) = weight {
            self.spend_weight(new, weight, write.weight);
        }
        self.note_added(new);
        Ok(self.announce(new, None, room, write.rule, panic))
    }

    #[inline(always)]
    fn announce<'g>(
        &self,
        new: Entry<'g, K, V>,
        old: Option<Entry<'g, K, V>>,
        room: &mut Room<'g, K, V>,
        rule: Rule<'_>,
        mut panic: FirstPanic,
    ) -> Written<'g, K, V> {
        if let Rule::Load(load) = rule {
            panic.catch(|| load.finish());
        }
        let event = old.map_or(Event::Add, |_| Event::Replacement);
        count(new.guard(), |it| it.event(event, new.slot().tier()));
        // A replacement takes no more room, unless by its weight.
        let is_over_bounds = (old.is_none() && self.is_over_capacity()) || self.is_over_weight();
        if self.hooks.hears(ARRIVALS | EXITS) || is_over_bounds {
            cold_path();
            if let Some(old) = old {
                self.hooks.queue_exit(old, Exit::Replaced);
            }
            room.forget_exits();
            out_of_line(move || self.report_arrival(new, panic));
        } else {
            panic.resume();
        }
        Written {
            new: new.item(),
            old: old.map(Entry::item),
            was_kept: true,
        }
    }

    /// Runs the callbacks for a write: the exits of what it evicted or replaced, then the `new`
    /// entry's `on_add`, then its exit if it has left already. Each runs even if another panics.
    #[inline]
    fn report_arrival(&self, new: Entry<'_, K, V>, mut panic: FirstPanic) {
        let (guard, hooks) = (new.guard(), &self.hooks);
        panic.catch(|| self.keep_to_bounds(guard));
        hooks.drain(guard, &guard.local().nesting, &mut panic);
        if let Some(on_add) = &hooks.on_add {
            panic.catch(|| on_add(new.key(), new.value()));
            if let Some(exit) = new.mark_heard().filter(|_| hooks.hears(EXITS)) {
                new.queue_exit(exit);
                hooks.drain(guard, &guard.local().nesting, &mut panic);
            }
        }
        panic.resume();
    }
}
