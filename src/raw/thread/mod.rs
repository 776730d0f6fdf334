//! The one record that a store keeps for each thread that is using it.
//!
//! A thread finds its record in a [table](own) of its own, and others find it in the store's
//! roster. A thread that exits gives up its epoch handle and marks the record. Others take
//! over what is in such records, before they are an eighth of all.

mod account;
mod own;
mod permits;

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

#[cfg(crossbeam_loom)]
pub use own::leave_all;
pub(crate) use permits::{Credit, Permit, PinnedPermits};
use permits::{Permits, Purse};

use super::collect::{Backlog, Turns};
use super::epoch::{Grace, Participant, Pin, Roster};
use super::exits::ExitQueue;
use super::index::DirectoryShare;
use super::pool::{NodeLists, PinnedPool};
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::{AtomicBool, Counter};

/// What the layer above keeps for each thread.
pub(crate) trait Local: Send + Sync + 'static {
    /// Adds in whatever should outlast the thread of `other`.
    fn absorb(&self, other: &Self);

    /// What it owns on the heap.
    fn heap_bytes(&self) -> usize;
}

/// The header comes first, so that the thread's table need not know `L`.
#[repr(C)]
pub(super) struct Record<L> {
    header: own::RecordHead,
    /// The store's shared part. It dangles once the store is gone.
    pub(super) store: NonNull<()>,
    pub(super) participant: Participant,
    pub(super) nodes: NodeLists,
    pub(super) purse: Purse,
    pub(super) directory: DirectoryShare,
    pub(super) local: L,
    pub(super) exits: ExitQueue,
    pub(super) turns: Turns,
    /// Whether the thread is exiting, and gives up the record as its outermost guard ends.
    pub(super) must_leave: Cell<bool>,
    has_left: AtomicBool,
    /// It also keeps any other store from having this one's serial number.
    threads: Weak<Threads<L>>,
}

// SAFETY: other threads use only its atomics and `local`, until the owner has left or the store is gone.
unsafe impl<L: Send + Sync> Sync for Record<L> {}
// SAFETY: another thread only drops it, when no guard is left in `exits`.
unsafe impl<L: Send + Sync> Send for Record<L> {}

impl<L: Local> Record<L> {
    /// The calling thread's record in the store with this serial number, which may be missed now
    /// and then. It lasts until the thread leaves, which it does not while it is pinned.
    #[inline]
    pub(super) fn current(serial: u64) -> Option<NonNull<Self>> {
        own::find(serial).map(NonNull::cast)
    }

    /// The same, but never missed.
    pub(super) fn find(serial: u64) -> Option<NonNull<Self>> {
        own::tidy_and_find(serial).map(NonNull::cast)
    }

    /// Gives up the calling thread's record, or if it is pinned, has it do so afterwards.
    ///
    /// # Safety
    ///
    /// `header` is that of a record that this thread has joined with and has not left. The record
    /// may be gone afterwards.
    unsafe fn leave(header: *const own::RecordHead) {
        // SAFETY: as the caller promises.
        let record = unsafe { &*header.cast::<Self>() };
        let participant = &record.participant;
        // Unless the store is gone, this keeps its drop away from the handle.
        let threads = record.threads.upgrade();
        // SAFETY: this thread is the owner, and has not left.
        if threads.is_some() && unsafe { participant.handle() }.is_pinned() {
            record.must_leave.set(true);
            return participant.look_soon();
        }
        // First, since what follows calls the allocator, which may use the store.
        // SAFETY: as the caller promises.
        unsafe { own::remove(header, threads.is_none()) };
        if let Some(threads) = threads {
            // SAFETY: the record can no longer be found, so nobody pins with it.
            let handle = unsafe { participant.take_handle() };
            // Before the record can be pruned, and its number go to another thread.
            record.purse.account.end();
            record.nodes.retired.end();
            // Release: pairs with `prune`.
            record.has_left.store(true, Release);
            drop(handle);
            threads.departures.add(1);
            threads.grace.alert();
        }
        // SAFETY: this is the count that `join` leaked.
        drop(unsafe { Arc::from_raw(header.cast::<Self>()) });
    }

    /// [`Self::leave`], in the copy of this crate that made the record.
    ///
    /// # Safety
    ///
    /// As for that.
    pub(super) unsafe fn leave_now(record: NonNull<Self>) {
        // SAFETY: as the caller promises.
        unsafe { (record.as_ref().header.leave)(record.as_ptr().cast()) };
    }
}

/// What a store's threads share. An exiting thread may keep it for a moment after the store.
pub(super) struct Threads<L> {
    records: Roster<Record<L>, Arc<L>>,
    permits: Permits,
    pub(super) grace: Grace,
    pub(super) backlog: Backlog,
    /// Threads that have left since another last looked.
    pub(super) departures: Counter,
    new_local: fn() -> L,
}

