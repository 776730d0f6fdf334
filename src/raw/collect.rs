//! When removed entries are dropped: the duties that a thread does as its outermost guard ends.
//!
//! Entries with destructors have a *budget* of 16 and an eighth of the length. Half of it is shared
//! out as the threads' quotas of unsealed nodes. Most of the rest is the allowance for sealed ones,
//! past which a thread sees a grace period through and drops them all. In a large table neither is
//! reached, and each thread recycles its own batches a few at a time.

use std::mem::needs_drop;
use std::ptr::NonNull;

use super::epoch::{Duties, Duty, Pin, Stack};
use super::guard::Guard;
use super::platform::release_freed_pages;
use super::pool::{BATCH, Packer};
use super::store::{Shared, Store};
use super::thread::{Local, Record};
use crate::sync::TINY;
use crate::unwind::FirstPanic;

/// The nodes that a thread retires between two steps of the grace periods.
const ROUND: u64 = if TINY { 2 } else { 4 * BATCH as u64 };
/// More sealed nodes than threads in step with the periods usually have between them.
const BACKLOG: u64 = 64 * ROUND;
/// Steps after which a reader is taken to be in the way. A grace period needs two. An explicit
/// call also allows for operations that were about to finish.
const PATIENCE: usize = 3;
const EXPLICIT_PATIENCE: usize = if TINY { 3 } else { 16 };
/// A thread that a reader has got in the way of tries again after each of its next few
/// operations, and then once in so many, unless a period ends.
const EAGER_RETRIES: u64 = 4;
const RETRY_INTERVAL: u64 = 1_024;
/// The collector takes at least this many of its bags a step.
const BAGS_PER_STEP: usize = 4;
/// So many batches are recycled as they are, which saves allocating them again. More are packed,
/// since a burst of threads leaves one each.
const UNPACKED_BATCHES: usize = if TINY { 1 } else { 8 };
/// So much freed at once is worth returning to the system.
const WORTH_RELEASING: usize = 1 << 20;

/// One thread's turn at collecting, during which it is not pinned but for single steps.
struct Collector<'a, K, V, L: Local> {
    store: &'a Shared<K, V, L>,
    record: &'a Record<L>,
    panic: FirstPanic,
}

impl<K, V, L: Local> Shared<K, V, L> {
    /// # Safety
    ///
    /// `record` is the calling thread's, in a borrowed store of this type. It may be gone afterwards.
    #[cold]
    pub(super) unsafe fn do_duties(record: NonNull<Record<L>>) {
        // SAFETY: as the caller promises.
        unsafe {
            Self::collect(record, |it| {
                if !it.puts_off_retry() {
                    it.do_duties(it.record.participant.duties.take())
                }
            })
        };
    }

    /// Runs `job`, unless the thread is pinned or is collecting already.
    ///
    /// # Safety
    ///
    /// As for `do_duties`.
    unsafe fn collect(this: NonNull<Record<L>>, job: impl FnOnce(&mut Collector<'_, K, V, L>)) {
        // SAFETY: as the caller promises. It does not leave while `collecting` is set.
        let (record, store) = unsafe { (this.as_ref(), this.as_ref().store.cast().as_ref()) };
        // SAFETY: this thread is the owner.
        if unsafe { record.participant.handle() }.is_pinned() {
            return;
        }
        let Some(collecting) = record.collecting.enter() else {
            return;
        };
        let panic = FirstPanic::default();
        let mut collector = Collector {
            store,
            record,
            panic,
        };
        // A second panic would abort the process, and the duties can wait.
        if !std::thread::panicking() {
            job(&mut collector);
        }
        let panic = collector.panic;
        drop(collecting);
        if record.participant.duties.has(Duty::Leave) {
            // SAFETY: as the caller promises.
            unsafe { Record::leave_now(this) };
        }
        panic.resume();
    }
}

impl<K, V, L: Local> Store<K, V, L> {
    /// Runs `job` now if the thread is not pinned. Otherwise it flushes once it no longer is.
    fn collect_now(&self, job: impl FnOnce(&mut Collector<'_, K, V, L>)) {
        let Some(guard) = self.pin_if_used() else {
            return;
        };
        guard.flush_soon();
        // SAFETY: the record is this thread's, and the guard has ended without its duties.
        unsafe { Shared::collect(guard.into_record(), job) };
    }

    /// Drops every removed key and value that no pin protects.
    pub(crate) fn reclaim(&self) {
        self.collect_now(|collector| collector.flush(EXPLICIT_PATIENCE));
    }

    /// The same, and then gives back each slab that holds no entry. `bytes_before` is what the
    /// store took before the caller began to shrink it.
    pub(crate) fn trim(&self, bytes_before: usize) {
        self.collect_now(|collector| {
            let (store, own) = (collector.store, &collector.record.nodes);
            let (pool, threads) = (&store.index.pool, &*store.threads);
            collector.pinned(|pin| {
                (threads.registry(pin).records.iter())
                    .for_each(|it| pool.adopt(pin, own, &it.nodes));
            });
            collector.flush(EXPLICIT_PATIENCE);
            // Without memory for a new table, the slabs stay until the next time.
            let _ = collector.pinned(|pin| pool.trim(pin, own));
            collector.flush(EXPLICIT_PATIENCE);
            let bytes = collector.pinned(|pin| store.bytes(pin));
            if bytes_before > bytes + WORTH_RELEASING {
                release_freed_pages(bytes_before - bytes);
            }
        });
    }
}

impl<K, V, L: Local> Guard<K, V, L> {
    /// Has every removed entry dropped when the thread's outermost guard ends.
    pub(crate) fn flush_soon(&self) {
        self.record().participant.duties.raise(Duty::Flush);
    }
}

impl<K, V, L: Local> Collector<'_, K, V, L> {
    fn epoch(&self) -> crossbeam_epoch::Guard {
        // SAFETY: this thread is the owner, and does not leave while it is collecting.
        unsafe { self.record.participant.handle() }.pin()
    }

