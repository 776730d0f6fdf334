//! Storing an entry: as a replacement if its key is present, and as an add if not. An insert
//! switches between the two for as long as other threads change which applies.

use std::hash::{BuildHasher, Hash};

use super::write::{Attempt, Rule, Write, Written};
use super::{Bound, Core, Entry, Guard};
use crate::cold::out_of_line;
use crate::error::Full;
use crate::expiry::{Life, Ttl};
use crate::raw::{Deadline, Item, KeyHash, Probe};
use crate::unwind::FirstPanic;

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// Gives the entry that it replaced.
    #[inline(always)]
    pub(crate) fn insert<'g>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        parts: (K, V),
        ttl: Ttl,
    ) -> Result<Option<Item<'g, K, V>>, Full<K, V>> {
        self.sweep_if_due(guard);
        self.overtake_load(guard, hash);
        let finish = move |draft, permit| {
            let write = self.write_of(guard, hash, draft, Life::New(ttl));
            self.finish_insert(Write { permit, ..write })
        };
        let probe = match self.has_plain_writes {
            true => guard.probe(hash, &parts.0, true),
            false => Probe::Unsure,
        };
        // Each case has a draft of its own, which keeps the others' out of its registers.
        match probe {
            Probe::Found(old) if self.is_bare && ttl == Ttl::Default && !old.expires() => {
                let mut draft = Self::draft(guard, parts)?;
                let Some(new) = old.replace(&mut draft, Deadline::NEVER, false) else {
                    return out_of_line(move || finish(draft, None));
                };
                self.promote(new);
                Ok(Some(old.item()))
            }
            Probe::Found(old) => {
                let mut draft = Self::draft(guard, parts)?;
                if let Some(deadline) = self.expiry.deadline_unless_expired(ttl, old)
                    && let Some(new) =
                        old.replace(&mut draft, deadline, self.hooks.on_add.is_some())
                {
                    self.promote(new);
                    self.announce(new, Some(old), Rule::Overwrite, FirstPanic::default());
                    return Ok(Some(old.item()));
                }
                out_of_line(move || finish(draft, None))
            }
            Probe::Absent => {
                let (mut draft, mut permit) = (Self::draft(guard, parts)?, None);
                match self.try_plain_add(guard, hash, &mut draft, &mut permit, ttl)? {
                    Some(_) => Ok(None),
                    None => out_of_line(move || finish(draft, permit)),
                }
            }
            Probe::Unsure => out_of_line(move || finish(Self::draft(guard, parts)?, None)),
        }
    }

    pub(super) fn finish_insert<'g>(
        &'g self,
        mut write: Write<'g, K, V>,
    ) -> Result<Option<Item<'g, K, V>>, Full<K, V>> {
        let (guard, hash) = (write.postponed.guard, write.hash);
        loop {
            guard.help(hash.bits(), &|key| self.hash(key));
            let attempt = match guard.find(hash, write.draft.key()) {
                Some(old) => self.try_replace(&mut write, old, Rule::Overwrite),
                None => self
                    .try_add(&mut write, Rule::Overwrite)
                    .map_err(|full| write.end(full))?,
            };
            if let Some(written) = attempt {
                return Ok(written.old);
            }
        }
    }

    /// Replaces `old`, if it is still as it was seen and has not expired.
    pub(super) fn try_replace<'g>(
        &'g self,
        write: &mut Write<'g, K, V>,
        old: Entry<'g, K, V>,
        rule: Rule<'_>,
    ) -> Attempt<'g, K, V> {
        let weight = match self.make_room_to_replace(write, old) {
            Ok(weight) => weight,
            Err(why) => return self.displace(write, old, why),
        };
        if self.expiry.has_expired(old) {
            // An `on_expired` that added the key again would be met on the next try, without end.
            let _held_back = write.postponed.hold_back(&self.hooks);
            self.expire(old);
            return None;
        }
        let deadline = self.expiry.start(&write.draft, write.life);
        let new = old.replace(&mut write.draft, deadline, self.hooks.on_add.is_some())?;
        // Room from an add that lost its race must not be held through the callbacks.
        write.permit = None;
        // First, or it would be listed among those with weight by its old stamp.
        self.promote(new);
        if let Some(weight) = weight {
            self.spend_weight(new, weight);
            self.release_weight(old, write.weight);
        }
        self.announce(new, Some(old), rule, FirstPanic::default());
        Some(Written {
            new: new.item(),
            old: Some(old.item()),
            was_kept: true,
        })
    }
}