impl<L: Local> Threads<L> {
    pub(super) fn new(capacity: Option<usize>, new_local: fn() -> L) -> Arc<Self> {
        Arc::new(Self {
            records: Roster::default(),
            permits: Permits::new(capacity),
            grace: Grace::default(),
            backlog: Backlog::new(),
            departures: Counter::default(),
            new_local,
        })
    }

    /// Differs from that of every other store that any thread has a record in. It comes from an
    /// address, since a dynamic library may have its own copy of this crate, and so of any counter.
    pub(super) fn serial(self: &Arc<Self>) -> u64 {
        own::serial_of(Arc::as_ptr(self).addr())
    }

    /// The records in the order of their threads' numbers, and the sum of those that have been pruned.
    pub(super) fn records<'g>(&'g self, pin: Pin<'g>) -> (&'g [Arc<Record<L>>], Option<&'g L>) {
        let (records, departed) = self.records.read(pin);
        (records, departed.map(|sum| &**sum))
    }

    /// The calling thread's record, which is new unless it has one, and lasts until it leaves.
    pub(super) fn join(self: &Arc<Self>, store: NonNull<()>) -> NonNull<Record<L>> {
        if let Some(record) = Record::find(self.serial()) {
            return record;
        }
        let is_store_gone = |header: *const own::RecordHead| {
            // SAFETY: the table gives the header of a record that it holds.
            let record = unsafe { &*header.cast::<Record<L>>() };
            record.threads.strong_count() == 0
        };
        let record = Arc::new(Record {
            header: own::RecordHead::new(self.serial(), Record::<L>::leave, is_store_gone),
            store,
            participant: Participant::new(&self.grace),
            nodes: NodeLists::default(),
            purse: Purse::new(&self.permits),
            directory: DirectoryShare::default(),
            local: (self.new_local)(),
            exits: ExitQueue::default(),
            turns: Turns::default(),
            must_leave: Cell::new(false),
            has_left: AtomicBool::new(false),
            threads: Arc::downgrade(self),
        });
        let participant = &record.participant;
        record.purse.participant.set(participant);
        // SAFETY: this thread owns the new record.
        let epoch = unsafe { participant.handle() }.pin();
        // SAFETY: `epoch` is this participant's, and `self` holds its `Grace`.
        let pin = unsafe { Pin::new(participant, &epoch) };
        self.records.add(pin, Arc::clone(&record), |others| {
            let position = first_gap(others);
            participant.number.set(position as u64 + 1);
            position
        });
        drop(epoch);
        let record = Arc::into_raw(record);
        // SAFETY: the count that was just leaked keeps the record until `leave`.
        unsafe {
            (*record).must_leave.set(!own::insert(record.cast()));
            NonNull::new_unchecked(record.cast_mut())
        }
    }

    /// Takes over the free nodes and the counts of the threads that have left.
    pub(super) fn prune(&self, pin: Pin<'_>, pool: PinnedPool<'_>) {
        // Acquire: pairs with `leave`.
        let has_left = |record: &Record<L>| record.has_left.load(Acquire);
        self.records.prune(pin, has_left, |departed, records| {
            let sum = (self.new_local)();
            departed.into_iter().for_each(|it| sum.absorb(it));
            for record in records {
                pool.adopt(&record.nodes);
                sum.absorb(&record.local);
            }
            Arc::new(sum)
        });
    }

    pub(super) fn bytes(&self, pin: Pin<'_>) -> usize {
        let (records, departed) = self.records(pin);
        let record = |it: &Arc<Record<L>>| it.local.heap_bytes() + it.participant.bytes();
        size_of::<Self>()
            + records.iter().map(record).sum::<usize>()
            + departed.map_or(0, |sum| size_of::<L>() + sum.heap_bytes())
            + (self.grace.bytes() + self.permits.bytes(pin) + self.records.bytes(pin))
    }
}

/// Where the least number that no record has belongs. Numbers start at 1, as zero stands for no thread.
fn first_gap<L>(records: &[Arc<Record<L>>]) -> usize {
    let (mut low, mut high) = (0, records.len());
    while low < high {
        let middle = low.midpoint(high);
        match records[middle].participant.number.get() == middle as u64 + 1 {
            true => low = middle + 1,
            false => high = middle,
        }
    }
    low
}

impl<L> Drop for Threads<L> {
    /// Ends the handles of the threads that live on, and has those threads give up their records.
    fn drop(&mut self) {
        // SAFETY: nobody else can reach the roster. The store is gone, so no guard of it is used
        // again, and a thread that leaves touches its handle only while it keeps `self` alive.
        unsafe {
            for record in self.records.members_at_rest() {
                record.directory.clear();
                if record.participant.take_handle().is_some() {
                    record.header.report_store_gone();
                }
            }
        }
    }
}
