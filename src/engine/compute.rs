//! The writes whose value depends on the one that is there.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::write::{Rule, Write};
use super::{Bound, Core, Entry, Guard};
use crate::error::Full;
use crate::expiry::{Life, Ttl};
use crate::raw::{Exit, Item, KeyHash};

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
    pub(crate) fn compute<'g>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: K,
        mut decide: impl FnMut(Option<&V>) -> Change<V>,
    ) -> Result<Outcome<'g, K, V>, Full<K, V>> {
        self.sweep_if_due(guard);
        self.overtake_load(guard, hash);
        let mut seen = self.find_to_write(guard, hash, &key);
        // The key moves into a write with the first value, and stays there.
        let (mut key, mut write) = (Some(key), None::<Write<'g, K, V>>);
        let outcome = loop {
            let (value, ttl) = match (decide(seen.map(Entry::value)), seen) {
                (Change::Keep, _) | (Change::Remove, None) => break Ok([seen.map(Entry::item); 2]),
                (Change::Remove, Some(entry)) => {
                    // A key that rivals have seen cannot be refused, so it keeps its room.
                    if let Some(write) = write.as_mut().filter(|it| !it.draft.is_linked()) {
                        write.permit = None;
                    }
                    match self.while_same(entry, |it| self.try_end(it, Exit::Removed, Some(hash))) {
                        Ok(removed) => break Ok([Some(removed.item()), None]),
                        Err(replacement) => seen = replacement,
                    }
                    continue;
                }
                (Change::Amend(value), _) => (value, None),
                (Change::Put(value, ttl), _) => (value, Some(ttl)),
            };
            let life = match (ttl, seen) {
                (None, Some(entry)) => self.expiry.life_of(entry),
                _ => Life::New(ttl.unwrap_or_default()),
            };
            let write = match (key.take(), &mut write) {
                (Some(key), write) => {
                    write.insert(self.begin_write(guard, hash, (key, value), life)?)
                }
                (None, write) => {
                    let write = write.as_mut().expect("it has the key");
                    drop(write.draft.replace_value(value));
                    (write.weight, write.life) = (
                        self.weigh(&write.draft),
                        self.choose_life(&write.draft, life),
                    );
                    write
                }
            };
            match self.store_over(write, seen) {
                Ok(Ok(outcome)) => break Ok(outcome),
                Ok(Err(other)) => seen = other,
                Err(full) => break Err(full),
            }
        };
        drop((write, key, decide));
        outcome
    }

    /// Stores the draft for as long as the key has the entry that was `seen`, or has none if none
    /// was. Otherwise gives what the key has now.
    #[allow(clippy::type_complexity, reason = "each level has its own meaning")]
    fn store_over<'g>(
        &'g self,
        write: &mut Write<'g, K, V>,
        seen: Option<Entry<'g, K, V>>,
    ) -> Result<Result<Outcome<'g, K, V>, Option<Entry<'g, K, V>>>, Full<K, V>> {
        let mut found = seen;
        loop {
            let attempt = match found {
                Some(old) => {
                    if let Life::Continued(..) = write.life {
                        write.life = self.expiry.life_of(old);
                    }
                    self.try_replace(write, old, Rule::Overwrite)
                }
                None => self.try_add(write, Rule::Overwrite)?,
            };
            if let Some(written) = attempt {
                return Ok(Ok([written.old, Some(written.new)]));
            }
            let _held_back = write.postponed.hold_back(&self.hooks);
            found = self.find_to_write(write.postponed.guard, write.hash, write.draft.key());
            match (seen, found) {
                (None, None) => {}
                (Some(seen), Some(found)) if seen.is(found) => {}
                _ => return Ok(Err(found)),
            }
        }
    }

    /// Not a `compute`, because it has no key of its own to add.
    pub(crate) fn update<'g, Q: Equivalent<K> + ?Sized>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
        mut compute: impl FnMut(&V) -> V,
    ) -> Option<Item<'g, K, V>> {
        self.sweep_if_due(guard);
        self.overtake_load(guard, hash);
        let mut seen = self.find_to_write(guard, hash, key)?;
        loop {
            let draft = seen.draft_successor(compute(seen.value()));
            let draft = draft.expect("tierhash: out of memory for another entry");
            let mut write = self.write_of(guard, hash, draft, self.expiry.life_of(seen));
            let replace = |old| {
                write.life = self.expiry.life_of(old);
                self.try_replace(&mut write, old, Rule::Overwrite)
            };
            match self.while_same(seen, replace) {
                Ok(written) => return Some(written.new),
                Err(replacement) => seen = replacement?,
            }
        }
    }
}
