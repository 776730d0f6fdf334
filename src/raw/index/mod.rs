//! The index: a [directory] of [segments](segment), whose slots lead to the pool's nodes.
//!
//! Nodes never move, and an entry's fate is decided in its node. So the index holds nothing that
//! cannot be [rebuilt](rebuild), and it is rebuilt a segment at a time.

#![cfg_attr(crossbeam_loom, allow(clippy::modulo_one, reason = "one lane"))]

#[cfg(tierhash_checks)]
#[path = "../../../instruments/audit_index.rs"]
mod audit;
mod block;
mod bucket;
mod copy;
mod directory;
mod geometry;
mod handover;
mod min_tree;
mod order;
mod pinned;
mod prefetch;
mod rebuild;
mod search;
mod segment;
mod slot;
mod status;
mod tags;
mod walk;

pub(crate) use bucket::LANES;
pub(crate) use geometry::{KeyHash, Tier, scale};
pub(super) use geometry::{mix, mix_by};
pub(crate) use order::{Order, Scan};
pub(crate) use pinned::PinnedIndex;
pub(super) use prefetch::DirectoryShare;
pub(crate) use prefetch::Upcoming;
pub(crate) use rebuild::Fit;
pub(super) use rebuild::HashNode;
pub(super) use search::Search;
pub(crate) use segment::Segment;
pub(crate) use slot::{Group, Slot};
pub(crate) use tags::equal_bytes;
pub(crate) use walk::{Bookmark, Pace, Walk};

use std::marker::PhantomData;
use std::ptr::NonNull;

use self::directory::Directory;
use self::handover::Standing;
use self::min_tree::UNBOUNDED;
use super::epoch::Pin;
use super::memory::AllocError;
use super::platform::Access;
use super::pool::{AtomicState, NodeId, Pool, State};
use crate::sync::{AtomicPtr, Counter, Tally};

/// The most keys with one hash that a store with a capacity takes.
const MOST_COLLISIONS: usize = 108;
/// Rebuilds that may fail while a key has no slot at all, before it is refused.
const FAILED_REBUILDS: u32 = 16;

/// What the eviction policy keeps for each slot. If entries are `weighed`, their last field is
/// their weight, and the index keeps [`Order::Weighted`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ranking {
    None,
    Ranks {
        weighed: bool,
    },
    /// In [`Order::Stamp`].
    Stamps {
        weighed: bool,
    },
}

/// Why a key got no slot.
#[derive(Clone, Copy)]
pub(crate) enum NoSlot {
    Collisions,
    OutOfMemory,
}

pub(crate) struct Index {
    directory: AtomicPtr<Directory>,
    /// That of its store.
    pub(super) serial: u64,
    ranking: Ranking,
    /// The orders that it keeps. The first is by deadline.
    orders: &'static [Order],
    /// The most keys that it will be asked to hold.
    capacity: usize,
    secondary_share: f64,
    segments: Counter,
    /// The identity of the last routes that every thread was told of.
    pub(super) announced_routes: Tally,
    pub(super) pool: Pool,
}

/// A node that a slot leads to, as one thread saw it.
#[derive(Clone, Copy)]
pub(super) struct NodeRef<'g> {
    pub(super) id: NodeId,
    pub(super) address: NonNull<u8>,
    pub(super) state: State,
    pin: PhantomData<Pin<'g>>,
}

impl<'g> NodeRef<'g> {
    #[inline]
    pub(super) fn word(self) -> &'g AtomicState {
        // SAFETY: the pin protects the node, which starts with its state.
        unsafe { self.address.cast().as_ref() }
    }

    /// Does nothing unless it is still the undecided add that it was seen as.
    pub(super) fn abort(self) {
        debug_assert!(self.state.is_undecided());
        let _ = self.word().change(self.state, self.state.aborted());
    }
}

impl Index {
    pub(super) fn new(
        (serial, seed): (u64, u64),
        capacity: usize,
        collision_rate: f64,
        ranking: Ranking,
        pool: Pool,
    ) -> Result<Self, AllocError> {
        Self {
            directory: AtomicPtr::default(),
            serial,
            ranking,
            orders: ranking.orders(),
            capacity,
            secondary_share: geometry::secondary_share(collision_rate),
            segments: Counter::new(1),
            announced_routes: Tally::default(),
            pool,
        }
        .start(seed)
    }
}

