//! The slots on a key's path that bear its tag. The first is nearly always the key's own.

use super::block::{Route, buckets_of};
use super::bucket::Lanes;
use super::geometry::KeyHash;
use super::segment::Segment;
use super::slot::{Group, Slot};
use crate::raw::platform::{Access, prefetch};

pub(in crate::raw) struct Search<'g> {
    /// Those that are left of the bucket that it has come to.
    pub(in crate::raw) group: Group<'g>,
    pub(in crate::raw) hash: KeyHash,
}

impl<'g> Search<'g> {
    /// # Safety
    ///
    /// `route` is that of a segment that lasts for `'g`.
    #[inline(always)]
    pub(super) unsafe fn new(route: Route, hash: KeyHash) -> Self {
        // SAFETY: as the caller promises, and a route has its segment's size.
        unsafe { Self::at(&*route.segment(), hash, route.home(hash)) }
    }

    /// # Safety
    ///
    /// The segment has such a bucket.
    #[inline(always)]
    unsafe fn at(segment: &'g Segment, hash: KeyHash, bucket: u32) -> Self {
        // SAFETY: as the caller promises.
        let first = unsafe { Slot::new(segment, bucket, 0) };
        let lanes = first.bucket().tagged(hash);
        let group = Group { first, lanes };
        Self { group, hash }
    }

    #[inline(always)]
    pub(in crate::raw) fn segment(&self) -> &'g Segment {
        self.group.first.segment
    }

    /// Whether the key may be in a later bucket.
    #[inline(always)]
    pub(in crate::raw) fn goes_on(&self) -> bool {
        self.group.first.bucket().has_spilled(self.hash)
    }

    /// Starts fetching the buckets after the home, if the key may be there.
    pub(in crate::raw) fn prefetch_secondary(&self) {
        if self.goes_on() {
            for bucket in self.segment().geometry.secondary(self.hash) {
                prefetch(self.segment().bucket(bucket), Access::Read);
            }
        }
    }
}

impl<'g> Iterator for Search<'g> {
    type Item = Slot<'g>;

    #[inline(always)]
    fn next(&mut self) -> Option<Slot<'g>> {
        if self.group.lanes.bits() == 0 {
            if !self.goes_on() {
                return None;
            }

            let (segment, bucket) = (self.segment(), self.group.first.bucket_number());
            let (bucket, lanes) = segment.next_tagged(self.hash, bucket);
            // SAFETY: it is on the key's path.
            let first = unsafe { Slot::new(segment, bucket, 0) };
            self.group = Group { first, lanes };
        }
        self.group.next()
    }
}

impl Segment {
    #[inline]
    pub(in crate::raw) fn search(&self, hash: KeyHash) -> Search<'_> {
        // SAFETY: a home is in the primary tier.
        unsafe { Search::at(self, hash, self.geometry.size.home(hash)) }
    }

    #[inline(never)]
    pub(super) fn count_tagged(&self, hash: KeyHash) -> usize {
        self.search(hash).count()
    }

    /// The next bucket on the key's path that bears its tag, and in which lanes: none if the search
    /// is over.
    #[inline(never)]
    fn next_tagged(&self, hash: KeyHash, mut number: u32) -> (u32, Lanes) {
        let stop_at = move |number: u32| {
            // SAFETY: it is on the key's path.
            let search = unsafe { Search::at(self, hash, number) };
            let lanes = search.group.lanes;
            (lanes.bits() != 0 || !search.goes_on()).then_some((number, lanes))
        };
        if number < self.geometry.homes {
            let [left, right] = self.geometry.secondary(hash);
            // Either is as likely as the other, so both are fetched at once.
            prefetch(buckets_of(self).wrapping_add(right as usize), Access::Read);
            if let Some(found) = stop_at(left).or_else(|| stop_at(right)) {
                return found;
            }
            number = right;
        }
        self.next_tagged_beyond(hash, number)
    }

    #[cold]
    #[inline(never)]
    fn next_tagged_beyond(&self, hash: KeyHash, mut number: u32) -> (u32, Lanes) {
        while let Some(next) = self.geometry.after(hash, number) {
            let bucket = self.bucket(next);
            let lanes = bucket.tagged(hash);
            if lanes.bits() != 0 || !bucket.has_spilled(hash) {
                return (next, lanes);
            }
            number = next;
        }
        (number, Lanes::default())
    }
}
