//! Visiting every slot, with no pin between one and the next.
//!
//! A walk goes once round the hashes, a segment at a time. It keeps the segment that it is in, and
//! goes through that one's slots even if it is replaced, following each to where its entry is now.
//! An entry keeps its slot when it is replaced, so each key that stays is met exactly once.

use std::ops::{Range, RangeInclusive};
use std::ptr::NonNull;

use super::NodeRef;
use super::block::Share;
use super::bucket::Lanes;
use super::geometry::{KeyHash, mix, scale};
use super::pinned::PinnedIndex;
use super::rebuild::HashNode;
use super::segment::Segment;
use super::slot::{Group, Slot};
use crate::raw::pool::State;

/// A slot that can be found again under a later pin.
pub(crate) struct Bookmark(Share, usize);

impl Bookmark {
    pub(crate) fn new(slot: Slot<'_>) -> Self {
        Self(slot.segment.share(), slot.number())
    }

    pub(crate) fn follow<'g>(&self, index: PinnedIndex<'g>) -> Option<Slot<'g>> {
        index.resume(self.0.slot_at(self.1))
    }
}

impl<'g> PinnedIndex<'g> {
    /// Where a slot's entry is now. A replaced segment's own slots lead to nodes that may be gone.
    fn resume<'a>(self, slot: Slot<'a>) -> Option<Slot<'g>>
    where
        'g: 'a,
    {
        self.confirm(slot.segment);
        // SAFETY: that segment had not been replaced during this pin, so it lasts as long as that.
        Some(unsafe { self.follow(slot)?.extend() })
    }
}

/// How much of a walk one step takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    Slot,
    Bucket,
    /// A bucket too, for a caller that takes no locked instruction for each entry. The processor
    /// then overlaps their cache misses with no prefetch.
    Unhindered,
}

/// Some slots, or else one entry whose hash had to be checked. Its slot may have another key by now.
type Step<'g> = (Group<'g>, Option<(Slot<'g>, NodeRef<'g>)>);

#[derive(Default)]
pub(crate) struct Walk {
    /// The first hash that it covers. `None` until it has begun.
    origin: Option<u64>,
    stretch: Option<Stretch>,
    /// Whether it may meet a key again after a merge. It then hashes none, so a merge cannot hide
    /// a key whose hash has changed.
    may_repeat: bool,
}

/// The part of a walk that is in one segment.
struct Stretch {
    segment: Share,
    /// One of its buckets, and the lanes there that are still to come.
    bucket: u32,
    lanes: Lanes,
    /// The buckets still to come. Their numbers wrap round.
    buckets: Range<u32>,
    hashes: RangeInclusive<u64>,
    /// Whether those are all of the segment's, which they need not be after a merge.
    is_whole: bool,
}

impl Stretch {
    /// `spin` chooses the first bucket.
    fn new(segment: &Segment, start: u64, origin: u64, spin: u64) -> Self {
        let mut end = *segment.range().end();
        if start < origin {
            end = end.min(origin - 1);
        }
        let first = scale(spin, segment.buckets() as usize) as u32;
        Self {
            segment: segment.share(),
            bucket: 0,
            lanes: Lanes::default(),
            buckets: first..first + segment.buckets(),
            hashes: start..=end,
            is_whole: segment.range() == (start..=end),
        }
    }

    /// The live entry that was in the next slot, unless it belongs to another stretch.
    #[cold]
    fn follow<'g>(
        &mut self,
        index: PinnedIndex<'g>,
        hash: Option<HashNode<'_>>,
    ) -> Option<(Slot<'g>, NodeRef<'g>)> {
        let slot = index.resume(self.segment.slot(self.bucket, self.lanes.next()?)?)?;
        let node = index.node_in(slot).filter(|it| it.state.is_live())?;
        let (hashes, all) = (&self.hashes, slot.segment.range());
        let is_covered = (hashes.contains(all.start()) && hashes.contains(all.end()))
            || hash.is_none_or(|hash| hashes.contains(&hash(node.address, node.state).bits()));
        is_covered.then_some((slot, node))
    }
}

impl Walk {
    pub(crate) fn with_repeats() -> Self {
        Self {
            may_repeat: true,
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

    /// The next slots of the stretch that were claimed.
    #[inline(always)]
    pub(in crate::raw) fn next<'g>(
        &mut self,
        index: PinnedIndex<'g>,
        pace: Pace,
        hash: impl Fn(NonNull<u8>, State) -> KeyHash + Copy,
    ) -> Option<Step<'g>> {
        let stretch = self.stretch.as_mut()?;
        index.confirm(&stretch.segment);
        loop {
            let segment = &*stretch.segment;
            let is_new = stretch.lanes.bits() == 0;
            while stretch.lanes.bits() == 0 {
                let next = stretch.buckets.next()?;
                stretch.bucket = next.checked_sub(segment.buckets()).unwrap_or(next);
                stretch.lanes = segment.occupied(stretch.bucket);
            }
            if !(stretch.is_whole && segment.is_open()) {
                match stretch.follow(index, (!self.may_repeat).then_some(&{ hash })) {
                    Some((first, node)) => {
                        let lanes = Lanes::default();
                        return Some((Group { first, lanes }, Some((first, node))));
                    }
                    None => continue,
                }
            }
            // SAFETY: it is one of the segment's buckets. That was open during this pin, so it lasts as
            // long as the pin, as do the nodes that its slots lead to even once it has been replaced.
            let first = unsafe { Slot::new(segment, stretch.bucket, 0).extend() };
            let lanes = stretch.lanes;
            if is_new && pace != Pace::Unhindered {
                index.prefetch_all(Group { first, lanes });
            }
            let lanes = match pace {
                Pace::Slot => stretch.lanes.split_first(),
                Pace::Bucket | Pace::Unhindered => std::mem::take(&mut stretch.lanes),
            };
            return Some((Group { first, lanes }, None));
        }
    }

    /// `spin` chooses where the walk begins. `None` once it has gone round.
    pub(in crate::raw) fn next_stretch(&mut self, index: PinnedIndex<'_>, spin: u64) -> Option<()> {
        let Some(origin) = self.origin else {
            let segment = index.segment(spin);
            let origin = *self.origin.insert(segment.start);
            self.stretch = Some(Stretch::new(segment, origin, origin, mix(spin)));
            return Some(());
        };
        let next = self.stretch.take()?.hashes.end().wrapping_add(1);
        (next != origin)
            .then(|| self.stretch = Some(Stretch::new(index.segment(next), next, origin, 0)))
    }
}
