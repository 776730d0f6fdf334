//! One cache line of the index: twelve tags, eight spill counters and twelve slots.
//!
//! A non-zero tag means that one thread, or one entry, owns the lane. Every change to the header
//! is a `SeqCst` read-modify-write that pairs with the loads in [`Bucket::header`].

use super::geometry::KeyHash;
use super::min_tree::{Floor, UNBOUNDED};
use super::tags::{equal_bytes, tagged};
use crate::raw::pool::NodeId;
use crate::sync::{AtomicU32, AtomicU64, Ordering::*, TINY};

/// Slots in a bucket.
pub(crate) const LANES: usize = if TINY { 1 } else { 12 };
/// Keys that left a bucket are counted in this many classes, so that few misses follow them.
pub(super) const SPILL_CLASSES: u32 = 8;
/// A counter that reaches this has lost count, and stays there.
pub(super) const STUCK: u64 = 15;
const VACANT: u8 = 0;

#[repr(C, align(64))]
pub(super) struct Bucket {
    /// Twelve bytes of tags, then eight 4-bit spill counters.
    words: [AtomicU64; 2],
    slots: [SlotWord; LANES],
}

/// What a slot holds: a node's number, or zero.
#[repr(transparent)]
pub(super) struct SlotWord(AtomicU32);

/// A bucket that is being filled in private.
#[derive(Clone, Copy, Default)]
pub(super) struct Image {
    header: [u8; 16],
    nodes: [u32; LANES],
    pub(super) load: usize,
    /// That of its deadlines.
    pub(super) floor: Floor,
}

impl Image {
    /// Gives the lane, unless it is full.
    #[inline(always)]
    pub(super) fn put(&mut self, tag: u8, node: NodeId, deadline: u64) -> Option<usize> {
        let lane = Some(self.load).filter(|&lane| lane < LANES)?;
        (self.header[lane], self.nodes[lane], self.load) = (tag, node.get(), lane + 1);
        if deadline != UNBOUNDED {
            self.floor.lower_to(Floor::new(deadline, lane as u32));
        }
        Some(lane)
    }

    pub(super) fn count_spill(&mut self, hash: KeyHash) {
        let shift = 64 + counter_shift(hash.spill_class());
        let header = u128::from_le_bytes(self.header);
        if (header >> shift) as u64 & STUCK != STUCK {
            self.header = (header + (1 << shift)).to_le_bytes();
        }
    }
}

impl From<&Image> for Bucket {
    fn from(image: &Image) -> Self {
        let header = u128::from_le_bytes(image.header);
        Self {
            words: [header as u64, (header >> 64) as u64].map(AtomicU64::new),
            slots: image.nodes.map(|node| SlotWord(AtomicU32::new(node))),
        }
    }
}

/// A bucket's tags and counters as they were read. The two words are not one snapshot.
#[derive(Clone, Copy)]
pub(super) struct Header([u64; 2]);

/// A set of lanes, visited in ascending order.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lanes(u32);

impl Lanes {
    pub(super) const ALL: Self = Self((1 << LANES) - 1);

    pub(super) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Takes out the first.
    #[inline]
    pub(super) fn split_first(&mut self) -> Self {
        let all = self.0;
        self.0 &= all.wrapping_sub(1);
        Self(all ^ self.0)
    }

    /// One bit for each lane, the first lowest.
    #[inline]
    pub(crate) fn bits(self) -> u32 {
        self.0
    }
}

impl Iterator for Lanes {
    type Item = u32;

