//! Visiting every slot, with no pin between one and the next.
//!
//! A walk goes once round the hashes, a segment at a time. It keeps the segment that it is in, and
//! goes through that one's slots even if it is replaced, following each to where its entry is now.
//! An entry keeps its slot when it is replaced, so each key that stays is met exactly once.

use std::ops::{Range, RangeInclusive};

use super::block::Share;
use super::bucket::Lanes;
use super::geometry::{KeyHash, mix, scale};
use super::segment::{Segment, Slot};
use super::slots::Slots;
use crate::cold::cold_path;
use crate::raw::platform::Access;

/// A slot that can be found again under a later pin.
pub(crate) struct Bookmark(Share, usize);

impl Bookmark {
    pub(crate) fn new(slot: Slot<'_>) -> Self {
        Self(slot.segment.share(), slot.number())
    }

    pub(crate) fn follow<'g>(&self, slots: Slots<'g>) -> Option<Slot<'g>> {
        slots.follow(self.0.slot_at(self.1))
    }
}

impl<'g> Slots<'g> {
    /// Where a slot's entry is now. A replaced segment's own slots lead to nodes that may be gone.
    #[inline(always)]
    fn follow<'a>(self, mut slot: Slot<'a>) -> Option<Slot<'g>>
    where
        'g: 'a,
    {
        self.confirm(slot.segment);
        if !slot.segment.is_open() {
            cold_path();
            slot = self.index.follow(self.pin, slot)?;
        }
        // SAFETY: that segment had not been replaced during this pin, so it lasts as long as that.
        Some(unsafe { slot.extend() })
    }
}

#[derive(Default)]
pub(crate) struct Walk {
    /// The first hash that it covers. `None` until it has begun.
    origin: Option<u64>,
    stretch: Option<Stretch>,
    /// Whether it may meet a key again after a merge. It then hashes none, so a merge cannot hide
    /// a key whose hash has changed.
    may_repeat: bool,
    /// Whether the caller takes no locked instruction for each entry, so that the processor
    /// overlaps their cache misses with no prefetch.
    is_unhindered: bool,
}

/// The part of a walk that is in one segment.
struct Stretch {
    segment: Share,
    /// One of its buckets, and the lanes there that are still to come.
    bucket: u32,
    lanes: Lanes,
    /// The buckets still to come. Their numbers wrap round.
    buckets: Range<u32>,
    /// After a merge these are fewer than the segment has.
    hashes: RangeInclusive<u64>,
    /// The segment, if it has only those hashes. It is only compared.
    whole: usize,
}

impl Stretch {
    /// `spin` chooses the first bucket.
    fn new(segment: &Segment, start: u64, origin: u64, spin: u64) -> Self {
        let end = *segment.range().end();
        let hashes = start..=if start < origin {
            end.min(origin - 1)
        } else {
            end
        };
        let first = scale(spin, segment.buckets() as usize) as u32;
        Self {
            segment: segment.share(),
            bucket: 0,
            lanes: Lanes::default(),
            buckets: first..first + segment.buckets(),
            whole: if hashes == segment.range() {
                std::ptr::from_ref(segment).addr()
            } else {
                0
            },
            hashes,
        }
    }

    #[inline(always)]
    fn next_bucket(&mut self, slots: Slots<'_>, is_unhindered: bool) -> Option<()> {
        let (segment, next) = (&*self.segment, self.buckets.next()?);
        self.bucket = next.checked_sub(segment.buckets()).unwrap_or(next);
        self.lanes = segment.occupied(self.bucket);
        if !is_unhindered && segment.is_open() {
            slots.confirm(segment);
            (segment.slots_of(self.bucket))
                .for_each(|it| slots.index.prefetch(slots.pin, it, Access::Read));
        }
        Some(())
    }
}

impl Walk {
    pub(crate) fn with_repeats() -> Self {
        Self {
            may_repeat: true,
            ..Self::default()
        }
    }

    pub(crate) fn unhindered() -> Self {
        Self {
            is_unhindered: true,
            ..Self::default()
        }
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.origin.is_some()
    }

    /// The first hash of the stretch that it is in.
    pub(crate) fn position(&self) -> Option<u64> {
        self.stretch.as_ref().map(|stretch| *stretch.hashes.start())
    }

    /// The next slot of the stretch that was claimed, and whether [`Self::covers`] must be asked
    /// about its key.
    #[inline(always)]
    pub(in crate::raw) fn next<'g>(&mut self, slots: Slots<'g>) -> Option<(Slot<'g>, bool)> {
        let stretch = self.stretch.as_mut()?;
        loop {
            let Some(lane) = stretch.lanes.next() else {
                stretch.next_bucket(slots, self.is_unhindered)?;
                continue;
            };
            // SAFETY: it is a lane of one of the segment's buckets.
            let slot = unsafe { Slot::new(&stretch.segment, stretch.bucket, lane) };
            if let Some(slot) = slots.follow(slot) {
                let segment = std::ptr::from_ref(slot.segment);
                return Some((slot, segment.addr() != stretch.whole));
            }
        }
    }

    /// Whether the key in `slot` belongs to the present stretch.
    #[cold]
    pub(in crate::raw) fn covers(&self, slot: Slot<'_>, hash: &dyn Fn() -> KeyHash) -> bool {
        let all = slot.segment.range();
        self.stretch.as_ref().is_some_and(|Stretch { hashes, .. }| {
            self.may_repeat
                || (hashes.contains(all.start()) && hashes.contains(all.end()))
                || hashes.contains(&hash().bits())
        })
    }

    /// `spin` chooses where the walk begins. `None` once it has gone round.
    pub(in crate::raw) fn next_stretch(&mut self, slots: Slots<'_>, spin: u64) -> Option<()> {
        let Some(origin) = self.origin else {
            let segment = slots.segment(spin);
            let origin = *self.origin.insert(segment.start);
            self.stretch = Some(Stretch::new(segment, origin, origin, mix(spin)));
            return Some(());
        };
        let next = self.stretch.take()?.hashes.end().wrapping_add(1);
        (next != origin)
            .then(|| self.stretch = Some(Stretch::new(slots.segment(next), next, origin, 0)))
    }
}
