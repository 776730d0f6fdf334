//! When a removed entry is dropped, and by whom.
//!
//! **A thread that finds more waiting than the budget allows *collects*, as its outermost guard
//! ends: it seals every thread's retired nodes, sees a grace period through, and drops them all.**
//!
//! If a reader is in the way, the thread alerts the others and goes on. Until that period has ended,
//! nobody collects again: a thread only tries to end it, ever more rarely, so the reader finishes the
//! job as it leaves. Once much has piled up, a thread also yields a few times before it goes on. The
//! reader may be waiting for a core, and this thread, being unpinned, is in nobody's way meanwhile.

use std::ptr::NonNull;

use super::epoch::{Pin, Stamp};
use super::guard::Guard;
use super::pool::{BATCH, OWN_SHARE};
use super::store::{Store, Untyped};
use super::thread::{Local, Record};
use crate::sync::{Counter, TINY, Tally};
use crate::unwind::FirstPanic;

/// Steps after which a reader is taken to be in the way. A grace period needs two. An explicit call
/// also allows for operations that were about to finish.
const PATIENCE: usize = 3;
const EXPLICIT_PATIENCE: usize = if TINY { 3 } else { 16 };
/// However large the budget, so many batches and one for each writer are worth a collection.
const ROUND: usize = if TINY { 0 } else { 2 };
/// So many nodes beyond the allowance are a pile.
const PILE: u64 = 512;

/// How many removed entries may wait, beside the threads' own shares. That is 16 and an eighth of
/// the length that is left after so many removals.
fn budget(len: usize) -> usize {
    13 + len / 9
}

/// Where a store's collections have got to. It only steers them, so it orders nothing.
#[derive(Default)]
pub(super) struct Backlog {
    /// What the rings' quotas leave of the budget for sealed nodes.
    allowance: Tally,
    /// How many threads had rings at the last collection.
    writers: Tally,
    /// The period that the last collection needs.
    awaited: Tally,
    /// 1 if a collection is owed as soon as that has ended.
    is_overdue: Tally,
    /// How often a thread has looked at a blocked period for the first time.
    newcomers: Counter,
    /// About how many bags the collector has from threads that left, and must work through first.
    bags: Tally,
}

impl Backlog {
    pub(super) fn new() -> Self {
        let backlog = Self::default();
        backlog.allowance.set(budget(0) as u64);
        backlog
    }
}

/// One thread's part in collecting.
#[derive(Default)]
pub(super) struct Turns {
    is_collecting: Tally,
    /// Twice the period that it last found blocked, plus one if there was a pile.
    blocked: Tally,
    /// How often it has found that, and at which look it next tries to end the period.
    looks: Tally,
    next_try: Tally,
    /// What the backlog's count was at its last look.
    newcomers: Tally,
}

/// One thread's turn, during which it is not pinned but for single steps.
struct Turn<'a, L> {
    store: &'a Untyped<L>,
    record: &'a Record<L>,
    panic: FirstPanic,
}

/// Does what a thread owes the store as its guard ends.
///
/// # Safety
///
/// `record` is the calling thread's, in a borrowed store. It may be gone afterwards.
#[cold]
#[inline(never)]
pub(super) unsafe fn attend<L: Local>(record: NonNull<Record<L>>) {
    // SAFETY: as the caller promises.
    unsafe { take_turn(record, Turn::attend) };
}

/// Runs `job`, unless the thread is pinned or is collecting already.
///
/// # Safety
///
/// As for `attend`.
unsafe fn take_turn<'a, L: Local>(this: NonNull<Record<L>>, job: fn(&mut Turn<'a, L>)) {
    // SAFETY: as the caller promises. It does not leave while it is collecting.
    let (record, store) = unsafe { (this.as_ref(), this.as_ref().store.cast().as_ref()) };
    // SAFETY: this thread is the owner.
    if unsafe { record.participant.handle() }.is_pinned() {
        return;
    }
    let Some(collecting) = record.turns.is_collecting.enter() else {
        return;
    };
    let panic = FirstPanic::default();
    let mut turn = Turn {
        store,
        record,
        panic,
    };
    // A second panic would abort the process, and the duties can wait.
    if !std::thread::panicking() {
        job(&mut turn);
    }
    let panic = turn.panic;
    drop(collecting);
    if record.must_leave.get() {
        // SAFETY: as the caller promises.
        unsafe { Record::leave_now(this) };
    }
    panic.resume();
}

