//! When a removed entry is dropped, and by whom.
//!
//! **A thread that finds more waiting than the budget allows *collects*, as its outermost guard
//! ends: it seals every thread's retired nodes, sees a grace period through, and drops them all.**
//!
//! If a reader is in the way, the thread alerts the others and goes on. Until that period has ended,
//! nobody collects again: a thread only tries to end it, ever more rarely, so the reader finishes the
//! job as it leaves. Once much has piled up, a thread yields before each try. The reader may be
//! waiting for a core, and this thread, being unpinned, is in nobody's way meanwhile.

use std::cell::Cell;
use std::ptr::NonNull;

use super::epoch::{Grace, Stamp};
use super::guard::PinnedRecord;
use super::pool::Pool;
use super::store::{Store, Untyped};
use super::thread::{Local, Record};
use crate::sync::{Counter, TINY, Tally};
use crate::unwind::FirstPanic;

/// Steps after which a reader is taken to be in the way. A grace period needs two. An explicit call
/// also allows for operations that were about to finish.
const PATIENCE: usize = 3;
const EXPLICIT_PATIENCE: usize = if TINY { 3 } else { 16 };
/// However large the budget, so many batches and one for each writer are worth a collection.
const ROUND: u64 = if TINY { 0 } else { 2 };
/// So many nodes beyond the allowance are a pile.
const PILE: u64 = 512;
/// Pruning reads every record, so it waits until one in so many is of a thread that has left.
const PRUNED_SHARE: usize = 8;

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
    /// The threads that have left since the records were last pruned.
    unpruned: Counter,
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
    blocked: Cell<u64>,
    /// How often it has found that, and at which look it next tries to end the period.
    looks: Cell<u64>,
    next_try: Cell<u64>,
    /// What the backlog's count was at its last look.
    newcomers: Cell<usize>,
}

/// One thread's turn, during which it is not pinned but for single steps.
struct Turn<'a, L> {
    store: &'a Untyped<L>,
    pool: &'a Pool,
    grace: &'a Grace,
    backlog: &'a Backlog,
    record: &'a Record<L>,
    panic: Cell<FirstPanic>,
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

/// Does the one duty that a later guard may never come to do.
///
/// # Safety
///
/// As for `attend`.
#[inline]
pub(super) unsafe fn leave_if_exiting<L: Local>(record: NonNull<Record<L>>) {
    // SAFETY: as the caller promises.
    unsafe {
        if record.as_ref().must_leave.get() {
            take_turn(record, |_| ());
        }
    }
}

/// Runs `job`, unless the thread is pinned or is collecting already.
///
/// # Safety
///
/// As for `attend`.
unsafe fn take_turn<'a, L: Local>(this: NonNull<Record<L>>, job: fn(&Turn<'a, L>)) {
    // SAFETY: as the caller promises. It does not leave while it is collecting.
    let record = unsafe { this.as_ref() };
    // SAFETY: the same.
    let store: &Untyped<L> = unsafe { record.store.cast().as_ref() };
    // SAFETY: this thread is the owner.
    if unsafe { record.participant.handle() }.is_pinned() {
        return;
    }
    let Some(collecting) = record.turns.is_collecting.enter() else {
        return;
    };
    let turn = Turn {
        store,
        pool: &store.index.pool,
        grace: &store.threads.grace,
        backlog: &store.threads.backlog,
        record,
        panic: Cell::default(),
    };
    // A second panic would abort the process, and the job can wait.
    if !std::thread::panicking() {
        job(&turn);
    }
    let panic = turn.panic.into_inner();
    drop(collecting);
    if record.must_leave.get() {
        // SAFETY: as the caller promises.
        unsafe { Record::leave_now(this) };
    }
    panic.resume();
}

