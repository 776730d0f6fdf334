//! The one record that a store keeps for each thread that is using it.
//!
//! A thread finds its record in a [`directory`](own) of its own, and others find it in the store's
//! [`Registry`]. A thread that exits gives up its epoch handle and marks the record. The next one
//! to use the store takes over what is in it, so nothing is left of a thread that has gone.

mod own;
mod permits;

use std::ptr::{self, NonNull};
use std::sync::{Arc, Weak};

#[cfg(crossbeam_loom)]
pub use own::leave_all;
pub(super) use permits::Exhausted;
pub(super) use permits::{Account, Permits, Totals};

use super::epoch::{Duty, Grace, Participant, Pin, Swap};
use super::exits::ExitQueue;
use super::index::DirectoryShare;
use super::pool::{BATCH, NodeLists, Pool};
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::{AtomicBool, Counter, Tally};

/// What the layer above keeps for each thread.
pub(crate) trait Local: Send + Sync + 'static {
    /// Adds in whatever should outlast the thread of `other`.
    fn absorb(&self, other: &Self);

    /// What it owns on the heap.
    fn heap_bytes(&self) -> usize;
}

/// The link comes first, so that the thread's directory need not know `L`.
#[repr(C)]
pub(super) struct Record<L> {
    link: own::Link,
    /// The store's shared part. It dangles once the store is gone.
    pub(super) store: NonNull<()>,
    pub(super) participant: Participant,
    pub(super) account: Account,
    pub(super) nodes: NodeLists,
    pub(super) local: L,
    pub(super) exits: ExitQueue,
    pub(super) directory: DirectoryShare,
    pub(super) collecting: Tally,
    /// What `nodes.retired` had counted when the thread last recycled nodes.
    pub(super) recycled_at: Tally,
    /// The period that it last waited for in vain, and its retries since. Any thread resets those.
    pub(super) waited_for: Tally,
    pub(super) retries: Tally,
    has_left: AtomicBool,
    threads: Weak<Threads<L>>,
}

// SAFETY: `link`, `store`, `exits` and `directory` are used by one thread at a time, and the rest is `Sync`.
unsafe impl<L: Send + Sync> Sync for Record<L> {}
// SAFETY: another thread only drops it, when no guard is left in `exits`.
unsafe impl<L: Send + Sync> Send for Record<L> {}

impl<L: Local> Record<L> {
    /// The calling thread's record in the store with this serial number, if it has one. It lasts
    /// until the thread leaves, which it does not while it is pinned.
    #[inline]
    pub(super) fn current(serial: u64) -> Option<NonNull<Self>> {
        own::find(serial).map(NonNull::cast)
    }

    /// Gives up the calling thread's record, or if it is pinned, has it do so afterwards.
    ///
    /// # Safety
    ///
    /// `link` is that of a record that this thread has joined with and has not left. The record
    /// may be gone afterwards.
    pub(super) unsafe fn leave(link: *const own::Link, own: Option<&own::Directory>) {
        // SAFETY: as the caller promises.
        let record = unsafe { &*link.cast::<Self>() };
        let participant = &record.participant;
        // Unless the store is gone, this keeps its drop away from the handle.
        let threads = record.threads.upgrade();
        // SAFETY: this thread is the owner, and has not left.
        if threads.is_some() && unsafe { participant.handle() }.is_pinned() {
            return participant.duties.raise(Duty::Leave);
        }
        // First, since what follows calls the allocator, which may use the store.
        own.into_iter().for_each(|own| own.remove(link));
        if let Some(threads) = threads {
            // SAFETY: the record can no longer be found, so nobody pins with it.
            let handle = unsafe { participant.take_handle() }.expect("a thread leaves once");
            let epoch = handle.pin();
            threads.departures.add(1);
            // Release: pairs with `prune`.
            record.has_left.store(true, Release);
            // SAFETY: `epoch` is this participant's, and `threads` holds its `Grace`.
            threads.ask_all(unsafe { Pin::new(participant, &epoch) }, Duty::Threads);
        }
        // SAFETY: this is the count that `join` leaked.
        drop(unsafe { Arc::from_raw(link.cast::<Self>()) });
    }