    #[inline]
    fn next(&mut self) -> Option<u32> {
        let lane = std::num::NonZero::new(self.0)?.trailing_zeros();
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

impl Header {
    #[inline]
    fn vacant(self) -> Lanes {
        Lanes(equal_bytes(self.0, VACANT) & Lanes::ALL.0)
    }

    #[inline]
    pub(super) fn occupied(self) -> Lanes {
        Lanes(self.vacant().0 ^ Lanes::ALL.0)
    }

    /// How many keys of `class` went on from this bucket.
    #[cfg(tierhash_checks)]
    pub(super) fn spills(self, class: u32) -> u64 {
        (self.0[1] >> counter_shift(class)) & STUCK
    }
}

#[inline]
fn counter_shift(class: u32) -> u32 {
    32 + 4 * class
}

/// The word that holds a lane's tag, and the tag's shift in it.
#[inline]
fn tag_position(lane: u32) -> (usize, u32) {
    (lane as usize / 8 % 2, lane % 8 * 8)
}

impl Bucket {
    pub(super) const FIRST_SLOT: usize = std::mem::offset_of!(Self, slots);

    #[inline]
    pub(super) fn header(&self) -> Header {
        Header([self.words[0].load(SeqCst), self.words[1].load(SeqCst)])
    }

    /// The lanes that bear the key's tag.
    #[inline]
    pub(super) fn tagged(&self, hash: KeyHash) -> Lanes {
        let load = |word: usize| match 8 * word < LANES {
            true => self.words[word].load(SeqCst),
            false => 0,
        };
        Lanes(tagged([load(0), load(1)], hash) & Lanes::ALL.0)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        let Header([low, high]) = self.header();
        low | high << 32 == 0
    }

    /// Whether a key of this class went on from here.
    #[inline]
    pub(super) fn has_spilled(&self, hash: KeyHash) -> bool {
        let counters = (self.words[1].load(SeqCst) >> 32) as u32;
        u64::from(counters >> (4 * hash.spill_class())) & STUCK != 0
    }

    /// Takes a vacant lane by tagging it. Its slot is empty.
    #[inline]
    pub(super) fn claim(&self, tag: u8) -> Option<u32> {
        loop {
            let header = self.header();
            let lane = header.vacant().next()?;
            let (word, shift) = tag_position(lane);
            let seen = std::hint::select_unpredictable(word == 0, header.0[0], header.0[1]);
            let tagged = seen | u64::from(tag) << shift;
            if (self.words[word].compare_exchange(seen, tagged, SeqCst, SeqCst)).is_ok() {
                return Some(lane);
            }
        }
    }

    /// Gives up a lane whose slot is empty.
    #[inline]
    pub(super) fn release(&self, lane: u32) {
        let (word, shift) = tag_position(lane);
        self.words[word].fetch_and((!0xff_u64).rotate_left(shift), SeqCst);
    }

    pub(super) fn count_spill(&self, hash: KeyHash) {
        self.change_counter(hash.spill_class(), |count| count + 1);
    }

    pub(super) fn uncount_spill(&self, hash: KeyHash) {
        // Only an inconsistent hasher can find it at zero.
        self.change_counter(hash.spill_class(), |count| count.saturating_sub(1));
    }

    fn change_counter(&self, class: u32, change: impl Fn(u64) -> u64) {
        let shift = counter_shift(class);
        let mut word = self.words[1].load(SeqCst);
        loop {
            let count = (word >> shift) & STUCK;
            if count == STUCK {
                return;
            }
            let changed = word & !(STUCK << shift) | change(count) << shift;
            match self.words[1].compare_exchange(word, changed, SeqCst, SeqCst) {
                Ok(_) => return,
                Err(current) => word = current,
            }
        }
    }
}

impl SlotWord {
    #[inline]
    pub(super) fn node(&self) -> Option<NodeId> {
        // SeqCst: pairs with `publish`, `advance` and `empty`.
        NodeId::new(self.0.load(SeqCst))
    }

    /// Fills the empty slot of a claimed lane.
    #[inline]
    pub(super) fn publish(&self, node: NodeId) {
        // SeqCst: it must precede the adder's search for twins, so that of two adders at least
        // one sees the other. It also releases the node's contents to `node`.
        self.0.store(node.get(), SeqCst);
    }

    /// Moves the slot on from a replaced node, if it holds that one.
    #[inline]
    pub(super) fn advance(&self, from: NodeId, to: NodeId) -> bool {
        // SeqCst: pairs with `node`; on failure, with the `advance` or `empty` that came first.
        let (from, to) = (from.get(), to.get());
        self.0.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }

    /// Empties the slot of a dead node that has no successor, which nobody else will write.
    #[inline]
    pub(super) fn empty(&self) {
        // Release: pairs with `node`, whose caller thereby sees the death. Seeing the dead node
        // for a little longer is harmless, so this need not be `SeqCst`.
        self.0.store(0, Release);
    }
}