impl<'g> PinnedIndex<'g> {
    /// The segment that has the hashes around `position`. If it has been replaced, its successors
    /// were not open yet, so a search of it is still a search of the table.
    #[inline]
    pub(crate) fn segment(self, position: u64) -> &'g Segment {
        self.directory().segment_at(position)
    }

    /// The slots that may hold a key, in the segment that [`Self::segment`] gives.
    #[inline(always)]
    pub(super) fn search(self, hash: KeyHash) -> Search<'g> {
        // SAFETY: the route is read from the directory during the pin.
        unsafe { Search::new(self.directory().route_at(hash.bits()), hash) }
    }

    /// Starts fetching a key's home bucket.
    #[inline]
    pub(crate) fn prefetch_home(self, hash: KeyHash) {
        (self.directory().route_at(hash.bits())).prefetch(hash, Access::Read);
    }

    /// Starts fetching what comes after that: the key's likely node, or more buckets.
    #[inline]
    pub(crate) fn prefetch_entry(self, hash: KeyHash) {
        let search = self.search(hash);
        match search.group.clone().next() {
            Some(slot) => self.prefetch(slot, Access::Read),
            None => search.prefetch_secondary(),
        }
    }

    /// Segments that between them have each hash once, although they are split and merged meanwhile.
    pub(crate) fn segments(self) -> impl Iterator<Item = &'g Segment> {
        let (mut segments, mut next) = (Vec::<&Segment>::new(), Some(0));
        while let Some(segment) = next.map(|position| self.segment(position)) {
            // A merge has put it in the place of some that were listed.
            segments.truncate(segments.partition_point(|it| it.start < segment.start));
            segments.push(segment);
            next = segment.next_position();
        }
        segments.into_iter()
    }

    /// Finishes any rebuild of a segment, so that this thread's write does not spoil it.
    #[cold]
    pub(super) fn help(self, segment: &Segment, hash: HashNode<'_>) {
        if let Standing::Frozen(_) = self.standing(segment) {
            // If it fails, the segment is open again.
            let _ = self.rebuild(segment, Fit::Roomy, hash);
        }
    }

    #[inline]
    pub(super) fn prefetch(self, slot: Slot<'_>, access: Access) {
        if let Some(id) = slot.node() {
            // SAFETY: the node was in a slot during the pin.
            unsafe { self.pool.prefetch(id, access) };
        }
    }

    #[inline(always)]
    pub(super) fn prefetch_all(self, group: Group<'_>) {
        group.for_each(|slot| self.prefetch(slot, Access::Read));
    }

    #[inline]
    pub(super) fn node_in(self, slot: Slot<'g>) -> Option<NodeRef<'g>> {
        Some(self.latest(slot.node()?))
    }

    /// A node that was reached during the pin.
    #[inline]
    pub(super) fn read(self, id: NodeId) -> NodeRef<'g> {
        // SAFETY: the pin protects the node, which starts with its state.
        let (address, state) = unsafe {
            let address = NonNull::new_unchecked(self.pool.address(id));
            (address, address.cast::<AtomicState>().as_ref().load())
        };
        NodeRef {
            id,
            address,
            state,
            pin: PhantomData,
        }
    }

    /// The same, or else its latest replacement. That is retired only after the slot has passed
    /// it, and so after this pin began.
    #[inline]
    pub(super) fn latest(self, id: NodeId) -> NodeRef<'g> {
        let mut node = self.read(id);
        while !node.state.is_live() {
            crate::cold::cold_path();
            let Some(successor) = node.state.successor() else {
                break;
            };
            node = self.read(successor);
        }
        node
    }

    /// Takes a vacant slot in a key's home bucket, in a segment that was open just before.
    #[inline(always)]
    pub(super) fn claim_home(self, hash: KeyHash) -> Option<Slot<'g>> {
        // SAFETY: the route is read from the directory during the pin.
        unsafe { Slot::claim_home(self.directory().route_at(hash.bits()), hash) }
    }

    /// The same wherever there is one, once that has failed, and after any rebuild that is needed. Only if
    /// it may `collide` does it go past the limit on collisions.
    #[inline(never)]
    pub(super) fn claim(
        self,
        hash: KeyHash,
        collide: bool,
        hash_node: HashNode<'_>,
    ) -> Result<Slot<'g>, NoSlot> {
        let mut failures = 0;
        while failures < FAILED_REBUILDS {
            let segment = self.segment(hash.bits());
            if !segment.is_open() {
                self.help(segment, hash_node);
            } else if !collide && self.is_hash_full(segment, hash, hash_node) {
                return Err(NoSlot::Collisions);
            } else if let Some(slot) = segment.claim_spilled(hash, failures > 0) {
                return Ok(slot);
            } else {
                failures += u32::from(self.rebuild(segment, Fit::Roomy, hash_node).is_err());
            }
            if let Some(slot) = self.claim_home(hash) {
                return Ok(slot);
            }
        }
        Err(NoSlot::OutOfMemory)
    }

    fn is_hash_full(self, segment: &Segment, hash: KeyHash, hash_node: HashNode<'_>) -> bool {
        let has_hash = |node: &NodeRef<'_>| {
            node.state.is_live() && hash_node(node.address, node.state) == hash
        };
        let nodes = || (segment.search(hash)).filter_map(|slot| self.node_in(slot));
        // The cheaper tests rule out nearly every case.
        segment.spilled[1].get() > 0
            && segment.count_tagged(hash) >= MOST_COLLISIONS
            && nodes().filter(has_hash).nth(MOST_COLLISIONS - 1).is_some()
    }

    /// Moves the slot on from a node that this thread has replaced, which may then be retired.
    /// Gives the slot that its successor has.
    #[inline]
    pub(super) fn advance(self, slot: Slot<'g>, old: NodeId, new: NodeId) -> Slot<'g> {
        if slot.segment.is_open() && slot.word().advance(old, new) {
            return slot;
        }
        self.catch_up(slot).unwrap_or(slot)
    }

    /// Settles a slot, and moves it to the end of its chain, for replacers that may have stalled.
    #[cold]
    fn catch_up(self, slot: Slot<'g>) -> Option<Slot<'g>> {
        let slot = self.settle(slot)?;
        while let Some(id) = slot.node()
            && let Some(successor) = self.read(id).state.successor()
        {
            slot.word().advance(id, successor);
        }
        Some(slot)
    }

    /// Empties the slot of a node that this thread has ended, which may then be retired. `last` is
    /// the state that it had. Says whether that emptied its bucket.
    #[inline(always)]
    pub(super) fn unlink(
        self,
        slot: Slot<'_>,
        id: NodeId,
        last: State,
        hash: Option<KeyHash>,
    ) -> bool {
        let settled = match slot.segment.is_open() && slot.node() == Some(id) {
            true => Some(slot),
            false => self.catch_up(slot),
        };
        let Some(slot) = settled else { return false };
        slot.release(hash);
        if last.expires() {
            self.note(slot, Order::Deadline, UNBOUNDED);
        }
        for &order in &self.orders[1..] {
            crate::cold::cold_path();
            self.note(slot, order, UNBOUNDED);
        }
        slot.bucket().is_empty()
    }

    /// Accounts for the deadline in `state`, which this thread has just given the entry at `slot`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn note_deadline(self, slot: Slot<'_>, state: State, is_earlier: bool) {
        // A copy that misses a later deadline only has a floor that is too low.
        let settled = match is_earlier {
            true => self.settle(slot),
            false => Some(slot),
        };
        if let Some(slot) = settled {
            self.note(slot, Order::Deadline, state.deadline().moment().bits());
        }
    }

    /// Accounts for the usage that a new entry was published with.
    #[inline(always)]
    pub(super) fn note_usage(self, slot: Slot<'_>) {
        if !slot.segment.stamps.is_empty() {
            crate::cold::cold_path();
            self.note(slot, Order::Stamp, slot.stamp());
        }
    }

    pub(super) fn bytes(self) -> usize {
        self.directory().bytes() + self.segments().map(|it| it.bytes).sum::<usize>()
    }
}
