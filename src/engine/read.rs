//! Finding an entry, and what follows from using it.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::counters::{Event, Total, count};
use super::{Bound, Core, Entry, Guard};
use crate::cold::{cold_path, out_of_line};
use crate::expiry::Ttl;
use crate::hooks::{Judge, Verdict};
use crate::raw::{Deadline, Exit, KeyHash};

/// Keys whose memory fetches `get_many` overlaps.
const FETCH_BATCH: usize = 32;

/// What is to become of an entry's deadline, unless it has passed.
#[derive(Clone, Copy)]
enum Renewal {
    Keep,
    Reset,
    /// `ttl_from` has had its say.
    Set(Ttl),
}

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// The key's live entry, without using it.
    #[inline(always)]
    pub(crate) fn find<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.unexpired(guard.find(hash, key)?)
    }

    /// The same, for a thread that means to change it.
    #[inline(always)]
    pub(super) fn find_to_write<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.unexpired(guard.find_to_write(hash, key, self.rehash())?)
    }

    /// The same, for a use. It applies `reset_ttl`, unless a callback is to decide. The use and the
    /// reset are then one step, so the result is whichever entry of the key was there at that instant.
    #[inline(always)]
    pub(super) fn find_to_use<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
        is_judged: impl FnOnce() -> bool,
    ) -> Option<Entry<'g, K, V>> {
        let entry = guard.find(hash, key)?;
        if !entry.expires() {
            return Some(entry);
        }
        cold_path();
        if is_judged() || !self.expiry.resets() {
            self.unexpired(entry)
        } else {
            self.renew(entry, Renewal::Reset)
        }
    }

    #[inline(always)]
    pub(crate) fn get<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.get_judged(guard, hash, key, &self.hooks.on_get)
    }

    /// `judge` stands for `on_get`.
    #[inline(always)]
    pub(crate) fn get_judged<'g, Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        key: &Q,
        judge: impl Judge<K, V>,
    ) -> Option<Entry<'g, K, V>> {
        let Some(entry) = self.find_to_use(guard, hash, key, || judge.is_set()) else {
            count(guard, |it| it.add(Total::Misses, 1));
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
            (batch.iter()).for_each(|&(_, hash)| guard.index().prefetch_home(hash));
            (batch.iter()).for_each(|&(_, hash)| guard.index().prefetch_entry(hash));
            for (position, &(key, hash)) in (first..).zip(batch) {
                visit(position, self.get(&guard, hash, key).map(Entry::value));
            }
        }
    }

    #[inline]
    pub(crate) fn set_ttl<Q: Equivalent<K> + ?Sized>(
        &self,
        guard: &Guard<K, V>,
        hash: KeyHash,
        key: &Q,
        ttl: Ttl,
    ) -> bool {
        let mut found = guard.find_to_write(hash, key, self.rehash());
        // It is not shown an entry that has expired.
        if self.hooks.ttl_from.is_some() {
            found = found.and_then(|entry| self.reload(entry));
        }
        while let Some(seen) = found {
            let renewal = Renewal::Set(self.hooks.choose_ttl(ttl, seen.key(), seen.value()));
            match self.while_same(
                seen,
                #[inline(always)]
                |it| self.try_renew(it, self.renewed(it, renewal)),
            ) {
                Ok(renewed) => return renewed.is_some(),
                Err(replacement) => found = replacement,
            }
        }
        false
    }

    #[inline(always)]
    pub(super) fn promote(&self, entry: Entry<'_, K, V>) {
        if let Some(evicting) = self.bound.evicting() {
            evicting.policy.touch(entry.guard().index(), entry.slot());
        }
    }

    #[inline(always)]
    pub(super) fn used(&self, entry: Entry<'_, K, V>, event: Event, judge: impl Judge<K, V>) {
        count(entry.guard(), |it| it.event(event, entry.slot().tier()));
        self.promote(entry);
        if !judge.is_set() {
            return;
        }
        cold_path();
        let renewal = match judge.judge(entry.key(), entry.value()) {
            Verdict::Refresh if self.expiry.resets() => Renewal::Reset,
            Verdict::Refresh | Verdict::Keep => return,
            Verdict::SetTtl(ttl) => {
                Renewal::Set(self.hooks.choose_ttl(ttl, entry.key(), entry.value()))
            }
            Verdict::Remove => return out_of_line(move || self.remove_judged(entry)),
        };
        out_of_line(move || self.renew_judged(entry, renewal));
    }

    /// A verdict is for the entry that was `seen`, and not for its replacement.
    fn renew_judged(&self, seen: Entry<'_, K, V>, renewal: Renewal) {
        seen.help(self.rehash());
        while let Some(entry) = seen.reload().filter(|entry| entry.is(seen))
            && self
                .try_renew(entry, self.renewed(entry, renewal))
                .is_none()
        {}
    }

    /// `None` if the entry has expired.
    #[inline(always)]
    fn renewed(&self, entry: Entry<'_, K, V>, renewal: Renewal) -> Option<Deadline> {
        let (expiry, current) = (&self.expiry, entry.deadline());
        match renewal {
            Renewal::Keep => (!expiry.has_expired(entry)).then_some(current),
            Renewal::Reset => expiry.after_use(current),
            Renewal::Set(ttl) => expiry.after_set(current, ttl),
        }
    }

    /// The entry, or its replacement, unless it has expired.
    #[inline(always)]
    pub(super) fn unexpired<'g>(&self, entry: Entry<'g, K, V>) -> Option<Entry<'g, K, V>> {
        self.renew(entry, Renewal::Keep)
    }

    /// Renews the entry, or whatever replaces it first.
    #[inline(always)]
    fn renew<'g>(&self, entry: Entry<'g, K, V>, renewal: Renewal) -> Option<Entry<'g, K, V>> {
        match self.renewed(entry, renewal) {
            Some(same) if same == entry.deadline() => Some(entry),
            deadline => out_of_line(move || self.finish_renewal(entry, deadline, renewal)),
        }
    }

    fn finish_renewal<'g>(
        &self,
        mut entry: Entry<'g, K, V>,
        mut deadline: Option<Deadline>,
        renewal: Renewal,
    ) -> Option<Entry<'g, K, V>> {
        loop {
            if let Some(renewed) = self.try_renew(entry, deadline) {
                return renewed;
            }
            entry = entry.reload()?;
            deadline = self.renewed(entry, renewal);
        }
    }

    /// If the entry is still as it was seen, gives it the deadline, or ends it if there is none.
    ///
    /// An expired entry is ended before it is treated as absent. Otherwise a racing refresh, or a
    /// clock that steps back, could revive it.
    #[inline]
    fn try_renew<'g>(
        &self,
        entry: Entry<'g, K, V>,
        deadline: Option<Deadline>,
    ) -> Option<Option<Entry<'g, K, V>>> {
        match deadline {
            Some(deadline) => self.expiry.try_reschedule(entry, deadline).map(Some),
            None => self.try_end_apart(entry, Exit::Expired).then_some(None),
        }
    }

    /// Repeats `attempt` for as long as the entry that user code has `seen` is live. If it ceases
    /// to be, gives its replacement, if any.
    #[inline(always)]
    pub(super) fn while_same<'g, T>(
        &self,
        seen: Entry<'g, K, V>,
        mut attempt: impl FnMut(Entry<'g, K, V>) -> Option<T>,
    ) -> Result<T, Option<Entry<'g, K, V>>> {
        let mut entry = seen;
        loop {
            if let Some(done) = attempt(entry) {
                return Ok(done);
            }
            match out_of_line(move || self.reload(entry)) {
                Some(now) if now.is(entry) => entry = now,
                other => return Err(other),
            }
        }
    }

    /// The entry as it is now, or its latest replacement, unless that has left or expired.
    #[inline(never)]
    pub(super) fn reload<'g>(&self, entry: Entry<'g, K, V>) -> Option<Entry<'g, K, V>> {
        self.unexpired(entry.reload()?)
    }
}
