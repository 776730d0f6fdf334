//! Finding the entries that come first, by deadline or by last use, and those that have weight.
//!
//! Each bucket has a floor with a witness, the lane that holds its least value. Whoever takes that
//! value away corrects the floor at once, so floors do not go stale in bulk, and no search pays for
//! earlier writes. A bucket's floor is set only after those above it, in its segment and in the
//! directory, are low enough. So a writer whose value is no lower has nothing to do.

use super::directory::Directory;
use super::geometry::scale;
use super::min_tree::{Floor, UNBOUNDED};
use super::segment::Segment;
use super::slot::Slot;
use super::{Index, PinnedIndex, Ranking};
use crate::raw::epoch::Pin;
use crate::raw::pool::NodeId;
use crate::sync::Ordering::{Relaxed, SeqCst};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Deadline,
    Stamp,
    /// By stamp, among the entries that have weight. Where there are no stamps, all are zero.
    Weighted,
}

/// A pass over the buckets whose floor is low enough. It needs no pin between steps.
pub(crate) struct Scan {
    /// `None` once it has reached the end.
    position: Option<u64>,
    /// The salt of the segment at that position, and its next bucket.
    within: (u64, usize),
    /// Whether it began in the middle, and so goes on from the start.
    wraps: bool,
}

impl Scan {
    /// A pass that begins at the segment of a hash, so that threads can work apart.
    pub(crate) fn from(position: u64) -> Self {
        Self {
            position: Some(position),
            within: (0, 0),
            wraps: position > 0,
        }
    }

    /// A pass that begins at a bucket.
    pub(super) fn from_bucket(segment: &Segment, bucket: u32) -> Self {
        Self {
            position: Some(segment.start),
            within: (segment.geometry.salt, bucket as usize),
            wraps: true,
        }
    }

    /// Where a later pass might begin.
    pub(crate) fn position(&self) -> u64 {
        self.position.unwrap_or(0)
    }
}

impl Directory {
    /// Brings an entry's floor up to that of its segment.
    pub(super) fn revise(&self, pin: Pin<'_>, order: Order, entry: usize) {
        let tree = self.floors(order);
        let least = || self.segment(entry).floors(order).least();
        if least() > tree.floor(entry).value()
            && let Some(old) = tree.revise(pin, entry, |_| Floor::plain(least()))
        {
            tree.raise_above(pin, entry, old, true);
        }
    }
}

impl<'g> Slot<'g> {
    /// Records a rank, or else a stamp of fewer than 60 bits.
    #[inline(always)]
    pub(in crate::raw) fn set_usage(self, usage: u64) {
        match self.segment.ranks.get(self.number()) {
            // Relaxed: a hint.
            Some(rank) => rank.store(usage as u16, Relaxed),
            None => self.segment.stamps[self.number()].store(usage, SeqCst),
        }
    }

    /// Zero unless the store was built with stamps.
    #[inline]
    pub(crate) fn stamp(self) -> u64 {
        // SeqCst, as is each store: `MinTree` requires that of its values.
        (self.segment.stamps.get(self.number())).map_or(0, |it| it.load(SeqCst))
    }
}

impl Ranking {
    pub(super) fn orders(self) -> &'static [Order] {
        use Order::{Deadline, Stamp, Weighted};
        match self {
            Self::None | Self::Ranks { weighed: false } => &[Deadline],
            Self::Ranks { weighed: true } => &[Deadline, Weighted],
            Self::Stamps { weighed: false } => &[Deadline, Stamp],
            Self::Stamps { weighed: true } => &[Deadline, Stamp, Weighted],
        }
    }
}

impl Index {
    /// # Safety
    ///
    /// Entries are weighed, and the node was live or pending during a pin that still lasts.
    #[inline]
    pub(super) unsafe fn has_weight(&self, node: NodeId) -> bool {
        // SAFETY: as the caller promises.
        unsafe { self.pool.last_field(node) }.get() > 0
    }
}

impl<'g> PinnedIndex<'g> {
    /// What a slot has now, or [`UNBOUNDED`].
    #[inline(always)]
    pub(super) fn value_at(self, slot: Slot<'_>, order: Order) -> u64 {
        let entry =
            || (self.node_in(slot)).filter(|it| it.state.is_live() || it.state.is_pending());
        match order {
            Order::Deadline => entry().map_or(UNBOUNDED, |it| it.state.deadline().moment().bits()),
            // SAFETY: the pin protects the node.
            Order::Weighted if !entry().is_some_and(|it| unsafe { self.has_weight(it.id) }) => {
                UNBOUNDED
            }
            Order::Stamp | Order::Weighted => slot.stamp(),
        }
    }

