//! What becomes of a write for which there is no room.

use std::hash::{BuildHasher, Hash};

use super::counters::{Event, Total, count};
use super::room::{Room, Setback};
use super::write::{Rule, Write, Written};
use super::{Bound, Core, Draft, Entry, Guard, Refused};
use crate::error::{Full, FullReason};
use crate::expiry::Life;
use crate::raw::{Deadline, Exit, KeyHash, Moment, NoSlot, Tier};
use crate::sync::Raised;

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    #[cold]
    pub(super) fn refuse(
        guard: &Guard<K, V>,
        parts: Option<(K, V)>,
        reason: FullReason,
    ) -> Option<Full<K, V>> {
        count(guard, |it| it.add(Total::Refusals, 1));
        // A key that rivals have seen is refused only when a rebuild has found no memory.
        Some(Full::new(parts.expect("tierhash: out of memory"), reason))
    }

    /// What comes of a try. `None` if the caller must look again. A refusal fills `refused`.
    pub(super) fn conclude<'g>(
        &'g self,
        draft: &mut Draft<'g, K, V>,
        room: &mut Room<'g, K, V>,
        write: Write<'_>,
        tried: Result<Written<'g, K, V>, Setback>,
        refused: &mut Option<Full<K, V>>,
    ) -> Result<Option<Written<'g, K, V>>, Refused> {
        let (guard, is_cache) = (draft.guard(), self.bound.evicting().is_some());
        let reason = match tried {
            Ok(written) => return Ok(Some(written)),
            Err(Setback::KeyChanged) => return Ok(None),
            Err(Setback::NoSlot(NoSlot::OutOfMemory)) => FullReason::OutOfMemory,
            Err(Setback::NoSlot(_))
                if B::IS_BOUNDED && self.free_a_colliding_slot(draft, room, write.hash) =>
            {
                return Ok(None);
            }
            Err(why) if is_cache => {
                room.release_permit();
                if let Setback::NeverFits = why {
                    count(guard, |it| it.add(Total::Refusals, 1));
                }
                return Ok(Some(self.leave_unstored(draft, write, None, why)));
            }
            Err(Setback::NoSlot(_)) => FullReason::Collisions,
            Err(_) => FullReason::AtCapacity,
        };
        *refused = Self::refuse(guard, draft.take_parts(), reason);
        Err(Refused)
    }

    /// The key's hash has all the entries that it may have. Says whether the write should try again.
    fn free_a_colliding_slot<'g>(
        &'g self,
        draft: &Draft<'g, K, V>,
        room: &mut Room<'g, K, V>,
        hash: KeyHash,
    ) -> bool {
        let (guard, _held_back) = (draft.guard(), room.hold_back(&self.hooks));
        if (guard.entries_near(hash))
            .any(|it| self.unexpired(it).is_none() || it.key() == draft.key())
        {
            return true;
        }
        let Some(evicting) = self.bound.evicting() else {
            return false;
        };
        let collides =
            |it: &Entry<'g, K, V>| self.hash(it.key()) == hash && it.key() != draft.key();
        let victim = (guard.entries_near(hash).filter(collides))
            .min_by_key(|it| evicting.policy.recency(it.slot()));
        // A failure means that another thread has made progress.
        (victim.map(|victim| self.try_end_apart(victim, Exit::Evicted))).is_some()
    }

    /// The new value cannot be kept, but the old one is out of date and must go all the same.
    pub(super) fn displace<'g>(
        &self,
        draft: &mut Draft<'g, K, V>,
        write: Write<'_>,
        old: Entry<'g, K, V>,
        why: Setback,
        held_back: Option<Raised<'_>>,
    ) -> Option<Written<'g, K, V>> {
        self.unexpired(old).filter(|now| now.is(old))?;
        self.try_end_apart(old, Exit::Replaced).then_some(())?;
        drop(held_back);
        Some(self.leave_unstored(draft, write, Some(old), why))
    }

    /// The write may count as stored and at once gone again: expired, or evicted by the writes in
    /// flight that hold all the room.
    fn leave_unstored<'g>(
        &self,
        draft: &mut Draft<'g, K, V>,
        write: Write<'_>,
        old: Option<Entry<'g, K, V>>,
        why: Setback,
    ) -> Written<'g, K, V> {
        let (guard, local) = (draft.guard(), draft.guard().local());
        let exit = match why {
            Setback::NeverFits => None,
            Setback::Expired => Some(Exit::Expired),
            // One of the writes in flight may be an add of this key, and only one can win.
            _ => (old.is_some() || matches!(write.rule, Rule::Overwrite)).then_some(Exit::Evicted),
        };
        self.count_removed_weight(guard, write.weight);
        // If the old entry has expired by now, so has one that goes on from it.
        let deadline = self.start(
            draft,
            write,
            old.filter(|_| matches!(write.life, Life::Kept)),
        );
        let new = draft.leave_unstored(deadline.unwrap_or(Deadline::at(Moment::ZERO)));
        // A callback that writes would otherwise cause itself again and again.
        let outermost = local.is_passing_through.enter();
        let exit = exit.filter(|_| outermost.is_some() && !local.nesting.is_nested());
        if let Some(exit) = exit {
            count(guard, |it| {
                if old.is_none() {
                    it.event(Event::Add, Tier::Primary);
                }
                it.exit(exit, Tier::Primary, || write.weight);
            });
            let mut panic = self.hooks.drained(guard, &local.nesting);
            panic.catch(|| self.hooks.call_add(new.key(), new.value()));
            panic.catch(|| self.hooks.call_exit(new.key(), new.value(), exit));
            panic.resume();
        }
        Written {
            new,
            old: old.map(Entry::item),
            was_kept: exit.is_some(),
        }
    }
}
