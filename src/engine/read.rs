//! Finding an entry, and what follows from using it.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::counters::{Event, Total, add_to, count};
use super::{Bound, Core, Entry, Guard};
use crate::cold::out_of_line;
use crate::expiry::Ttl;
use crate::hooks::Verdict;
use crate::raw::{Deadline, Exit, Item, KeyHash, Probe};

/// Keys whose memory fetches `get_many` overlaps.
const FETCH_BATCH: usize = 32;

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// The key's live entry, without using it.
    #[inline]
    pub(crate) fn find<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.unexpired(guard.find(hash, key)?)
    }

    #[inline(always)]
    pub(crate) fn get<'g, Q: Equivalent<K> + ?Sized>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Item<'g, K, V>> {
        if self.has_plain_gets {
            match guard.probe(hash, key, false) {
                Probe::Found(entry) if !self.expiry.has_expired(entry) => {
                    self.promote(entry);
                    return Some(entry.item());
                }
                Probe::Absent => {
                    self.note_miss(guard, hash);
                    return None;
                }
                _ => {}
            }
        }
        out_of_line(move || self.get_judged(guard, hash, key, self.hooks.on_get.as_deref()))
            .map(Entry::item)
    }

    #[inline(always)]
    pub(crate) fn peek<'g, Q: Equivalent<K> + ?Sized>(
        &'g self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Item<'g, K, V>> {
        match guard.probe(hash, key, false) {
            Probe::Found(entry) if !self.expiry.has_expired(entry) => Some(entry.item()),
            Probe::Absent => None,
            _ => out_of_line(move || Some(self.find(guard, hash, key)?.item())),
        }
    }

    /// A get with all that can go with one. `judge` stands for `on_get`.
    #[inline(never)]
    pub(crate) fn get_judged<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) -> Option<Entry<'g, K, V>> {
        let found = self.find(guard, hash, key);
        let Some(entry) = found.and_then(|entry| self.refresh_unless(judge.is_some(), entry))
        else {
            add_to(guard, Total::Misses, 1);
            self.note_miss(guard, hash);
            return None;
        };
        self.used(entry, Event::Hit, judge);
        Some(entry)
    }

    pub(crate) fn get_many<'q, Q: Hash + Equivalent<K> + ?Sized + 'q>(
        &self,
        keys: impl Iterator<Item = &'q Q>,
        mut visit: impl FnMut(usize, Option<&V>),
    ) {
        let mut keys = keys.map(|key| (key, self.hash(key))).fuse();
        for first in (0..).step_by(FETCH_BATCH) {
            let Some(head) = keys.next() else { return };
            let mut batch = [head; FETCH_BATCH];
            let rest = batch[1..].iter_mut().zip(keys.by_ref());
            let len = 1 + rest.map(|(place, key)| *place = key).count();
            let (batch, guard) = (&batch[..len], self.pin());
            batch
                .iter()
                .for_each(|&(_, hash)| guard.prefetch_home(hash));
            batch
                .iter()
                .for_each(|&(_, hash)| guard.prefetch_entry(hash));
            for (position, &(key, hash)) in (first..).zip(batch) {
                visit(position, self.get(&guard, hash, key).map(Item::value));
            }
        }
    }

    pub(crate) fn set_ttl<Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &Guard<K, V>,
        hash: KeyHash,
        key: &Q,
        ttl: Ttl,
    ) -> bool {
        let found = self.find_to_write(guard, hash, key);
        (found.and_then(|entry| self.reschedule(entry, |it| self.deadline_for(it, ttl)))).is_some()
    }

    fn deadline_for(&self, entry: Entry<'_, K, V>, ttl: Ttl) -> Deadline {
        (self.expiry).deadline(self.hooks.choose_ttl(ttl, entry.key(), entry.value()))
    }

    /// Applies `reset_ttl`, unless a callback is to decide. The use and the reset are then one
    /// step, so the result is whichever entry of the key was there at that instant.
    #[inline]
    pub(super) fn refresh_unless<'g>(
        &self,
        judged: bool,
        entry: Entry<'g, K, V>,
    ) -> Option<Entry<'g, K, V>> {
        if judged || !self.expiry.resets() {
            return Some(entry);
        }
        self.reschedule(entry, |it| self.expiry.reset(it.deadline()))
    }

    /// Moves the deadline of the entry, or of whatever replaces it first.
    #[inline]
    fn reschedule<'g>(
        &self,
        mut entry: Entry<'g, K, V>,
        deadline: impl Fn(Entry<'g, K, V>) -> Deadline,
    ) -> Option<Entry<'g, K, V>> {
        loop {
            if let Some(rescheduled) = self.expiry.try_reschedule(entry, deadline(entry)) {
                return Some(rescheduled);
            }
            entry = self.reload(entry)?;
        }
    }

    #[inline(always)]
    pub(super) fn promote(&self, entry: Entry<'_, K, V>) {
        if let Some(evicting) = self.bound.evicting() {
            evicting.policy.touch(entry.guard(), entry.place());
        }
    }

    #[inline]
    pub(super) fn used(
        &self,
        entry: Entry<'_, K, V>,
        event: Event,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) {
        count(entry.guard(), event, entry.place().tier());
        self.promote(entry);
        if let Some(judge) = judge {
            self.carry_out(judge(entry.key(), entry.value()), entry);
        }
    }

    #[inline(never)]
    fn carry_out(&self, verdict: Verdict, seen: Entry<'_, K, V>) {
        let expiry = &self.expiry;
        if verdict == Verdict::Keep || (verdict == Verdict::Refresh && !expiry.resets()) {
            return;
        }
        // Only a refresh loads a key that has an entry.
        if verdict == Verdict::Remove && expiry.is_due_for_refresh(seen) {
            self.overtake_load(seen.guard(), self.hash(seen.key()));
        }
        seen.guard()
            .help(seen.place().position(), &|key| self.hash(key));
        let _ = self.while_same(seen, |entry| match verdict {
            Verdict::SetTtl(ttl) => expiry.try_reschedule(entry, self.deadline_for(entry, ttl)),
            Verdict::Remove => self.try_end(entry, Exit::Removed, None),
            _ => expiry.try_reschedule(entry, expiry.reset(entry.deadline())),
        });
    }

    /// Repeats `attempt` for as long as the entry that user code has `seen` is live. If it ceases
    /// to be, gives its replacement, if any.
    pub(super) fn while_same<'g, T>(
        &self,
        seen: Entry<'g, K, V>,
        mut attempt: impl FnMut(Entry<'g, K, V>) -> Option<T>,
    ) -> Result<T, Option<Entry<'g, K, V>>> {
        loop {
            match self.reload(seen) {
                Some(entry) if entry.is(seen) => {
                    if let Some(done) = attempt(entry) {
                        return Ok(done);
                    }
                }
                other => return Err(other),
            }
        }
    }

    /// The entry as it is now, or its latest replacement, unless that has left or expired.
    #[inline(never)]
    pub(super) fn reload<'g>(&self, entry: Entry<'g, K, V>) -> Option<Entry<'g, K, V>> {
        self.unexpired(entry.reload()?)
    }

    /// The entry, or its replacement, unless it has expired.
    ///
    /// An expired entry is ended before it is treated as absent. Otherwise a racing refresh, or a
    /// clock that steps back, could revive it.
    #[inline]
    pub(super) fn unexpired<'g>(&self, entry: Entry<'g, K, V>) -> Option<Entry<'g, K, V>> {
        if self.expiry.has_expired(entry) {
            return out_of_line(move || self.expire(entry));
        }
        Some(entry)
    }

    pub(super) fn expire<'g>(&self, mut entry: Entry<'g, K, V>) -> Option<Entry<'g, K, V>> {
        while self.try_end(entry, Exit::Expired, None).is_none() {
            entry = entry.reload()?;
            if !self.expiry.has_expired(entry) {
                return Some(entry);
            }
        }
        None
    }
}
