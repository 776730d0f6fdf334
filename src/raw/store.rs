//! The shared structure, and what can be asked of it without a pin.

use std::mem::needs_drop;

use crossbeam_epoch::Collector;

use super::arena::Arena;
use super::geometry::{Geometry, KeyHash, Slot, Tier};
use super::guard::Guard;
use super::index::{Index, Place};
use super::local::{Local, Pin};
use super::node::{Node, NodeId};
use super::per_thread::PerThread;
use super::permits::{Account, EndedBy, Permits};
use super::platform::{Intent, prefetch};
use super::pool::{Pool, expected_nodes};
use super::zeroed::{AllocError, Zeroable};
use crate::unwind::FirstPanic;

/// What crossbeam-epoch allocates for each thread, which it does not expose.
const EPOCH_BYTES_PER_THREAD: usize = 2304;

/// `Send` if `K` and `V` are, `Sync` if they are also `Sync`, and invariant in both: all as `Node`.
pub(crate) struct Store<K, V> {
    pub(super) index: Index,
    pub(super) permits: Permits,
    pub(super) locals: PerThread<Local>,
    /// Private to the store, so that a reader of another table delays nothing here. It and
    /// `locals` must be dropped before `pool`: that ripens every batch.
    collector: Collector,
    pub(super) pool: Pool<K, V>,
}

/// The slot that most likely holds a key.
pub(crate) struct Glance<'s, K, V> {
    pub(crate) hash: KeyHash,
    pub(super) store: &'s Store<K, V>,
    pub(super) place: Place<'s>,
}

impl<K, V> Clone for Glance<'_, K, V> {
    #[inline]
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Glance<'_, K, V> {}

impl<K, V> Glance<'_, K, V> {
    #[inline]
    pub(crate) fn slot(self) -> Slot {
        self.place.slot()
    }
}

/// How the pool's nodes are used.
pub(crate) struct NodeCounts {
    pub(crate) in_use: usize,
    pub(crate) free: usize,
    pub(crate) awaiting: usize,
}

impl<K, V> Store<K, V> {
    pub(crate) fn new(capacity: usize, geometry: Geometry) -> Result<Self, AllocError> {
        Ok(Self {
            index: Index::new(geometry)?,
            permits: Permits::new(capacity),
            locals: PerThread::new()?,
            collector: Collector::new(),
            pool: Pool::new(capacity)?,
        })
    }

    /// An array with an item for each node of a store of this capacity.
    pub(crate) fn column<T: Zeroable>(capacity: usize) -> Result<Arena<T>, AllocError> {
        Arena::new(expected_nodes(capacity))
    }

