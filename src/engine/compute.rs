//! The writes whose value depends on the one that is there.

use std::hash::{BuildHasher, Hash};
use std::ops::ControlFlow::{self, Break, Continue};

use equivalent::Equivalent;

use super::room::{Room, Setback};
use super::write::{Rule, Write, retrying};
use super::{Bound, Core, Draft, Entry, Guard, Refused};
use crate::cold::out_of_line;
use crate::error::Full;
use crate::expiry::{Life, Ttl};
use crate::raw::{Item, KeyHash};

/// What [`compute`](crate::Map::compute) is to do with its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Change<V> {
    /// Nothing: a present key keeps its value and deadline, and an absent one stays absent.
    Keep,
    /// Store this value and keep the deadline. An absent key is added with the default TTL.
    Amend(V),
    /// Store this value with a new lifetime, as `insert_with_ttl` does.
    Put(V, Ttl),
    /// Remove the key, if it is present.
    Remove,
}

/// The key's entry before and after.
pub(crate) type Outcome<'g, K, V> = [Option<Item<'g, K, V>>; 2];

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    #[inline(always)]
    pub(crate) fn compute<'g>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: K,
        mut decide: impl FnMut(Option<&V>) -> Change<V>,
        refused: &mut Option<Full<K, V>>,
    ) -> Result<Outcome<'g, K, V>, Refused> {
        self.sweep_if_due(guard);
        let mut seen = self.find_to_write(guard, hash, &key);
        let (value, ttl) = match self.decide(guard, hash, &key, &mut seen, &mut decide, || ()) {
            Continue(decision) => decision,
            Break(outcome) => return Ok(outcome),
        };
        let mut draft = Self::draft(guard, &mut Some((key, value)), refused)?;
        self.overtake_load(guard, hash);
        let write = self.write_of(
            &draft,
            hash,
            Life::after(seen.is_some(), ttl),
            Rule::Overwrite,
        );
        let mut room = Room::new(guard);
        match self.try_write(&mut draft, &mut room, write, seen) {
            Ok(written) => Ok([written.old, Some(written.new)]),
            Err(why) => retrying(refused, move |refused| {
                self.finish_compute(draft, room, write, (why, seen), &mut decide, refused)
            }),
        }
    }

    #[inline(never)]
    fn finish_compute<'g>(
        &'g self,
        mut draft: Draft<'g, K, V>,
        mut room: Room<'g, K, V>,
        mut write: Write<'_>,
        (why, mut seen): (Setback, Option<Entry<'g, K, V>>),
        mut decide: &mut dyn FnMut(Option<&V>) -> Change<V>,
        refused: &mut Option<Full<K, V>>,
    ) -> Result<Outcome<'g, K, V>, Refused> {
        let (guard, hash, mut tried) = (draft.guard(), write.hash, Err(why));
        loop {
            if let Some(written) = self.conclude(&mut draft, &mut room, write, tried, refused)? {
                return Ok([written.old, Some(written.new)]);
            }
            // The decision stands for as long as the key has the entry that was seen, or none.
            let now = self.find_again(&draft, &mut room, hash);
            let stands = match (std::mem::replace(&mut seen, now), now) {
                (Some(old), Some(now)) => old.is(now),
                (old, now) => old.is_none() && now.is_none(),
            };
            if !stands {
                // A key that rivals have seen cannot be refused, so it keeps its room.
                let release = || {
                    if !draft.is_linked() {
                        room.release_permit()
                    }
                };
                let (value, ttl) =
                    match self.decide(guard, hash, draft.key(), &mut seen, &mut decide, release) {
                        Continue(decision) => decision,
                        Break(outcome) => return Ok(outcome),
                    };
                drop(draft.replace_value(value));
                self.overtake_load(guard, hash);
                write = self.write_of(
                    &draft,
                    hash,
                    Life::after(seen.is_some(), ttl),
                    Rule::Overwrite,
                );
            }
            tried = self.try_again(&mut draft, &mut room, write, seen);
        }
    }

    /// Asks `decide` about what was `seen`, and carries out any change that needs no write. It
    /// calls `release` before a removal, whose callback should not find the write's room taken.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn decide<'g>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &K,
        seen: &mut Option<Entry<'g, K, V>>,
        decide: &mut impl FnMut(Option<&V>) -> Change<V>,
        mut release: impl FnMut(),
    ) -> ControlFlow<Outcome<'g, K, V>, (V, Option<Ttl>)> {
        loop {
            *seen = match (decide(seen.map(Entry::value)), *seen) {
                (Change::Amend(value), _) => return Continue((value, None)),
                (Change::Put(value, ttl), _) => return Continue((value, Some(ttl))),
                (Change::Keep, _) => return Break([seen.map(Entry::item); 2]),
                (Change::Remove, Some(entry)) => {
                    release();
                    match self.while_same(
                        entry,
                        #[inline(always)]
                        |it| self.try_remove(it, Some(hash)).then_some(it),
                    ) {
                        Ok(removed) => return Break([Some(removed.item()), None]),
                        Err(replacement) => replacement,
                    }
                }
                (Change::Remove, None) => match self.overtake_absent(guard, hash, key) {
                    None => return Break([None; 2]),
                    loaded => loaded,
                },
            };
        }
    }

    /// Not a `compute`, because it has no key of its own to add.
    #[inline(always)]
    pub(crate) fn update<'g, Q: Equivalent<K> + ?Sized>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
        mut compute: impl FnMut(&V) -> V,
    ) -> Option<Item<'g, K, V>> {
        self.sweep_if_due(guard);
        self.overtake_load(guard, hash);
        let seen = self.find_to_write(guard, hash, key)?;
        let (mut draft, write) = self.successor(seen, hash, compute(seen.value()));
        let mut room = Room::new(guard);
        if let Some(written) = self.try_replace(&mut draft, &mut room, write, seen) {
            return Some(written.new);
        }
        out_of_line(move || self.finish_update(draft, room, write, seen, &mut compute))
    }

    #[inline(always)]
    fn successor<'g>(
        &self,
        seen: Entry<'g, K, V>,
        hash: KeyHash,
        value: V,
    ) -> (Draft<'g, K, V>, Write<'static>) {
        let draft =
            (seen.draft_successor(value)).expect("tierhash: out of memory for another entry");
        let write = self.write_of(&draft, hash, Life::Kept, Rule::Overwrite);
        (draft, write)
    }

    fn finish_update<'g>(
        &'g self,
        mut draft: Draft<'g, K, V>,
        mut room: Room<'g, K, V>,
        mut write: Write<'_>,
        mut seen: Entry<'g, K, V>,
        compute: &mut dyn FnMut(&V) -> V,
    ) -> Option<Item<'g, K, V>> {
        loop {
            let now = self.reload(seen)?;
            if !now.is(std::mem::replace(&mut seen, now)) {
                (draft, write) = self.successor(now, write.hash, compute(now.value()));
            }
            if let Ok(written) = self.try_again(&mut draft, &mut room, write, Some(now)) {
                return Some(written.new);
            }
        }
    }
}
