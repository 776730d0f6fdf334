//! Finding an entry, and what follows from using it.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::lane::Event;
use super::{Core, Op};
use crate::hooks::Verdict;
use crate::raw::{Entry, Exit, Glance, KeyHash, Moment};

/// Keys whose memory fetches `get_many` overlaps.
const FETCH_BATCH: usize = 32;

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// Looks at a key's tags, without a pin. `None` if they show that it is absent.
    #[inline]
    pub(crate) fn screen(&self, hash: KeyHash) -> Option<Glance> {
        Some(self.store.glance(hash)).filter(|&glance| self.store.may_hold(glance))
    }

    /// The same for a get, whose miss may have to be counted.
    #[inline]
    pub(crate) fn screen_get(&self, hash: KeyHash) -> Option<Glance> {
        let glance = self.store.glance(hash);
        (self.store.may_hold(glance) || self.record_stats).then_some(glance)
    }

    /// The same for a removal, which must overtake a load even if the key is absent.
    #[inline]
    pub(crate) fn screen_removal<const EVICTS: bool>(&self, hash: KeyHash) -> Option<Glance> {
        self.overtake_load::<EVICTS>(hash);
        self.screen(hash)
    }

    pub(crate) fn get_many<'q, Q, const EVICTS: bool>(
        &self,
        keys: impl Iterator<Item = &'q Q>,
        mut visit: impl FnMut(usize, Option<&V>),
    ) where
        Q: Hash + Equivalent<K> + ?Sized + 'q,
    {
        let mut keys = keys.map(|key| (key, self.hash_and_prefetch(key))).fuse();
        for first in (0..).step_by(FETCH_BATCH) {
            let Some(head) = keys.next() else { return };
            let (mut batch, mut len) = ([head; FETCH_BATCH], 1);
            for (place, key) in batch[1..].iter_mut().zip(&mut keys) {
                *place = key;
                len += 1;
            }
            let batch = &batch[..len];
            self.store
                .prefetch_nodes(batch.iter().map(|&(_, hash)| hash));

            let guard = self.pin();
            let op = self.op::<EVICTS>(guard.scope());
            for (offset, &(key, hash)) in batch.iter().enumerate() {
                // A new glance, because `visit` may have written to the table.
                let entry = op.get(self.store.glance(hash), key, self.hooks.on_get.as_deref());
                visit(first + offset, entry.map(Entry::value));
            }
        }
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    /// The key's live entry, without using it.
    #[inline]
    pub(crate) fn peek<Q: Equivalent<K> + ?Sized>(
        self,
        glance: Glance,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.unexpired(self.scope.find(glance, |stored| key.equivalent(stored))?)
    }

    #[inline]
    pub(super) fn find<Q: Equivalent<K> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.peek(self.core.store.glance(hash), key)
    }

    #[inline]
    pub(crate) fn get<Q: Equivalent<K> + ?Sized>(
        self,
        glance: Glance,
        key: &Q,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) -> Option<Entry<'g, K, V>> {
        let found = self
            .peek(glance, key)
            .and_then(|entry| self.refresh_unless(judge.is_some(), entry));
        let Some(entry) = found else {
            self.record(|lane| &lane.misses);
            return None;
        };
        self.used(entry, Event::Hit, judge);
        Some(entry)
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

    #[inline]
    pub(super) fn used(
        self,
        entry: Entry<'g, K, V>,
        event: Event,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) {
        self.count(event, entry.slot());
        self.promote(entry.slot());
        if let Some(judge) = judge {
            self.carry_out(judge(entry.key(), entry.value()), entry);
        }
    }

    #[inline(never)]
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
