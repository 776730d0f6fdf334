//! The index: a [directory] of [segments](segment), whose slots lead to the pool's nodes.
//!
//! Nodes never move, and an entry's fate is decided in its node. So the index holds nothing that
//! cannot be [rebuilt](rebuild), and it is rebuilt a segment at a time.

#![cfg_attr(crossbeam_loom, allow(clippy::modulo_one, reason = "one lane"))]

#[cfg(tierhash_checks)]
mod audit;
mod bucket;
mod change;
mod copy;
mod directory;
mod geometry;
mod home_map;
mod min_tree;
mod order;
mod rebuild;
mod segment;
mod slots;
mod status;
mod tags;

pub(crate) use bucket::{LANES, Lanes};
pub(crate) use geometry::{KeyHash, Tier, scale};
pub(super) use geometry::{mix, mix_by};
pub(super) use home_map::DirectoryShare;
pub(crate) use home_map::Upcoming;
pub(crate) use order::{Order, Scan, Usage};
pub(crate) use rebuild::Fit;
pub(super) use rebuild::HashNode;
pub(crate) use segment::{Place, Segment};
pub(crate) use slots::Slots;

use std::marker::PhantomData;
use std::ptr::NonNull;

use self::change::Standing;
use self::directory::Directory;
use self::min_tree::UNBOUNDED;
use self::segment::Refusal;
use super::epoch::Pin;
use super::memory::AllocError;
use super::platform::Access;
use super::pool::{AtomicState, NodeId, Pool, State};
use crate::cold::out_of_line;
use crate::sync::{AtomicPtr, Counter, Tally};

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

pub(super) struct Index {
    directory: AtomicPtr<Directory>,
    /// That of its store.
    pub(super) serial: u64,
    ranking: Ranking,
    /// The most keys that it will be asked to hold.
    capacity: usize,
    secondary_share: f64,
    segments: Counter,
    /// The identity of the last home map that every thread was told of.
    pub(super) announced_home_map: Tally,
    pub(super) pool: Pool,
}

/// A node that a slot leads to, as one thread saw it.
#[derive(Clone, Copy)]
pub(super) struct Occupant<'g> {
    pub(super) id: NodeId,
    pub(super) node: NonNull<u8>,
    pub(super) state: State,
    pin: PhantomData<Pin<'g>>,
}