impl<K, V, L: Local> Store<K, V, L> {
    /// Runs `job` now if the thread is not pinned. Otherwise it collects once it no longer is.
    fn collect_now<'a>(&'a self, job: fn(&mut Turn<'a, L>)) {
        if let Some(guard) = self.pin_if_used() {
            guard.flush_soon();
            // SAFETY: the record is this thread's, and the guard has ended without its duties.
            unsafe { take_turn(guard.into_record(), job) };
        }
    }

    /// Drops every removed key and value that no pin protects.
    pub(crate) fn reclaim(&self) {
        self.collect_now(Turn::reclaim);
    }

    /// The same, and then gives back each slab that holds no entry.
    pub(crate) fn trim(&self) {
        self.collect_now(Turn::trim);
    }
}

impl<K, V, L: Local> Guard<K, V, L> {
    /// Has every removed entry dropped when the thread's outermost guard ends.
    #[inline]
    pub(crate) fn flush_soon(&self) {
        self.record().participant.duties.collect();
    }
}

impl<L: Local> Turn<'_, L> {
    fn pinned<T>(&self, job: impl FnOnce(Pin<'_>, &crossbeam_epoch::Guard) -> T) -> T {
        // SAFETY: this thread is the owner, and does not leave while it is collecting.
        let epoch = unsafe { self.record.participant.handle() }.pin();
        // SAFETY: the guard is this participant's, and the store holds the `Grace`.
        job(
            unsafe { Pin::new(&self.record.participant, &epoch) },
            &epoch,
        )
    }

    fn attend(&mut self) {
        let (pool, threads) = (&self.store.index.pool, &*self.store.threads);
        let (backlog, own) = (&threads.backlog, &self.record.nodes);
        let (awaited, is_overdue) = (backlog.awaited.get(), backlog.is_overdue.get() > 0);
        let should_try = awaited <= threads.grace.ended() || self.back_off(awaited);
        if is_overdue && !should_try {
            return self.record.participant.duties.look();
        }
        let (is_due, is_worthwhile) = self.pinned(|pin, _| {
            let (was_asked, excess) = (self.take_duties(pin), own.retired.excess());
            let is_due = was_asked || is_overdue || self.is_over_budget(pin, excess);
            if !is_due && excess > 0 {
                pool.seal_own(pin, own);
            }
            (is_due, pool.sealed().0 > ROUND + pool.writers(pin))
        });
        if (is_due || is_worthwhile)
            && ((should_try && self.await_period(awaited, PATIENCE))
                || (is_due && self.hand_on(awaited)))
        {
            self.collect(is_due, PATIENCE);
        }
    }

    /// Counts a look at a `period` that is blocked, and says whether to try to end it this time.
    fn back_off(&self, period: Stamp) -> bool {
        let (backlog, turns) = (&self.store.threads.backlog, &self.record.turns);
        let is_pile = self.store.index.pool.sealed().1 as u64 > backlog.allowance.get() + PILE;
        let blocked = 2 * period + u64::from(is_pile);
        if turns.blocked.replace(blocked) != blocked {
            turns.looks.set(0);
            turns.next_try.set(0);
            backlog.newcomers.add(1);
        }
        // A thread's first look may follow a long pin. Those that began meanwhile can then be in the
        // way of the period's second step, and no later ones can.
        let newcomers = backlog.newcomers.get() as u64;
        let is_news = turns.newcomers.replace(newcomers) != newcomers;
        let looks = turns.looks.replace(turns.looks.get() + 1);
        if looks < turns.next_try.get() {
            return is_news;
        }
        // Behind a `Ref` that is really held, a lone writer loses its core to other work with each
        // yield, so its intervals double. Among many, the core mostly goes to another writer.
        turns
            .next_try
            .set(looks + 1 + looks / backlog.writers.get().clamp(1, 16));
        if is_pile {
            std::thread::yield_now();
        }
        true
    }

    /// Catches up with the directory and with the threads that have left. Says whether that, or the
    /// thread itself, calls for a collection.
    fn take_duties(&self, pin: Pin<'_>) -> bool {
        let (store, threads) = (self.store, &*self.store.threads);
        let was_asked = self.record.participant.duties.take(&threads.grace.alerts);
        // SAFETY: the record is this thread's.
        if unsafe { self.record.directory.renew(&store.index, pin) } {
            threads.grace.alerts.raise();
        }
        let departures = threads.departures.take();
        if departures > 0 {
            threads.backlog.bags.add(departures as u64);
            threads.prune(pin, &store.index.pool);
        }
        was_asked || departures > 0
    }

    fn is_over_budget(&self, pin: Pin<'_>, unsealed: usize) -> bool {
        let threads = &*self.store.threads;
        (self.store.index.pool.sealed().1 + unsealed) as u64 > threads.backlog.allowance.get()
            || threads
                .grace
                .has_much_garbage(threads.registry(pin).records.len())
    }

    /// If it `is_due`, a reader that is in the way takes it over. Says whether none was.
    fn collect(&mut self, is_due: bool, patience: usize) -> bool {
        let (store, threads) = (self.store, &*self.store.threads);
        let (pool, backlog) = (&store.index.pool, &threads.backlog);
        backlog.is_overdue.set(0);
        self.pinned(|pin, _| {
            threads.permits.close_idle_accounts(pin);
            self.share_budget(pin, pool.seal_all(pin, &self.record.nodes));
        });
        let wanted = threads.grace.stamp();
        backlog.awaited.set(wanted);
        let has_ended = self.await_period(wanted, patience) || (is_due && self.hand_on(wanted));
        if has_ended {
            // Each step that worked through some has left one more.
            backlog.bags.set(backlog.bags.get() / 4);
        }
        let mut panic = std::mem::take(&mut self.panic);
        pool.recycle(threads.grace.ended(), |batch, holders| {
            // One pin for all would hold back the next period for as long as this backlog takes.
            // SAFETY: the batch has had its grace period, and this thread alone took it.
            self.pinned(|_, _| unsafe { (store.empty_batch)(store, batch, holders, &mut panic) });
        });
        self.panic = panic;
        threads.grace.drop_garbage();
        has_ended
    }

    /// Gives the budget to the rings of so many `writers`, and what they cannot hold to the batches.
    fn share_budget(&self, pin: Pin<'_>, writers: usize) {
        let (pool, threads) = (&self.store.index.pool, &*self.store.threads);
        let cheap = if pool.is_costly() {
            0
        } else {
            4 * BATCH * (ROUND + writers)
        };
        let budget = cheap + budget(threads.permits.in_use(pin, &self.record.purse, || 0));
        let share = (budget / writers.max(1)).min(BATCH.saturating_sub(OWN_SHARE + 1));
        threads.backlog.writers.set(writers as u64);
        pool.set_quotas(pin, (OWN_SHARE + share + 1).min(BATCH));
        threads
            .backlog
            .allowance
            .set((budget - writers * share) as u64);
    }

    /// Leaves a collection to whoever is in the way of `period`. Says whether that has ended after all.
    fn hand_on(&self, period: Stamp) -> bool {
        let threads = &*self.store.threads;
        // This thread may be the next one in the way, and nobody would alert it again.
        self.record.participant.duties.look();
        threads.backlog.is_overdue.get() == 0 && {
            threads.backlog.is_overdue.set(1);
            threads.grace.alerts.raise();
            // The reader may have left before the alert.
            self.await_period(period, PATIENCE)
        }
    }

    /// Takes steps until period `wanted` has ended. `false` if a reader is in the way.
    fn await_period(&self, wanted: Stamp, patience: usize) -> bool {
        let (grace, bags) = (
            &self.store.threads.grace,
            self.store.threads.backlog.bags.get(),
        );
        // The collector takes several bags a step. Only an explicit call works through any number.
        let extra = (bags as usize / 4).min(if patience > PATIENCE { usize::MAX } else { 256 });
        let (mut ended, mut idle_steps) = (grace.ended(), 0);
        while ended < wanted && idle_steps < patience + extra {
            // The epoch moves at most one step for each new pin.
            self.pinned(|pin, epoch| pin.advance(wanted, epoch));
            let before = std::mem::replace(&mut ended, grace.ended());
            idle_steps = if ended == before { idle_steps + 1 } else { 0 };
        }
        ended >= wanted
    }

    /// Collects, and again for as long as destructors remove other entries. A chain of those is no
    /// longer than the store, and one that feeds itself must not go on for ever.
    fn reclaim(&mut self) {
        let (store, record) = (self.store, self.record);
        let len = self.pinned(|pin, _| {
            self.take_duties(pin);
            // The thread that took the count of departures may have stalled.
            store.threads.prune(pin, &store.index.pool);
            store.threads.permits.in_use(pin, &record.purse, || 0)
        });
        for _ in 0..=len {
            let retired = record.nodes.retired.total();
            if !self.collect(true, EXPLICIT_PATIENCE) || record.nodes.retired.total() == retired {
                return;
            }
        }
    }

    fn trim(&mut self) {
        let (pool, threads) = (&self.store.index.pool, &*self.store.threads);
        self.pinned(|pin, _| {
            (threads.registry(pin).records.iter()).for_each(|it| pool.adopt(pin, &it.nodes));
        });
        self.reclaim();
        // Without memory for a new table, the slabs stay until the next time.
        let _ = self.pinned(|pin, _| pool.trim(pin));
        self.reclaim();
    }
}