    #[inline(always)]
    pub(crate) fn pin(&self) -> Guard<'_, K, V> {
        Guard::new(self, Pin::new(&self.locals, &self.collector))
    }

    #[inline]
    pub(crate) fn geometry(&self) -> &Geometry {
        &self.index.geometry
    }

    /// Looks at a key's tags, without a pin. `None` if they show that the key was absent.
    ///
    /// A reader gains nothing from a prefetch here: each instruction that waits for the bucket
    /// takes room in which the processor could have begun the next operation.
    #[inline(always)]
    pub(crate) fn glance(&self, hash: KeyHash, intent: Intent) -> Option<Glance<'_, K, V>> {
        let first = self.index.first(hash, || self.index.first_spilled(hash))?;
        if let Intent::Write = intent {
            self.pool.prefetch(first.word().node(), intent);
            prefetch(first.word(), intent);
        }
        Some(self.glance_at(hash, first))
    }

    #[inline(always)]
    fn glance_at<'s>(&'s self, hash: KeyHash, place: Place<'s>) -> Glance<'s, K, V> {
        Glance {
            hash,
            store: self,
            place,
        }
    }

    /// Glances for up to 64 keys, whose home buckets are on their way, without waiting for any
    /// other bucket until the end. Leaves the places of the absent keys as they are.
    #[inline(always)]
    pub(crate) fn glance_at_many<'s>(
        &'s self,
        hashes: &[KeyHash],
        glances: &mut [Option<Glance<'s, K, V>>],
    ) {
        let fetch = |hash, first: Place<'s>| {
            self.pool.prefetch(first.word().node(), Intent::Read);
            Some(self.glance_at(hash, first))
        };
        let mut beyond_home = 0_u64;
        for (position, (&hash, glance)) in hashes.iter().zip(&mut *glances).enumerate() {
            let put_off = || {
                self.index.prefetch_secondary(hash);
                beyond_home |= 1 << position;
                None
            };
            if let Some(first) = self.index.first(hash, put_off) {
                *glance = fetch(hash, first);
            }
        }
        while beyond_home != 0 {
            let position = beyond_home.trailing_zeros() as usize;
            let hash = hashes[position];
            if let Some(slot) = self.index.first_spilled(hash) {
                glances[position] = fetch(hash, self.index.place(slot));
            }
            beyond_home &= beyond_home - 1;
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_home(&self, hash: KeyHash, intent: Intent) {
        self.index.prefetch_home(hash, intent);
    }

    /// Starts fetching the node in a slot.
    #[inline(always)]
    pub(crate) fn prefetch_slot(&self, slot: Slot, intent: Intent) {
        self.pool.prefetch(self.index.node(slot), intent);
    }

    /// The claimed slots of a group, in order, with their nodes on the way to the cache.
    pub(crate) fn slots_in_group(&self, group: usize) -> impl Iterator<Item = Slot> {
        let slots = || self.index.occupied(self.geometry().buckets_in_group(group));
        slots().for_each(|slot| self.prefetch_slot(slot, Intent::Read));
        slots()
    }

    /// Every claimed slot, in order.
    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.index.occupied(0..self.geometry().buckets())
    }

    /// The claimed slots among the places of `hash`.
    pub(crate) fn slots_in_places(&self, hash: KeyHash) -> impl Iterator<Item = Slot> {
        self.index.occupied(self.geometry().places(hash))
    }

    #[inline]
    pub(super) fn accounts(&self) -> impl Iterator<Item = &Account> + Clone {
        self.locals.iter().map(|local| &*local.account)
    }

    /// Reads only state words, which are valid at all times, so it needs no pin.
    #[inline]
    pub(super) fn ended_by(&self) -> impl EndedBy {
        |id: NodeId, seat: u32| self.pool.node(id).state.load().credits(seat)
    }

    pub(crate) fn permits_in_use(&self) -> usize {
        self.permits.in_use(self.accounts(), self.ended_by())
    }

    /// Sums a count to which threads add and from which they subtract, each on its own tally.
    fn total(&self, count: impl Fn(&Local) -> u64) -> usize {
        let sum = self.locals.iter().map(count).fold(0, u64::wrapping_add);
        // Read while others write, it can dip below zero.
        sum.cast_signed().max(0) as usize
    }

    pub(crate) fn entries_in(&self, tier: Tier) -> usize {
        self.total(|local| local.slots_out[tier as usize].get())
    }

    pub(super) fn awaiting_reclamation(&self) -> usize {
        self.total(|local| local.retired.total().wrapping_sub(local.recycled.get()))
    }

    pub(crate) fn node_counts(&self) -> NodeCounts {
        let size = self.pool.size();
        let out = self.total(|local| local.nodes_out.get()).min(size);
        let awaiting = self.awaiting_reclamation().min(out);
        NodeCounts {
            in_use: out - awaiting,
            free: size - out,
            awaiting,
        }
    }

    /// The index, the nodes that were ever used and the threads' records.
    pub(crate) fn bytes(&self) -> usize {
        let threads = self.locals.iter().count() * (size_of::<Local>() + EPOCH_BYTES_PER_THREAD);
        self.index.bytes() + self.pool.size() * size_of::<Node<K, V>>() + threads
    }
}

impl<K, V> Drop for Store<K, V> {
    fn drop(&mut self) {
        if !needs_drop::<(K, V)>() {
            return;
        }
        let mut panic = FirstPanic::default();
        if self.permits_in_use() > 0 {
            let nodes = self.slots().filter_map(|slot| self.index.node(slot));
            // SAFETY: no operation is in flight and no reader remains, so each filled slot holds a
            // node that is in no other slot and was never retired.
            unsafe { self.pool.destroy(nodes, drop, &mut panic) };
        }
        for batch in self.locals.iter().filter_map(|local| local.retired.drain()) {
            // SAFETY: these were retired once, are in no other batch, and no reader remains.
            unsafe { self.pool.destroy(batch.iter(), drop, &mut panic) };
        }
        panic.resume_unless_unwinding();
    }
}