impl<K, V, L: Local> Store<K, V, L> {
    /// Runs `job` now if the thread is not pinned. Otherwise it collects once it no longer is.
    fn collect_now<'a>(&'a self, job: fn(&Turn<'a, L>)) {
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

impl<L: Local> Turn<'_, L> {
    fn attend(&self) {
        let (backlog, own) = (self.backlog, &self.record.nodes);
        let (awaited, is_overdue) = (backlog.awaited.get(), backlog.is_overdue.get() > 0);
        let should_try = awaited <= self.grace.ended() || self.back_off(awaited);
        if is_overdue && !should_try {
            return self.record.participant.look_soon();
        }
        let is_due = self.pinned(|guard, _| {
            let (was_asked, excess) = (self.catch_up(guard), own.retired.excess());
            let threads = self.store.threads.records(guard.pin()).0.len();
            let is_over = (self.pool.sealed_len() + excess) as u64 > backlog.allowance.get();
            let is_due = was_asked || is_overdue || is_over || self.grace.has_much_garbage(threads);
            if !is_due && excess > 0 {
                guard.pool().seal_own();
            }
            is_due
        });
        let is_worthwhile = self.pool.sealed_batches() as u64 > ROUND + backlog.writers.get();
        if (is_due || is_worthwhile)
            && ((should_try && self.await_period(awaited, PATIENCE))
                || (is_due && self.hand_on(awaited)))
        {
            self.collect(is_due, PATIENCE);
        }
    }

    /// If it `is_due`, a reader that is in the way takes it over. Says whether none was.
    fn collect(&self, is_due: bool, patience: usize) -> bool {
        let (store, pool, backlog) = (self.store, self.pool, self.backlog);
        backlog.is_overdue.set(0);
        // First, so that this period frees the batches that they empty.
        (0..pool.bales_due()).for_each(|_| self.pinned(|guard, _| guard.pool().bale()));
        self.pinned(|guard, _| {
            guard.permits().close_idle_accounts();
            let writers = guard.pool().seal_all();
            let allowance = guard.pool().share(budget(guard.permits().rough_len()));
            backlog.writers.set(writers as u64);
            backlog.allowance.set(allowance as u64);
        });
        let wanted = self.grace.stamp();
        backlog.awaited.set(wanted);
        let has_ended = self.await_period(wanted, patience) || (is_due && self.hand_on(wanted));
        if has_ended {
            // Each step that worked through some has left one more.
            backlog.bags.set(backlog.bags.get() / 4);
        }
        let mut panic = self.panic.take();
        pool.recycle(self.grace.ended(), |batch, holders| {
            // One pin for all would hold back the next period for as long as this backlog takes.
            // SAFETY: the batch has had its grace period, and this thread alone took it.
            self.pinned(|_, _| unsafe { (store.empty_batch)(store, batch, holders, &mut panic) });
        });
        self.panic.set(panic);
        self.grace.drop_garbage();
        has_ended
    }

    /// Takes steps until period `wanted` has ended. `false` if a reader is in the way.
    fn await_period(&self, wanted: Stamp, patience: usize) -> bool {
        // The collector takes several bags a step. Only an explicit call works through any number.
        let most = if patience > PATIENCE { usize::MAX } else { 256 };
        let patience = patience + most.min(self.backlog.bags.get() as usize / 4);
        let (mut ended, mut idle_steps) = (self.grace.ended(), 0);
        while ended < wanted && idle_steps < patience {
            // The epoch moves at most one step for each new pin.
            self.pinned(|guard, epoch| guard.pin().advance(wanted, epoch));
            let before = std::mem::replace(&mut ended, self.grace.ended());
            idle_steps = if ended == before { idle_steps + 1 } else { 0 };
        }
        ended >= wanted
    }

    /// Leaves a collection to whoever is in the way of `period`. Says whether that has ended after all.
    fn hand_on(&self, period: Stamp) -> bool {
        // This thread may be the next one in the way, and nobody would alert it again.
        self.record.participant.look_soon();
        if self.backlog.is_overdue.get() > 0 {
            return false;
        }
        self.backlog.is_overdue.set(1);
        self.grace.alert();
        // The reader may have left before the alert.
        self.await_period(period, PATIENCE)
    }

    /// Counts a look at a `period` that is blocked, and says whether to try to end it this time.
    fn back_off(&self, period: Stamp) -> bool {
        let (backlog, turns) = (self.backlog, &self.record.turns);
        let is_pile = self.pool.sealed_len() as u64 > backlog.allowance.get() + PILE;
        let blocked = 2 * period + u64::from(is_pile);
        if turns.blocked.replace(blocked) != blocked {
            turns.looks.set(0);
            turns.next_try.set(0);
            backlog.newcomers.add(1);
        }
        let looks = turns.looks.replace(turns.looks.get() + 1);
        let newcomers = backlog.newcomers.get();
        // A thread's first look may follow a long pin. Those that began meanwhile can then be in the
        // way of the period's second step, and no later ones can.
        let is_news = turns.newcomers.replace(newcomers) != newcomers;
        if looks < turns.next_try.get() {
            return is_news;
        }
        // Behind a `Ref` that is really held, a lone writer loses its core to other work with each
        // yield, so its intervals double. Among many, the core mostly goes to another writer.
        let interval = 1 + looks / backlog.writers.get().clamp(1, 16);
        turns.next_try.set(looks + interval);
        if is_pile {
            std::thread::yield_now();
        }
        true
    }

    /// Catches up with the directory and with the threads that have left. Says whether that, or the
    /// thread itself, calls for a collection.
    fn catch_up(&self, guard: &PinnedRecord<L>) -> bool {
        let (was_asked, threads) = (guard.pin().attend(), &self.store.threads);
        // SAFETY: the record is this thread's.
        if unsafe { self.record.directory.renew(guard.index()) } {
            self.grace.alert();
        }
        let departures = threads.departures.take();
        if departures > 0 {
            self.backlog.bags.add(departures as u64);
            self.backlog.unpruned.add(departures);
            if PRUNED_SHARE * self.backlog.unpruned.get() >= threads.records(guard.pin()).0.len() {
                self.prune(guard);
            }
            // Now, since a reader may put off the collection while each newcomer copies the rosters.
            guard.permits().close_idle_accounts();
            guard.pool().seal_all();
        }
        was_asked || departures > 0
    }

    fn prune(&self, guard: &PinnedRecord<L>) {
        self.backlog.unpruned.take();
        self.store.threads.prune(guard.pin(), guard.pool());
    }

    /// Collects, and again for as long as destructors remove other entries. A chain of those is no
    /// longer than the store, and one that feeds itself must not go on for ever.
    fn reclaim(&self) {
        let len = self.pinned(|guard, _| {
            self.catch_up(guard);
            self.prune(guard);
            guard.permits().rough_len()
        });
        let retired = &self.record.nodes.retired;
        for _ in 0..=len {
            let before = retired.total();
            if !self.collect(true, EXPLICIT_PATIENCE) || retired.total() == before {
                return;
            }
        }
    }

    fn trim(&self) {
        self.pinned(|guard, _| {
            let (records, _) = self.store.threads.records(guard.pin());
            records.iter().for_each(|it| guard.pool().adopt(&it.nodes));
        });
        self.reclaim();
        // Without memory for a new table, the slabs stay until the next time.
        let _ = self.pinned(|guard, _| guard.pool().trim());
        self.reclaim();
    }

    /// The pin ends without its duties.
    fn pinned<T>(&self, job: impl FnOnce(&PinnedRecord<L>, &crossbeam_epoch::Guard) -> T) -> T {
        // SAFETY: this thread is the owner, and does not leave while it is collecting.
        let epoch = unsafe { self.record.participant.handle() }.pin();
        // SAFETY: it has its record's layout, and is borrowed only during the pin.
        let guard = unsafe { NonNull::from(self.record).cast().as_ref() };
        job(guard, &epoch)
    }
}