    fn pinned<T>(&self, job: impl FnOnce(Pin<'_>) -> T) -> T {
        self.with_epoch(|pin, _| job(pin))
    }

    fn with_epoch<T>(&self, job: impl FnOnce(Pin<'_>, &crossbeam_epoch::Guard) -> T) -> T {
        let epoch = self.epoch();
        // SAFETY: the guard is this participant's, and the store holds the `Grace`.
        job(
            unsafe { Pin::new(&self.record.participant, &epoch) },
            &epoch,
        )
    }

    /// Keeps readers from doing nothing but retry for as long as one of them is stalled.
    fn puts_off_retry(&self) -> bool {
        let Record {
            participant,
            retries,
            waited_for,
            ..
        } = self.record;
        if !participant.duties.is_only(Duty::Retry)
            || waited_for.get() <= self.store.threads.grace.ended()
        {
            return false;
        }
        retries.add(1);
        retries.get() > EAGER_RETRIES && !retries.get().is_multiple_of(RETRY_INTERVAL)
    }

    fn do_duties(&mut self, duties: Duties) {
        let (pool, threads) = (&self.store.index.pool, &*self.store.threads);
        let (own, recycled_at) = (&self.record.nodes, &self.record.recycled_at);
        let is_over = |unsealed: usize| {
            needs_drop::<(K, V)>()
                && (pool.sealed_len() + unsealed) as u64 > threads.allowance.get()
        };
        let is_due = own.retired.total() - recycled_at.get() >= ROUND;
        let is_routine = duties.is_only(Duty::Nodes);
        let must_flush = self.pinned(|pin| {
            if duties.has(Duty::Threads) {
                threads.prune(pin, pool, own);
            }
            if !is_routine {
                self.renew_directory(pin);
            }
            if needs_drop::<(K, V)>() && (is_due || !is_routine || is_over(own.retired.len())) {
                self.review(pin);
            } else if own.retired.len() as u64 >= own.quota.get() {
                pool.seal(pin, own, &own.retired);
            }
            duties.has(Duty::Flush) || duties.has(Duty::Retry) || is_over(0)
        });
        if must_flush {
            self.seal_all();
        }
        if must_flush || (!is_routine && threads.is_worth_a_period()) {
            self.await_or_hand_on(PATIENCE, duties.is_only(Duty::Retry));
        } else if is_due || own.has_empty_batches() {
            self.with_epoch(|pin, epoch| pin.advance(pin.grace().stamp(), epoch));
        } else {
            return;
        }
        // A thread that has gone idle may have left more than it would ever be asked for.
        let has_backlog = pool.sealed_len() as u64 > BACKLOG;
        self.recycle(must_flush || (is_due && has_backlog));
    }

    /// Takes a share in the current directory. The first thread to see a new one tells the others.
    fn renew_directory(&self, pin: Pin<'_>) {
        // SAFETY: the record is this thread's.
        if unsafe { self.record.directory.renew(&self.store.index, pin) } {
            self.store.threads.ask_all(pin, Duty::Directory);
        }
    }

    /// Sees a period through, or else leaves that to whoever is in the way.
    fn await_or_hand_on(&self, patience: usize, is_retry: bool) {
        let (threads, record) = (&*self.store.threads, self.record);
        let mut has_ended = self.await_period(patience);
        if !has_ended && !is_retry {
            self.pinned(|pin| threads.ask_all(pin, Duty::Retry));
            // The reader may have left before it was asked.
            has_ended = self.await_period(PATIENCE);
        }
        let next = threads.grace.ended() + 1;
        if !has_ended && record.waited_for.get() != next {
            // This thread may be the one that the others gave up on. It says so once a period.
            self.pinned(|pin| {
                (threads.registry(pin).records.iter()).for_each(|it| it.retries.set(0))
            });
            record.waited_for.set(next);
        }
        // This thread may be the next one in the way, and nobody would ask it again.
        if !has_ended && needs_drop::<(K, V)>() && self.store.index.pool.sealed_len() > 0 {
            record.participant.duties.raise(Duty::Retry);
        }
    }

    /// Shares out the budget afresh, and seals the nodes of the threads that are at their quota.
    fn review(&self, pin: Pin<'_>) {
        let (pool, threads) = (&self.store.index.pool, &*self.store.threads);
        let budget = 16 + threads.permits_in_use(pin) / 8;
        let records = &threads.registry(pin).records;
        let quota = (1 + budget / 2 / records.len()).min(BATCH);
        // Less than half, since the length may fall by both shares before the next review.
        threads.allowance.set(budget as u64 * 3 / 8);
        for lists in records.iter().map(|record| &record.nodes) {
            if lists.quota.get() != quota as u64 {
                lists.quota.set(quota as u64);
            }
            if lists.retired.len() >= quota {
                pool.seal(pin, &self.record.nodes, &lists.retired);
            }
        }
    }

    fn seal_all(&self) {
        let (pool, threads) = (&self.store.index.pool, &*self.store.threads);
        self.pinned(|pin| {
            for record in &threads.registry(pin).records {
                pool.seal(pin, &self.record.nodes, &record.nodes.retired);
            }
        });
    }

    fn flush(&mut self, patience: usize) {
        let (pool, threads) = (&self.store.index.pool, &*self.store.threads);
        self.record.participant.duties.take();
        self.pinned(|pin| {
            threads.prune(pin, pool, &self.record.nodes);
            if needs_drop::<(K, V)>() {
                self.review(pin);
            }
        });
        self.seal_all();
        self.record.participant.duties.take();
        self.pinned(|pin| self.renew_directory(pin));
        self.await_or_hand_on(patience, false);
        self.recycle(true);
    }

    /// Takes steps until a period that begins now has ended. `false` if a reader is in the way.
    fn await_period(&self, patience: usize) -> bool {
        let threads = &*self.store.threads;
        let (grace, departures) = (&threads.grace, threads.departures.get());
        let (wanted, mut ended) = (grace.stamp(), grace.ended());
        // Only an explicit call works through any number of bags.
        let extra =
            (departures / BAGS_PER_STEP).min(if patience > PATIENCE { usize::MAX } else { 256 });
        let mut idle_steps = 0;
        while ended < wanted && idle_steps < patience + extra {
            // The epoch moves at most one step for each new pin.
            self.with_epoch(|pin, epoch| pin.advance(wanted, epoch));
            let before = std::mem::replace(&mut ended, grace.ended());
            idle_steps = if ended == before { idle_steps + 1 } else { 0 };
        }
        if ended >= wanted && departures > 0 {
            // Another thread may have answered for the same ones.
            threads.departures.sub_down_to_zero(departures);
        }
        ended >= wanted
    }

    /// Drops what has waited long enough: this thread's, or every thread's.
    fn recycle(&mut self, all: bool) {
        let (store, record) = (self.store, self.record);
        let (pool, threads) = (&store.index.pool, &*store.threads);
        record.recycled_at.set(record.nodes.retired.total());
        let (ended, ready) = (threads.grace.ended(), Stack::default());
        record.nodes.take_ready(ended, &ready, &record.nodes);
        if all {
            self.pinned(|pin| {
                (threads.registry(pin).records.iter())
                    .for_each(|it| it.nodes.take_ready(ended, &ready, &record.nodes));
            });
        }
        // Read after `ended`, which follows the retirement of any node that shares a key.
        let must_empty = needs_drop::<(K, V)>() || store.shares_keys.get() != 0;
        let (mut panic, mut holders) = (std::mem::take(&mut self.panic), Vec::new());
        let mut packer = Packer::default();
        for (number, batch) in ready.take_all().enumerate() {
            // One pin for all would hold back the next period for as long as this backlog takes.
            // With more threads than cores, the next backlog would then be larger still.
            let _epoch = must_empty.then(|| self.epoch());
            let empty = must_empty.then_some(|id| {
                // SAFETY: it was retired once and has had its grace period, this thread alone took
                // its batch, and it is pinned.
                let (key, value, freed) = unsafe { store.empty(id) };
                panic.drop_each(key, value);
                freed
            });
            let batch = pool.recycle(batch, empty, &mut holders);
            if number < UNPACKED_BATCHES {
                pool.offer(batch);
            } else if let Some(done) = packer.add(batch) {
                pool.offer(done);
            }
        }
        if let Some(last) = packer.finish() {
            pool.offer(last);
        }
        pool.recycle_holders(&holders);
        self.panic = panic;
        threads.grace.drop_garbage();
    }
}
