//! Visiting every entry, with no pin between one and the next.
//!
//! A walk goes once round the hashes, a segment at a time. It keeps the segment that it is in, and
//! goes through that one's slots even if it is replaced, following each to where its entry is now.
//! An entry keeps its slot when it is replaced, so each key that stays is met exactly once.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::entry::{Entry, Rehash};
use super::guard::Guard;
use super::index::{Lanes, Place, Segment, mix, scale};
use super::platform::Access;
use super::thread::Local;

/// A slot that can be found again under a later pin.
pub(crate) struct Bookmark(Arc<Segment>, usize);

impl Bookmark {
    pub(crate) fn new(place: Place<'_>) -> Self {
        Self(place.segment.share(), place.number())
    }
}

#[derive(Default)]
pub(crate) struct Walk {
    /// The first hash that it covers. `None` until it has begun.
    origin: Option<u64>,
    stretch: Option<Stretch>,
    may_repeat: bool,
}

impl Walk {
    /// One that may meet a key again after a merge. It hashes none, so a merge cannot hide a key
    /// whose hash has changed.
    pub(crate) fn with_repeats() -> Self {
        Self {
            may_repeat: true,
            ..Self::default()
        }
    }

    /// The first hash of the stretch that it is in.
    pub(crate) fn position(&self) -> Option<u64> {
        self.stretch.as_ref().map(|stretch| *stretch.hashes.start())
    }
}

/// The part of a walk that is in one segment.
struct Stretch {
    segment: Arc<Segment>,
    /// After a merge these are fewer than the segment has.
    hashes: RangeInclusive<u64>,
    /// The buckets still to come. Their numbers wrap round.
    buckets: Range<u32>,
    bucket: u32,
    lanes: Lanes,
}

impl Stretch {
    /// `spin` chooses the first bucket.
    fn new(segment: &Segment, start: u64, origin: u64, spin: u64) -> Self {
        let end = *segment.range().end();
        let first = scale(spin, segment.buckets() as usize) as u32;
        Self {
            segment: segment.share(),
            hashes: start..=if start < origin {
                end.min(origin - 1)
            } else {
                end
            },
            buckets: first..first + segment.buckets(),
            bucket: 0,
            lanes: Lanes::default(),
        }
    }
}

impl<'g, K, V, L: Local> Guard<K, V, L> {
    /// Where a slot's entry is now. A replaced segment's own slots lead to nodes that may be gone.
    fn follow(&'g self, place: Place<'_>) -> Option<Place<'g>> {
        self.slots().confirm(place.segment);
        let current = self.store().index.follow(self.pin(), place)?;
        // SAFETY: that segment had not been replaced during this pin, so it lasts as long as that.
        let segment = unsafe { &*std::ptr::from_ref(current.segment) };
        Some(segment.place_at(current.number()))
    }

    pub(crate) fn entry_at_bookmark(&'g self, bookmark: &Bookmark) -> Option<Entry<'g, K, V, L>> {
        self.live_at(self.follow(bookmark.0.place_at(bookmark.1))?)
    }

    /// The next live entry of a walk.
    pub(crate) fn next_entry(
        &'g self,
        walk: &mut Walk,
        rehash: Rehash<'_, K>,
    ) -> Option<Entry<'g, K, V, L>> {
        let origin = *walk.origin.get_or_insert_with(|| {
            // Removing what a walk meets first must not leave the rest in a corner, so it starts
            // elsewhere after each removal. Until then a thread's walks have the same order.
            let record = self.record();
            let spin = mix(record.nodes.retired.total() ^ record.participant.number.get() << 48);
            let spin = if crate::sync::TINY { 0 } else { spin };
            let segment = self.slots().segment(spin);
            let origin = *segment.range().start();
            walk.stretch = Some(Stretch::new(segment, origin, origin, mix(spin)));
            origin
        });
        loop {
            let stretch = walk.stretch.as_mut()?;
            while let Some(entry) = self.next_in(stretch) {
                let (hashes, all) = (&stretch.hashes, entry.place.segment.range());
                if walk.may_repeat
                    || (hashes.contains(all.start()) && hashes.contains(all.end()))
                    || hashes.contains(&rehash(entry.key()).bits())
                {
                    return Some(entry);
                }
            }
            let next = stretch.hashes.end().wrapping_add(1);
            walk.stretch =
                (next != origin).then(|| Stretch::new(self.slots().segment(next), next, origin, 0));
        }
    }

    fn next_in(&'g self, stretch: &mut Stretch) -> Option<Entry<'g, K, V, L>> {
        let segment = &*stretch.segment;
        loop {
            let Some(lane) = stretch.lanes.next() else {
                stretch.bucket = stretch.buckets.next()? % segment.buckets();
                stretch.lanes = segment.occupied(stretch.bucket);
                self.slots().confirm(segment);
                if segment.is_open() {
                    (segment.places_in(stretch.bucket)).for_each(|place| {
                        self.store().index.prefetch(self.pin(), place, Access::Read)
                    });
                }
                continue;
            };
            let place = self.follow(segment.place(stretch.bucket, lane));
            if let Some(entry) = place.and_then(|place| self.live_at(place)) {
                return Some(entry);
            }
        }
    }
}
