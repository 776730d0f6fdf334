//! The writes that bring their value. Each looks again for as long as other threads change what
//! the key has.

use std::hash::{BuildHasher, Hash};

use super::counters::Event;
use super::room::{Room, Setback};
use super::write::{Rule, Write, Written, retrying};
use super::{Bound, Core, Draft, Entry, Guard, Refused};
use crate::error::Full;
use crate::expiry::{Life, Ttl};
use crate::hooks::Judge;
use crate::raw::{Item, KeyHash};
use crate::unwind::discarding;

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// Gives the entry that it replaced.
    #[inline(always)]
    pub(crate) fn insert<'g>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        (key, value): (K, V),
        life: Life,
        refused: &mut Option<Full<K, V>>,
    ) -> Result<Option<Item<'g, K, V>>, Refused> {
        self.sweep_if_due(guard);
        self.overtake_load(guard, hash);
        let found = guard.find_to_write(hash, &key, self.rehash());
        let parts = &mut Some((key, value));
        // Each case has a draft of its own, which keeps the other's out of its registers.
        match found {
            Some(old) => self.insert_over(guard, hash, parts, life, Some(old), refused),
            None => self.insert_over(guard, hash, parts, life, None, refused),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn insert_over<'g>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        parts: &mut Option<(K, V)>,
        life: Life,
        found: Option<Entry<'g, K, V>>,
        refused: &mut Option<Full<K, V>>,
    ) -> Result<Option<Item<'g, K, V>>, Refused> {
        let mut draft = Self::draft(guard, parts, refused)?;
        let write = self.write_of(&draft, hash, life, Rule::Overwrite);
        let mut room = Room::new(guard);
        match self.try_write(&mut draft, &mut room, write, found) {
            Ok(written) => Ok(written.old),
            Err(why) => retrying(refused, move |refused| {
                self.finish_insert(draft, room, write, why, refused)
            }),
        }
    }

    #[inline(never)]
    fn finish_insert<'g>(
        &'g self,
        mut draft: Draft<'g, K, V>,
        mut room: Room<'g, K, V>,
        write: Write<'_>,
        why: Setback,
        refused: &mut Option<Full<K, V>>,
    ) -> Result<Option<Item<'g, K, V>>, Refused> {
        let mut tried = Err(why);
        loop {
            if let Some(written) = self.conclude(&mut draft, &mut room, write, tried, refused)? {
                return Ok(written.old);
            }
            let found = self.find_again(&draft, &mut room, write.hash);
            tried = self.try_again(&mut draft, &mut room, write, found);
        }
    }

    /// Says whether it stored the entry, and gives the entry that stands for the key.
    #[inline(always)]
    pub(crate) fn add<'g>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        (key, value): (K, V),
        ttl: Ttl,
        judge: impl Judge<K, V>,
        refused: &mut Option<Full<K, V>>,
    ) -> Result<(bool, Item<'g, K, V>), Refused> {
        self.sweep_if_due(guard);
        let is_judged = judge.is_set();
        let present = match self.find_to_use(guard, hash, &key, || is_judged) {
            Some(present) => discarding((key, value), present),
            None => {
                self.overtake_load(guard, hash);
                let mut draft = Self::draft(guard, &mut Some((key, value)), refused)?;
                let write = self.write_of(&draft, hash, Life::New(ttl), Rule::IfAbsent);
                let mut room = Room::new(guard);
                let why = match self.try_add(&mut draft, &mut room, write) {
                    Ok(written) => return Ok((true, written.new)),
                    Err(why) => why,
                };
                match retrying(refused, move |refused| {
                    self.finish_add(draft, room, write, (why, is_judged), refused)
                })? {
                    Ok(written) => return Ok((written.was_kept, written.new)),
                    Err(present) => present,
                }
            }
        };
        self.used(present, Event::Duplicate, judge);
        Ok((false, present.item()))
    }

    /// Adds the key after all, or else gives the entry that it has got meanwhile.
    #[inline(never)]
    #[allow(clippy::type_complexity, reason = "each level has its own meaning")]
    fn finish_add<'g>(
        &'g self,
        mut draft: Draft<'g, K, V>,
        mut room: Room<'g, K, V>,
        write: Write<'_>,
        (why, is_judged): (Setback, bool),
        refused: &mut Option<Full<K, V>>,
    ) -> Result<Result<Written<'g, K, V>, Entry<'g, K, V>>, Refused> {
        let mut tried = Err(why);
        loop {
            if let Some(written) = self.conclude(&mut draft, &mut room, write, tried, refused)? {
                return Ok(Ok(written));
            }
            let held_back = room.hold_back(&self.hooks);
            if let Some(present) =
                self.find_to_use(draft.guard(), write.hash, draft.key(), || is_judged)
            {
                return Ok(Err(present));
            }
            drop(held_back);
            tried = self.try_again(&mut draft, &mut room, write, None);
        }
    }
}
