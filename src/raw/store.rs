//! The shared structure, and the calls that concern all of it.

use std::marker::PhantomData;
use std::mem::needs_drop;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::epoch::Pin;
use super::guard::Guard;
use super::index::{Index, KeyHash, Ranking, Tier, Upcoming, mix, mix_by};
use super::memory::OnceBox;
use super::owned::OwnedGuard;

use super::pool::{MAX_CAPACITY, Moment, Node, NodeId, Pool, Shape};
use super::thread::{Local, Record, Threads};
use crate::sync::Tally;
use crate::unwind::FirstPanic;

#[derive(Clone, Copy)]
pub(crate) struct Options {
    /// At most [`MAX_CAPACITY`]. With `None`, entries are only counted.
    pub(crate) capacity: Option<usize>,
    /// Strictly between 0 and 1.
    pub(crate) collision_rate: f64,
    pub(crate) ranking: Ranking,
    /// How many words to keep beside each entry.
    pub(crate) fields: usize,
}

/// It allocates nothing until it is first pinned.
pub(crate) struct Store<K, V, L: Local> {
    /// Differs from that of every other store, and is not zero.
    serial: u64,
    /// Odd. It multiplies each hash, and is the first segment's salt.
    seed: u64,
    shared: OnceBox<Shared<K, V, L>>,
    options: Options,
    new_local: fn() -> L,
    /// How far `take_next` has got: a position among the hashes, and a slot of its segment.
    taken: Option<(u64, usize)>,
}

/// The part of a store that never moves, so that each thread's record can lead to it. It is
/// invariant in `K` and `V`.
pub(super) struct Shared<K, V, L: Local> {
    pub(super) index: Index,
    pub(super) threads: Arc<Threads<L>>,
    pub(super) capacity: Option<usize>,
    /// Whether a node was ever linked to another's key.
    pub(super) shares_keys: Tally,
    owns: PhantomData<*mut (K, V)>,
}

// SAFETY: it owns its keys and values.
unsafe impl<K: Send, V: Send, L: Local> Send for Shared<K, V, L> {}
// SAFETY: threads share `&K` and `&V`, and one thread drops what another wrote. The rules at the
// top of `raw` keep those accesses apart.
unsafe impl<K: Send + Sync, V: Send + Sync, L: Local> Sync for Shared<K, V, L> {}

/// How the index and the pool are used.
#[derive(Default)]
pub(crate) struct Census {
    /// The entries in the secondary and overflow tiers.
    pub(crate) spilled: [usize; 2],
    /// By tier.
    pub(crate) slots: [usize; 3],
    pub(crate) nodes_in_use: usize,
    pub(crate) nodes_free: usize,
    pub(crate) nodes_retired: usize,
    pub(crate) bytes: usize,
}

impl<K, V, L: Local> Store<K, V, L> {
    pub(crate) fn new(options: Options, new_local: fn() -> L) -> Self {
        static SERIALS: AtomicU64 = AtomicU64::new(1);
        // Relaxed: it only has to be unique.
        let serial = SERIALS.fetch_add(1, Relaxed);
        // A check must take the same steps each time that it is run.
        let is_check = cfg!(any(crossbeam_loom, tierhash_checks));
        Self {
            serial,
            seed: mix(mix(if is_check { 1 } else { serial })) | 1,
            shared: OnceBox::new(),
            options,
            new_local,
            taken: Some((0, 0)),
        }
    }

    pub(crate) fn options(&self) -> Options {
        self.options
    }

    #[inline]
    pub(crate) fn key_hash(&self, hash: u64) -> KeyHash {
        KeyHash::from_bits(mix_by(hash, self.seed))
    }

    #[inline(always)]
    pub(crate) fn pin(&self, upcoming: Upcoming) -> OwnedGuard<'_, K, V, L> {
        let record = Record::current(self.serial).unwrap_or_else(|| self.join());
        // SAFETY: serial numbers are unique, so it is this thread's record in this store.
        unsafe {
            record.as_ref().directory.prefetch(upcoming);
            OwnedGuard::new(record)
        }
    }

    fn is_used(&self) -> bool {
        self.shared.get().is_some()
    }

    /// A guard, unless the store has never been used and so is empty.
    pub(crate) fn pin_if_used(&self) -> Option<OwnedGuard<'_, K, V, L>> {
        self.is_used().then(|| self.pin(Upcoming::Any))
    }

    #[cold]
    fn join(&self) -> NonNull<Record<L>> {
        let shared = self.shared.get_or_init(|| {
            let Options {
                capacity,
                collision_rate,
                ranking,
                fields,
            } = self.options;
            let (pool, most) = (
                Pool::new(Shape::new::<K, V>(fields)),
                capacity.unwrap_or(MAX_CAPACITY),
            );
            let index = Index::new(
                (self.serial, self.seed),
                most,
                collision_rate,
                ranking,
                pool,
            );
            Shared {
                index: index.expect("tierhash: out of memory"),
                threads: Threads::new(capacity, self.new_local),
                capacity,
                shares_keys: Tally::default(),
                owns: PhantomData,
            }
        });
        shared
            .threads
            .join(self.serial, NonNull::from(shared).cast())
    }

    /// Takes the next entry out of a store that is good for nothing else afterwards.
    pub(crate) fn take_next(&mut self) -> Option<(K, V, Moment)> {
        let shared = self.shared.get()?;
        loop {
            let (position, slot) = self.taken?;
            // SAFETY: `&mut self` shows that no operation is in flight.
            let segment = unsafe { shared.index.segment_at_rest(position) };
            let Some(place) = segment.next_place(slot) else {
                self.taken = segment.next_position().map(|next| (next, 0));
                continue;
            };
            self.taken = Some((position, place.number() + 1));
            let Some(id) = place.take() else { continue };
            // SAFETY: at rest a slot holds a live node that is in no other slot, and it has just
            // left that one. No reader remains.
            unsafe {
                let state = &shared.node(id).state;
                let live = state.load();
                state.prepare(live.aborted());
                if let (Some(key), Some(value), _) = shared.empty(id) {
                    return Some((key, value, live.deadline().moment()));
                }
            }
        }
    }
}