impl<'g> Occupant<'g> {
    #[inline]
    pub(super) fn word(self) -> &'g AtomicState {
        // SAFETY: the pin protects the node, which starts with its state.
        unsafe { self.node.cast().as_ref() }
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
        let segments = Counter::default();
        segments.add(1);
        Self {
            directory: AtomicPtr::default(),
            serial,
            ranking,
            capacity,
            secondary_share: geometry::secondary_share(collision_rate),
            segments,
            announced_home_map: Tally::default(),
            pool,
        }
        .start(seed)
    }

    /// The segment that has the hashes around `position`. If it has been replaced, its successors
    /// were not open yet, so a search of it is still a search of the table.
    #[inline]
    pub(super) fn segment<'g>(&'g self, pin: Pin<'g>, position: u64) -> &'g Segment {
        self.directory(pin).segment_at(position)
    }

    pub(super) fn segments<'g>(&'g self, pin: Pin<'g>) -> impl Iterator<Item = &'g Segment> {
        let next = move |last: &&Segment| Some(self.segment(pin, last.next_position()?));
        std::iter::successors(Some(self.segment(pin, 0)), next)
    }

    /// Finishes the rebuild of a segment that is not open, so that this thread's write does not
    /// spoil it.
    #[cold]
    pub(super) fn help(&self, pin: Pin<'_>, segment: &Segment, hash: HashNode<'_>) {
        if let Standing::Frozen(_) = self.standing(pin, segment) {
            // If it fails, the segment is open again.
            let _ = self.rebuild(pin, segment, Fit::Roomy, hash);
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, _: Pin<'_>, place: Place<'_>, access: Access) {
        if let Some(id) = place.node() {
            // SAFETY: the node was in a slot during the pin.
            unsafe { self.pool.prefetch(id, access) };
        }
    }

    #[inline]
    pub(super) fn occupant<'g>(&'g self, pin: Pin<'g>, place: Place<'g>) -> Option<Occupant<'g>> {
        Some(self.latest(pin, place.node()?))
    }

    /// A node that was reached during the pin.
    #[inline]
    pub(super) fn read<'g>(&'g self, _: Pin<'g>, id: NodeId) -> Occupant<'g> {
        // SAFETY: the pin protects the node, which starts with its state.
        let (node, state) = unsafe {
            let node = NonNull::new_unchecked(self.pool.address(id));
            (node, node.cast::<AtomicState>().as_ref().load())
        };
        Occupant {
            id,
            node,
            state,
            pin: PhantomData,
        }
    }

    /// The same, or else its latest replacement. That is retired only after the slot has passed
    /// it, and so after this pin began.
    #[inline]
    pub(super) fn latest<'g>(&'g self, pin: Pin<'g>, id: NodeId) -> Occupant<'g> {
        let mut occupant = self.read(pin, id);
        while !occupant.state.is_live()
            && let Some(successor) = occupant.state.successor()
        {
            occupant = self.read(pin, successor);
        }
        occupant
    }

    /// Takes a vacant slot for a key, in a segment that was open just before.
    #[inline]
    pub(super) fn claim_home<'g>(
        &'g self,
        segment: &'g Segment,
        hash: KeyHash,
    ) -> Option<Place<'g>> {
        segment.is_open().then(|| segment.claim_home(hash))?
    }

    /// The same, wherever there is one, after any rebuild that is needed. Only if it may `collide`
    /// does it go past the limit on collisions.
    #[inline(never)]
    pub(super) fn claim<'g>(
        &'g self,
        pin: Pin<'g>,
        hash: KeyHash,
        collide: bool,
        hash_node: HashNode<'_>,
    ) -> Result<Place<'g>, NoSlot> {
        let mut failures = 0;
        while failures < FAILED_REBUILDS {
            let segment = self.segment(pin, hash.bits());
            if !segment.is_open() {
                self.help(pin, segment, hash_node);
                continue;
            }
            let claimed = segment.claim_home(hash).map(Ok);
            match claimed.unwrap_or_else(|| segment.claim_spilled(hash, failures > 0, collide)) {
                Ok(place) => return Ok(place),
                Err(Refusal::Collisions) => return Err(NoSlot::Collisions),
                Err(Refusal::Crowded) => {
                    failures +=
                        u32::from(self.rebuild(pin, segment, Fit::Roomy, hash_node).is_err());
                }
            }
        }
        Err(NoSlot::OutOfMemory)
    }

    /// Moves the slot on from a node that this thread has replaced, which may then be retired.
    /// Gives the place that its successor has.
    #[inline]
    pub(super) fn advance<'g>(
        &self,
        pin: Pin<'g>,
        place: Place<'g>,
        old: NodeId,
        new: NodeId,
    ) -> Place<'g> {
        if place.segment.is_open() && place.word().advance(old, new) {
            return place;
        }
        self.catch_up(pin, place).unwrap_or(place)
    }

    /// Settles a slot, and moves it to the end of its chain, for replacers that may have stalled.
    #[inline]
    fn catch_up<'g>(&self, pin: Pin<'g>, place: Place<'g>) -> Option<Place<'g>> {
        out_of_line(move || {
            let place = self.settle(pin, place)?;
            while let Some(id) = place.node()
                && let Some(successor) = self.read(pin, id).state.successor()
            {
                place.word().advance(id, successor);
            }
            Some(place)
        })
    }

    /// Empties the slot of a node that this thread has ended, which may then be retired. `last` is
    /// the state that it had. Says whether its segment should shrink.
    #[inline(always)]
    pub(super) fn unlink(
        &self,
        pin: Pin<'_>,
        place: Place<'_>,
        id: NodeId,
        last: State,
        hash: Option<KeyHash>,
    ) -> bool {
        let settled = match place.segment.is_open() && place.node() == Some(id) {
            true => Some(place),
            false => self.catch_up(pin, place),
        };
        let Some(place) = settled else { return false };
        place.release(hash);
        if last.expires() {
            self.note(pin, place, Order::Deadline, UNBOUNDED);
        }
        if self.orders().len() > 1 {
            out_of_line(move || self.note_ranking(pin, place, true));
        }
        place.bucket().is_empty() && self.is_sparse(place.segment)
    }

    /// Accounts for the deadline in `state`, which this thread has just given the entry at `place`.
    #[inline]
    pub(super) fn note_deadline(
        &self,
        pin: Pin<'_>,
        place: Place<'_>,
        state: State,
        is_earlier: bool,
    ) {
        // A copy that misses a later deadline only has a bound that is too low.
        if let Some(place) = if is_earlier {
            self.settle(pin, place)
        } else {
            Some(place)
        } {
            self.note(
                pin,
                place,
                Order::Deadline,
                state.deadline().moment().bits(),
            );
        }
    }

    /// Accounts for the usage that a new entry was published with.
    #[inline]
    pub(super) fn note_usage(&self, pin: Pin<'_>, place: Place<'_>, usage: Usage) {
        if let Usage::Stamp(_) = usage {
            out_of_line(move || self.note_ranking(pin, place, false));
        }
    }

    pub(super) fn bytes(&self, pin: Pin<'_>) -> usize {
        self.directory(pin).bytes() + self.segments(pin).map(Segment::bytes).sum::<usize>()
    }
}