    /// Accounts for the value that `slot` now has: [`UNBOUNDED`] if it has none. Says whether that
    /// took a correction.
    #[inline(always)]
    pub(super) fn note(self, slot: Slot<'_>, order: Order, value: u64) -> bool {
        let floor = slot
            .segment
            .floors(order)
            .floor(slot.bucket_number() as usize);
        let is_witness = floor.witness() == slot.lane();
        let is_wrong =
            floor.is_mark() || value < floor.value() || (is_witness && value != floor.value());
        if is_wrong {
            let candidate = Floor::new(value, slot.lane());
            self.correct(slot.segment, slot.bucket_number(), order, candidate);
        }
        is_wrong
    }

    /// Accounts for the entry in `slot`, which has had weight, or none, since it got its stamp.
    #[inline]
    pub(crate) fn note_weight(self, slot: Slot<'_>, has_weight: bool) {
        self.confirm(slot.segment);
        let value = match has_weight {
            true => slot.stamp(),
            false => UNBOUNDED,
        };
        // Its remover may have come first, and no search for weight corrects a floor.
        if self.note(slot, Order::Weighted, value)
            && has_weight
            && self.value_at(slot, Order::Weighted) == UNBOUNDED
        {
            self.note(slot, Order::Weighted, UNBOUNDED);
        }
    }

    /// Sets a bucket's floor to its least value. That is `candidate` if it is below the old floor.
    #[inline(never)]
    pub(super) fn correct(self, segment: &Segment, bucket: u32, order: Order, candidate: Floor) {
        let tree = segment.floors(order);
        let risen_from = tree.revise(self.pin, bucket as usize, |old| {
            let new = match candidate.value() < old.value() {
                true => candidate,
                // Each is a loop of its own.
                false if order == Order::Stamp => self.least_in(segment, bucket, Order::Stamp, old),
                false => self.least_in(segment, bucket, order, old),
            };
            if old.is_mark() || new.value() < old.value() {
                tree.lower(bucket as usize, false, new.value());
                self.lower_directory(segment, order, new.value());
            }
            new
        });
        if risen_from.is_some_and(|old| {
            tree.raise_above(self.pin, bucket as usize, old, order != Order::Stamp)
        }) {
            self.raise_directory(segment, order);
        }
    }

    #[inline(always)]
    fn least_in(self, segment: &Segment, bucket: u32, order: Order, old: Floor) -> Floor {
        let mut least = Floor::NONE;
        for slot in segment.slots_of(bucket) {
            let value = self.value_at(slot, order);
            if value != UNBOUNDED {
                least.lower_to(Floor::new(value, slot.lane()));
                // Whoever has brought a lower one will come here too.
                if value == old.value() {
                    break;
                }
            }
        }
        least
    }

    pub(super) fn lower_directory(self, segment: &Segment, order: Order, value: u64) {
        if value != UNBOUNDED {
            let directory = self.directory();
            let tree = directory.floors(order);
            (directory.entries_for(segment)).for_each(|entry| tree.lower(entry, true, value));
        }
    }

    pub(super) fn raise_directory(self, segment: &Segment, order: Order) {
        let directory = self.directory();
        (directory.entries_for(segment)).for_each(|entry| directory.revise(self.pin, order, entry));
    }

    /// The next bucket that may hold a value of at most `limit`. A pass meets each bucket that holds
    /// one throughout.
    pub(crate) fn next_at_most(
        self,
        order: Order,
        limit: u64,
        scan: &mut Scan,
    ) -> Option<(&'g Segment, u32)> {
        loop {
            let directory = self.directory();
            let (tree, len) = (directory.floors(order), directory.len());
            let next = |position| tree.next_at_most(self.pin, limit, scale(position, len));
            let Some(entry) = scan.position.and_then(next) else {
                *scan = std::mem::take(&mut scan.wraps).then(|| Scan::from(0))?;
                continue;
            };
            let segment = directory.segment(entry);
            let salt = segment.geometry.salt;
            let from = scan.within.1 * usize::from(scan.within.0 == salt);
            if let Some(bucket) = segment.floors(order).next_at_most(self.pin, limit, from) {
                (scan.position, scan.within) = (Some(segment.start), (salt, bucket + 1));
                return Some((segment, bucket as u32));
            }
            self.raise_directory(segment, order);
            scan.position = segment.next_position();
        }
    }
}
