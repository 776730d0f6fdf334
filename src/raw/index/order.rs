//! Finding the entries that come first, by deadline or by last use, and those that have weight.
//!
//! Each bucket has a bound with a witness, the lane that holds its least value. Whoever takes that
//! value away corrects the bound at once, so bounds do not go stale in bulk, and no search pays for
//! earlier writes. A bucket's bound is set only after those above it, in its segment and in the
//! directory, are low enough. So a writer whose value is no lower has nothing to do.

use super::directory::Directory;
use super::geometry::scale;
use super::min_tree::{Bound, UNBOUNDED};
use super::segment::{Place, Segment};
use super::{Index, Occupant, Ranking};
use crate::raw::epoch::Pin;
use crate::sync::Ordering::{Relaxed, SeqCst};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Deadline,
    Stamp,
    /// By stamp, among the entries that have weight. Where there are no stamps, all are zero.
    Weighted,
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

    /// A pass that begins at a bucket.
    pub(crate) fn from_bucket(segment: &Segment, bucket: u32) -> Self {
        Self {
            position: Some(segment.start),
            within: (segment.geometry.salt(), bucket as usize),
            wraps: true,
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
    /// The orders that it keeps. The first is by deadline.
    #[inline]
    pub(super) fn orders(&self) -> &'static [Order] {
        use Order::{Deadline, Stamp, Weighted};
        match self.ranking {
            Ranking::None | Ranking::Ranks { weighed: false } => &[Deadline],
            Ranking::Ranks { weighed: true } => &[Deadline, Weighted],
            Ranking::Stamps { weighed: false } => &[Deadline, Stamp],
            Ranking::Stamps { weighed: true } => &[Deadline, Stamp, Weighted],
        }
    }

    /// What a slot has now, or [`UNBOUNDED`].
    #[inline]
    pub(super) fn value_at(&self, pin: Pin<'_>, place: Place<'_>, order: Order) -> u64 {
        let entry =
            || (self.occupant(pin, place)).filter(|it| it.state.is_live() || it.state.is_pending());
        match order {
            Order::Deadline => entry().map_or(UNBOUNDED, |it| it.state.deadline().moment().bits()),
            Order::Weighted if !entry().is_some_and(|it| self.has_weight(it)) => UNBOUNDED,
            Order::Weighted if place.segment.stamps.is_empty() => 0,
            Order::Stamp | Order::Weighted => place.stamp(),
        }
    }

    /// For an occupant that is live or pending. `false` if entries are not weighed.
    #[inline]
    pub(super) fn has_weight(&self, occupant: Occupant<'_>) -> bool {
        matches!(self.ranking, Ranking::Ranks { weighed: true } | Ranking::Stamps { weighed: true })
            // SAFETY: the occupant's pin protects the node.
            && unsafe { self.pool.last_field(occupant.id) }.get() > 0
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

    /// Accounts for the stamp and the weight that `place` now has, unless it `is_vacated`.
    pub(super) fn note_ranking(&self, pin: Pin<'_>, place: Place<'_>, is_vacated: bool) {
        for &order in &self.orders()[1..] {
            let value = match is_vacated {
                true => UNBOUNDED,
                false => self.value_at(pin, place, order),
            };
            self.note(pin, place, order, value);
            // Its remover may have come first, and no search for weight corrects a bound.
            if order == Order::Weighted
                && value != UNBOUNDED
                && self.value_at(pin, place, order) == UNBOUNDED
            {
                self.note(pin, place, order, UNBOUNDED);
            }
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
            self.raise_directory(pin, segment, order);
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
            let value = self.value_at(pin, place, order);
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

    pub(super) fn raise_directory(&self, pin: Pin<'_>, segment: &Segment, order: Order) {
        let directory = self.directory(pin);
        (directory.entries_for(segment)).for_each(|entry| directory.revise(pin, order, entry));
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
            self.raise_directory(pin, segment, order);
            scan.position = segment.next_position();
        }
    }
}