    /// [`Self::leave`], from outside the thread's exit.
    ///
    /// # Safety
    ///
    /// As for that.
    pub(super) unsafe fn leave_now(record: NonNull<Self>) {
        // SAFETY: as the caller promises.
        own::with(|own| unsafe { Self::leave(record.as_ptr().cast(), own) });
    }
}

/// The records at one time. It never changes: a thread swaps in a new one.
pub(super) struct Registry<L> {
    pub(super) records: Box<[Arc<Record<L>>]>,
    /// The sums of the records that have been pruned.
    pub(super) departed: Totals,
    pub(super) departed_local: Arc<L>,
}

impl<L: Local> Registry<L> {
    fn list_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.records)
    }

    fn record_bytes(&self) -> usize {
        align_of::<Record<L>>() + size_of::<Record<L>>() + self.departed_local.heap_bytes()
    }

    /// The least number that no record has. Zero stands for no thread.
    fn free_number(&self) -> u64 {
        let mut taken = vec![false; self.records.len() + 1];
        for record in &self.records {
            let number = record.participant.number.get() as usize;
            (taken.get_mut(number - 1).into_iter()).for_each(|taken| *taken = true);
        }
        taken.iter().take_while(|&&taken| taken).count() as u64 + 1
    }
}

/// What a store's threads share. An exiting thread may keep it for a moment after the store.
pub(super) struct Threads<L> {
    registry: Swap<Registry<L>>,
    pub(super) grace: Grace,
    pub(super) permits: Permits,
    /// Threads that left since a grace period was last seen to end. Each left the collector a
    /// bag, which it works through first.
    pub(super) departures: Counter,
    /// How many retired nodes may be sealed before they are all dropped at once.
    pub(super) allowance: Tally,

    new_local: fn() -> L,
}

impl<L: Local> Threads<L> {
    pub(super) fn new(capacity: Option<usize>, new_local: fn() -> L) -> Arc<Self> {
        Arc::new(Self {
            registry: Swap::default(),
            grace: Grace::default(),
            permits: Permits::new(capacity),
            departures: Counter::default(),
            allowance: Tally::default(),

            new_local,
        })
    }

    #[inline]
    pub(super) fn registry<'g>(&'g self, pin: Pin<'g>) -> &'g Registry<L> {
        self.registry.load(pin).expect("a pinned thread has joined")
    }

    /// # Safety
    ///
    /// No thread joins or prunes while the result is in use.
    pub(super) unsafe fn records_at_rest(&self) -> &[Arc<Record<L>>] {
        // SAFETY: as the caller promises.
        unsafe { self.registry.load_unpinned() }.map_or(&[], |registry| &registry.records)
    }

