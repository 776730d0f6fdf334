//! Finding the entries that come first, by deadline or by last use.
//!
//! Each bucket has a bound with a witness, the lane that holds its least value. Whoever takes that
//! value away corrects the bound at once, so bounds do not go stale in bulk, and no search pays for
//! earlier writes. A bucket's bound is set only after those above it, in its segment and in the
//! directory, are low enough. So a writer whose value is no lower has nothing to do.

use super::directory::Directory;
use super::geometry::scale;
use super::min_tree::{Bound, UNBOUNDED};
use super::segment::{Place, Segment};
use super::{Index, Ranking};
use crate::raw::epoch::Pin;
use crate::sync::Ordering::{Relaxed, SeqCst};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Deadline,
    Stamp,
    /// By stamp, among the entries whose stamp is odd.
    OddStamp,
}

impl Order {
    pub(super) const ALL: [Self; 3] = [Self::Deadline, Self::Stamp, Self::OddStamp];

    #[inline]
    pub(super) fn value(self, deadline: u64, stamp: u64) -> u64 {
        match self {
            Self::Deadline => deadline,
            Self::OddStamp if stamp.is_multiple_of(2) => UNBOUNDED,
            Self::Stamp | Self::OddStamp => stamp,
        }
    }
}

/// What the eviction policy records about a new entry.
#[derive(Clone, Copy)]
pub(crate) enum Usage {
    None,
    Rank(u16),
    /// It has fewer than 60 bits.
    Stamp(u64),
}

/// A pass over the buckets whose bound is low enough. It needs no pin between steps.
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

    /// Where a later pass might begin.
    pub(crate) fn position(&self) -> u64 {
        self.position.unwrap_or(0)
    }
}

impl Directory {
    /// Brings an entry's bound up to that of its segment.
    pub(super) fn revise(&self, pin: Pin<'_>, order: Order, entry: usize) {
        let tree = &self.bounds[order as usize];
        let least = || self.segment(entry).bounds[order as usize].least();
        if least() > tree.bound(entry).value() && tree.revise(pin, entry, |_| Bound::plain(least()))
        {
            tree.raise_above(pin, entry);
        }
    }
}

impl<'g> Place<'g> {
    /// For a slot that is claimed and not published yet.
    #[inline]
    pub(in crate::raw) fn set_usage(self, usage: Usage) {
        match usage {
            Usage::None => {}
            // Relaxed: a hint.
            Usage::Rank(rank) => self.rank().store(rank, Relaxed),
            Usage::Stamp(stamp) => self.segment.stamps[self.number()].store(stamp, SeqCst),
        }
    }

    /// Panics unless the store was built with stamps.
    #[inline]
    pub(crate) fn stamp(self) -> u64 {
        // SeqCst, as is each store: `MinTree` requires that of its values.
        self.segment.stamps[self.number()].load(SeqCst)
    }
}

impl Index {
    /// How many of [`Order::ALL`] it keeps.
    #[inline]
    pub(super) fn orders(&self) -> usize {
        match self.ranking {
            Ranking::None | Ranking::Ranks => 1,
            Ranking::Stamps { odd } => 2 + usize::from(odd),
        }
    }

    /// Accounts for the value that `place` now has: [`UNBOUNDED`] if it has none.
    #[inline]
    pub(super) fn note(&self, pin: Pin<'_>, place: Place<'_>, order: Order, value: u64) {
        let bucket = place.bucket_number() as u32;
        let bound = place.segment.bounds[order as usize].bound(bucket as usize);
        let is_witness = bound.witness() == place.lane();
        if bound.is_mark() || value < bound.value() || (is_witness && value != bound.value()) {
            let lowered = Bound::new(value, place.lane());
            self.correct(pin, place.segment, bucket, order, lowered);
        }
    }

    /// Accounts for the stamp that `place` now has, if it has one.
    pub(super) fn note_stamp(&self, pin: Pin<'_>, place: Place<'_>, stamp: Option<u64>) {
        for &order in &Order::ALL[1..self.orders()] {
            let value = stamp.map_or(UNBOUNDED, |stamp| order.value(UNBOUNDED, stamp));
            self.note(pin, place, order, value);
        }
    }

    /// Sets a bucket's bound to its least value. That is `candidate` if it is below the old bound.
    #[inline(never)]
    pub(super) fn correct(
        &self,
        pin: Pin<'_>,
        segment: &Segment,
        bucket: u32,
        order: Order,
        candidate: Bound,
    ) {
        let tree = &segment.bounds[order as usize];
        let rose = tree.revise(pin, bucket as usize, |old| {
            let new = match candidate.value() < old.value() {
                true => candidate,
                false => self.least_in(pin, segment, bucket, order, old),
            };
            if old.is_mark() || new.value() < old.value() {
                tree.lower(bucket as usize, 1, new.value());
                self.lower_directory(pin, segment, order, new.value());
            }
            new
        });
        if rose && tree.raise_above(pin, bucket as usize) {
            let directory = self.directory(pin);
            (directory.entries_for(segment)).for_each(|entry| directory.revise(pin, order, entry));
        }
    }

    fn least_in(
        &self,
        pin: Pin<'_>,
        segment: &Segment,
        bucket: u32,
        order: Order,
        old: Bound,
    ) -> Bound {
        let mut least = Bound::NONE;
        for place in segment.places_in(bucket) {
            let value = match order {
                Order::Deadline => (self.occupant(pin, place).map(|it| it.state))
                    .filter(|state| state.is_live() || state.is_pending())
                    .map_or(UNBOUNDED, |state| state.deadline().moment().bits()),
                Order::Stamp | Order::OddStamp => order.value(UNBOUNDED, place.stamp()),
            };
            if value != UNBOUNDED {
                least.lower_to(Bound::new(value, place.lane()));
                // Whoever has brought a lower one will come here too.
                if value == old.value() {
                    break;
                }
            }
        }
        least
    }

    pub(super) fn lower_directory(
        &self,
        pin: Pin<'_>,
        segment: &Segment,
        order: Order,
        value: u64,
    ) {
        if value != UNBOUNDED {
            let directory = self.directory(pin);
            let tree = &directory.bounds[order as usize];
            (directory.entries_for(segment)).for_each(|entry| tree.lower(entry, 0, value));
        }
    }

    /// A lower bound on every value.
    #[inline]
    pub(super) fn least(&self, pin: Pin<'_>, order: Order) -> u64 {
        self.directory(pin).bounds[order as usize].least()
    }

    /// The next bucket whose bound is at most `limit`.
    pub(super) fn next_at_most<'g>(
        &'g self,
        pin: Pin<'g>,
        order: Order,
        limit: u64,
        scan: &mut Scan,
    ) -> Option<(&'g Segment, u32)> {
        loop {
            let directory = self.directory(pin);
            let (tree, len) = (&directory.bounds[order as usize], directory.len());
            let next = |position| tree.next_at_most(pin, limit, scale(position, len));
            let Some(entry) = scan.position.and_then(next) else {
                *scan = std::mem::take(&mut scan.wraps).then(|| Scan::from(0))?;
                continue;
            };
            let segment = directory.segment(entry);
            let salt = segment.geometry.salt();
            let from = if scan.within.0 == salt {
                scan.within.1
            } else {
                0
            };
            if let Some(bucket) = segment.bounds[order as usize].next_at_most(pin, limit, from) {
                (scan.position, scan.within) = (Some(segment.start), (salt, bucket + 1));
                return Some((segment, bucket as u32));
            }
            (directory.entries_for(segment)).for_each(|entry| directory.revise(pin, order, entry));
            scan.position = segment.range().end().checked_add(1);
        }
    }
}
