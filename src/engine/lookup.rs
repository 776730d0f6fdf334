//! Finding an entry, and what follows from using it.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::lane::Event;
use super::{Core, Op};
use crate::aside::aside;
use crate::hooks::Verdict;
use crate::raw::{Entry, Exit, Glance, Intent, KeyHash, Moment, View};

/// Keys whose memory fetches `get_many` overlaps.
const FETCH_BATCH: usize = 32;

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// Looks at a key's tags, without a pin. `None` if they show that it is absent.
    #[inline(always)]
    pub(crate) fn glance(&self, hash: KeyHash, intent: Intent) -> Option<Glance<'_, K, V>> {
        self.store.glance(hash, intent)
    }

    /// The same for a get, whose miss may have to be counted.
    #[inline(always)]
    pub(crate) fn glance_to_get(&self, hash: KeyHash) -> Option<Glance<'_, K, V>> {
        let glance = self.glance(hash, Intent::Read);
        if glance.is_none() && self.record_stats {
            self.count_miss();
        }
        glance
    }

    /// The same for a removal, which must overtake a load even if the key is absent.
    #[inline(always)]
    pub(crate) fn glance_to_remove<const EVICTS: bool>(
        &self,
        hash: KeyHash,
    ) -> Option<Glance<'_, K, V>> {
        self.overtake_load::<EVICTS>(hash);
        self.glance(hash, Intent::Write)
    }

    /// Whether the key has a live entry. Runs no callback, and so leaves an expired one in place.
    pub(crate) fn holds(&self, hash: KeyHash, key: &K) -> bool {
        self.pin()
            .scope()
            .find(hash, key)
            .is_some_and(|entry| !self.time.has_passed(entry.deadline()))
    }

    #[cold]
    fn count_miss(&self) {
        self.op::<true>(self.pin().scope())
            .record(|lane| &lane.misses);
    }

    pub(crate) fn get_many<'q, Q, const EVICTS: bool>(
        &self,
        keys: impl Iterator<Item = &'q Q>,
        mut visit: impl FnMut(usize, Option<&V>),
    ) where
        Q: Hash + Equivalent<K> + ?Sized + 'q,
    {
        let mut keys = keys
            .map(|key| (key, self.hash_and_prefetch(key, Intent::Read)))
            .fuse();
        for first in (0..).step_by(FETCH_BATCH) {
            let Some(head) = keys.next() else { return };
            let (mut batch, mut hashes, mut len) =
                ([head.0; FETCH_BATCH], [head.1; FETCH_BATCH], 1);
            for (key, hash) in keys.by_ref().take(FETCH_BATCH - 1) {
                (batch[len], hashes[len]) = (key, hash);
                len += 1;
            }
            let mut glances = [None; FETCH_BATCH];
            self.store.glance_at_many(&hashes[..len], &mut glances);
            if EVICTS && let Some(evictor) = self.evictor() {
                for glance in glances.iter().flatten() {
                    evictor.policy.expect_use(glance.slot().number());
                }
            }

            let guard = self.pin();
            let op = self.op::<EVICTS>(guard.scope());
            for (offset, &key) in batch[..len].iter().enumerate() {
                // `visit` may have written since. `get` checks a glance, but a miss needs a new one.
                let found = glances[offset]
                    .or_else(|| self.glance_to_get(hashes[offset]))
                    .and_then(
                        #[inline(always)]
                        |glance| op.get(glance, key),
                    );
                visit(first + offset, found.map(|view| view.value()));
            }
        }
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    /// The key's live entry, without using it.
    #[inline(never)]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.unexpired(self.scope.find(hash, key)?)
    }

    pub(crate) fn get_judged<Q: Equivalent<K> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) -> Option<View<'g, K, V>> {
        self.finish_get(self.find(hash, key), judge)
    }

    #[inline(always)]
    pub(super) fn finish_get(
        self,
        found: Option<Entry<'g, K, V>>,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) -> Option<View<'g, K, V>> {
        let found = found.and_then(|entry| self.refresh_unless(judge.is_some(), entry));
        let Some(entry) = found else {
            self.record(|lane| &lane.misses);
            return None;
        };
        self.used(entry, Event::Hit, judge);
        Some(entry.view())
    }

    /// Applies `reset_ttl`, unless a callback is to decide. The use and the reset are then one
    /// step, so the result is whichever entry of the key was there at that instant.
    #[inline]
    pub(super) fn refresh_unless(
        self,
        judged: bool,
        entry: Entry<'g, K, V>,
    ) -> Option<Entry<'g, K, V>> {
        if judged || !self.core.time.resets() {
            return Some(entry);
        }
        self.reschedule(entry, |current| self.core.time.reset(current))
    }

    #[inline(always)]
    pub(super) fn used(
        self,
        entry: Entry<'g, K, V>,
        event: Event,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) {
        self.count(event, entry.slot());
        self.promote(entry.slot());
        if let Some(judge) = judge {
            let verdict = judge(entry.key(), entry.value());
            aside(move || self.carry_out(verdict, entry));
        }
    }

    fn carry_out(self, verdict: Verdict, seen: Entry<'g, K, V>) {
        let time = &self.core.time;
        let move_deadline = |deadline: &dyn Fn(Moment) -> Moment| {
            let _ = self.while_same(seen, |entry| {
                self.try_reschedule(entry, deadline(entry.deadline()))
            });
        };
        match verdict {
            Verdict::Refresh if time.resets() => move_deadline(&|current| time.reset(current)),
            Verdict::Refresh | Verdict::Keep => {}
            Verdict::SetTtl(ttl) => move_deadline(&|_| time.deadline(ttl)),
            Verdict::Remove => {
                let _ = self.while_same(seen, |entry| self.try_end(entry, Exit::Removed, None));
            }
        }
    }

    /// Repeats `attempt` for as long as the entry that user code has `seen` is live. If it ceases
    /// to be, gives its replacement, if any.
    #[inline]
    pub(super) fn while_same<T>(
        self,
        seen: Entry<'g, K, V>,
        mut attempt: impl FnMut(Entry<'g, K, V>) -> Option<T>,
    ) -> Result<T, Option<Entry<'g, K, V>>> {
        loop {
            match self.reload(seen) {
                Some(entry) if entry.id() == seen.id() => {
                    if let Some(done) = attempt(entry) {
                        return Ok(done);
                    }
                }
                other => return Err(other),
            }
        }
    }

    /// The entry as it is now, or its latest replacement, unless that has left or expired.
    #[inline]
    pub(super) fn reload(self, entry: Entry<'g, K, V>) -> Option<Entry<'g, K, V>> {
        self.unexpired(entry.reload()?)
    }
}