impl<K, V, L: Local> Shared<K, V, L> {
    pub(super) fn bytes(&self, pin: Pin<'_>) -> usize {
        let parts = self.index.bytes(pin) + self.index.pool.bytes(pin) + self.threads.bytes(pin);
        let records = self.threads.registry(pin).records.iter();
        size_of::<Self>()
            + parts
            + self
                .index
                .shared_bytes(pin, records.map(|it| &it.directory))
    }

    /// # Safety
    ///
    /// As for [`Pool::address`], for as long as the result is in use.
    #[inline]
    pub(super) unsafe fn node(&self, id: NodeId) -> &Node<K, V> {
        // SAFETY: as the caller promises, and the pool has the shape of these nodes.
        unsafe { &*self.index.pool.address(id).cast() }
    }

    /// Moves out what a dead node owns, and gives the nodes that are thereby left empty.
    ///
    /// # Safety
    ///
    /// The node was filled, no reader can reach it, and this is called once for that filling. The
    /// caller is pinned, or has the store to itself.
    #[inline(always)]
    pub(super) unsafe fn empty(&self, id: NodeId) -> (Option<K>, Option<V>, [Option<NodeId>; 2]) {
        // SAFETY: the node is the caller's. Its value is there unless it was moved, and its key
        // unless it is linked or has passed the key on.
        unsafe {
            let node = self.node(id);
            let state = node.state.load();
            if state.is_self_contained() {
                return (
                    Some(node.take_key()),
                    Some(node.take_value()),
                    [Some(id), None],
                );
            }
            crate::cold::cold_path();
            let value = (!state.value_moved()).then(|| node.take_value());
            // The two halves of a holder are emptied in either order, perhaps by different threads.
            let half = |id| self.node(id).state.mark_half_emptied().then_some(id);
            match (state.is_linked(), state.key_passed()) {
                (true, true) => (None, value, [Some(id), None]),
                // It is the key's last user. Each earlier one was unlinked before it, so their
                // readers have gone too.
                (true, false) => {
                    let key = self.node(node.link()).take_key();
                    (Some(key), value, [Some(id), half(node.link())])
                }
                (false, _) => (None, value, [half(id), None]),
            }
        }
    }
}

impl<K, V, L: Local> Guard<K, V, L> {
    pub(crate) fn census(&self) -> Census {
        let (index, threads, pin) = (&self.store().index, &*self.store().threads, self.pin());
        let mut census = Census {
            nodes_free: index.pool.free_len(),
            nodes_retired: index.pool.sealed_len(),
            bytes: self.store().bytes(pin),
            ..Census::default()
        };
        for segment in index.segments(pin) {
            for tier in [Tier::Primary, Tier::Secondary, Tier::Overflow] {
                census.slots[tier as usize] += segment.slots_in(tier);
            }
            let [secondary, overflow] = segment.spilled();
            census.spilled = [census.spilled[0] + secondary, census.spilled[1] + overflow];
        }
        for record in &threads.registry(pin).records {
            census.nodes_free += record.nodes.free_len(pin);
            census.nodes_retired += record.nodes.retired.len();
        }
        let idle = census.nodes_free + census.nodes_retired;
        census.nodes_in_use = index.pool.len(pin).saturating_sub(idle);
        census
    }
}

impl<K, V, L: Local> Drop for Store<K, V, L> {
    fn drop(&mut self) {
        if !self.is_used() {
            return;
        }
        let mut panic = FirstPanic::default();
        while needs_drop::<(K, V)>()
            && let Some((key, value, _)) = self.take_next()
        {
            panic.drop_each(key, value);
        }
        if let Some(shared) = self.shared.get().filter(|_| needs_drop::<(K, V)>()) {
            // SAFETY: threads join and prune only in an operation.
            for record in unsafe { shared.threads.records_at_rest() } {
                shared.index.pool.drain(&record.nodes, |id| {
                    // SAFETY: it was retired once, and no reader remains.
                    let (key, value, _) = unsafe { shared.empty(id) };
                    panic.drop_each(key, value);
                });
            }
        }
        self.shared = OnceBox::new();
        if let Some(record) = Record::<L>::current(self.serial) {
            // SAFETY: the record is this thread's, and is not used again.
            unsafe { Record::leave_now(record) };
        }
        panic.resume_unless_unwinding();
    }
}