    /// Gives the calling thread a record, which lasts until it leaves.
    pub(super) fn join(self: &Arc<Self>, serial: u64, store: NonNull<()>) -> NonNull<Record<L>> {
        let record = Arc::new(Record {
            link: own::Link::new(serial, Record::<L>::leave, |link| {
                // SAFETY: the directory gives the link of a record that it holds.
                unsafe { &*link.cast::<Record<L>>() }.threads.strong_count() == 0
            }),
            store,
            participant: Participant::new(&self.grace),
            account: Account::default(),
            nodes: NodeLists::default(),
            local: (self.new_local)(),
            exits: ExitQueue::default(),
            directory: DirectoryShare::default(),
            collecting: Tally::default(),
            recycled_at: Tally::default(),
            waited_for: Tally::default(),
            retries: Tally::default(),
            has_left: AtomicBool::new(false),
            threads: Arc::downgrade(self),
        });
        let participant = &record.participant;
        record.nodes.quota.set(BATCH as u64);
        participant.duties.raise(Duty::Threads);
        // SAFETY: this thread owns the new record.
        let epoch = unsafe { participant.handle() }.pin();
        // SAFETY: `epoch` is this participant's, and `self` holds its `Grace`.
        let pin = unsafe { Pin::new(participant, &epoch) };
        loop {
            let old = self.registry.load(pin);
            participant.number.set(old.map_or(1, Registry::free_number));
            let others = old.into_iter().flat_map(|old| &old.records);
            let new = Registry {
                records: others.chain([&record]).cloned().collect(),
                departed: old.map_or_else(Totals::default, |old| old.departed),
                departed_local: old.map_or_else(
                    || Arc::new((self.new_local)()),
                    |old| Arc::clone(&old.departed_local),
                ),
            };
            let bytes = old.map_or(0, Registry::list_bytes);
            if self.registry.replace(pin, old, new, bytes).is_ok() {
                break;
            }
        }
        drop(epoch);
        let record = Arc::into_raw(record);
        // SAFETY: the count that was just leaked keeps the record until `leave`.
        unsafe {
            if !own::insert(record.cast()) {
                (*record).participant.duties.raise(Duty::Leave);
            }
            NonNull::new_unchecked(record.cast_mut())
        }
    }

    /// Takes over the nodes, permits and counts of the threads that have left.
    pub(super) fn prune(&self, pin: Pin<'_>, pool: &Pool, own: &NodeLists) {
        loop {
            let old = self.registry(pin);
            // Acquire: pairs with `leave`.
            let has_left = |record: &Arc<Record<L>>| record.has_left.load(Acquire);
            if !old.records.iter().any(has_left) {
                return;
            }
            let (gone, staying): (Vec<_>, _) = old.records.iter().cloned().partition(has_left);
            let (mut departed, local) = (old.departed, (self.new_local)());
            local.absorb(&old.departed_local);
            for record in &gone {
                pool.seal(pin, own, &record.nodes.retired);
                pool.adopt(pin, own, &record.nodes);
                departed += record.account.close();
                local.absorb(&record.local);
            }
            let new = Registry {
                records: staying.into(),
                departed,
                departed_local: Arc::new(local),
            };
            let bytes = old.list_bytes() + gone.len() * old.record_bytes();
            let _ = self.registry.replace(pin, Some(old), new, bytes);
        }
    }

    /// Whether enough memory waits for a grace period, apart from nodes.
    pub(super) fn is_worth_a_period(&self) -> bool {
        self.grace.has_much_garbage() || self.departures.get() > 0
    }

    /// Gives every other thread a duty.
    pub(super) fn ask_all(&self, pin: Pin<'_>, duty: Duty) {
        let all = (self.registry(pin).records.iter()).map(|record| &record.participant);
        all.filter(|&other| !ptr::eq(other, pin.participant))
            .for_each(|other| other.duties.raise(duty));
    }

    pub(super) fn bytes(&self, pin: Pin<'_>) -> usize {
        let registry = self.registry(pin);
        let own = size_of::<Self>() + size_of::<L>() + registry.departed_local.heap_bytes();
        let record = |it: &Arc<Record<L>>| registry.record_bytes() + it.participant.bytes();
        let records: usize = registry.records.iter().map(record).sum();
        own + self.grace.bytes() + self.permits.bytes() + registry.list_bytes() + records
    }
}

impl<L> Drop for Threads<L> {
    /// Ends the handles of the threads that live on, which then keep only a bare record.
    fn drop(&mut self) {
        // SAFETY: nobody else can reach the registry.
        let registry = unsafe { self.registry.load_unpinned() };
        for record in registry.into_iter().flat_map(|registry| &registry.records) {
            // SAFETY: the store is gone, so no guard of it is used again, and a thread that leaves
            // touches its handle only while it keeps `self` alive.
            unsafe {
                drop(record.participant.take_handle());
                record.directory.clear();
            }
        }
    }
}
