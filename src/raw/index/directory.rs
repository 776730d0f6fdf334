//! The array that leads from the top bits of a hash to its segment.
//!
//! Its length is a power of two, and a segment has every entry of its range. To resize it, a thread
//! copies it and publishes the copy through its [`Status`]. Every access is `SeqCst`.

use std::ops::RangeInclusive;
use std::ptr;
use std::sync::Arc;

use super::block::{Route, Share};
use super::copy::Plan;
use super::geometry::{Size, scale};
use super::min_tree::{Floor, MinTree};
use super::order::Order;
use super::segment::Segment;
use super::status::{AtomicStatus, Status};
use super::{Index, PinnedIndex};
use crate::raw::memory::AllocError;
use crate::sync::{AtomicPtr, AtomicU64, Ordering::SeqCst};

/// Each is a [`Route`].
pub(super) type Routes = Arc<[AtomicPtr<Segment>]>;

pub(super) struct Directory {
    /// Never empty. The index owns a share in each segment, however many entries lead to it.
    pub(super) routes: Routes,
    /// By [`Order`], with a leaf for each entry that bounds the root of its segment's tree.
    floors: [Box<[AtomicU64]>; 3],
    status: AtomicStatus<Directory>,
}

impl Directory {
    /// Each floor starts at `floor`.
    fn new(
        routes: impl ExactSizeIterator<Item = Route>,
        orders: &[Order],
        floor: Floor,
    ) -> Result<Box<Self>, AllocError> {
        let mut floors: [Box<[_]>; 3] = Default::default();
        for &order in orders {
            let words = MinTree::over(std::iter::repeat_n(floor, routes.len()))?;
            floors[order as usize] = words.into_iter().map(AtomicU64::from).collect();
        }
        // No larger than a tree, whose allocation could fail without an abort.
        let routes = routes.map(|it| AtomicPtr::new(it.0)).collect();
        let status = AtomicStatus::open();
        Ok(Box::new(Self {
            routes,
            floors,
            status,
        }))
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.routes.len()
    }

    #[inline]
    pub(super) fn floors(&self, order: Order) -> MinTree<'_> {
        let (words, leaves) = (&*self.floors[order as usize], self.len());
        MinTree { words, leaves }
    }

    /// Its segment lasts as long as this borrow. A directory is borrowed only under a pin that
    /// began while it was current, and a segment is retired only after the current directory has
    /// ceased to lead to it.
    #[inline]
    fn route(&self, entry: usize) -> Route {
        Route(self.routes[entry].load(SeqCst))
    }

    #[inline]
    pub(super) fn route_at(&self, position: u64) -> Route {
        let entry = scale(position, self.len());
        // SAFETY: there is an entry, and `scale` stays below the length.
        unsafe { std::hint::assert_unchecked(entry < self.len()) };
        self.route(entry)
    }

    /// The segment of an entry.
    #[inline]
    pub(super) fn segment(&self, entry: usize) -> &Segment {
        // SAFETY: see `route`.
        unsafe { &*self.route(entry).segment() }
    }

    #[inline]
    pub(super) fn segment_at(&self, position: u64) -> &Segment {
        // SAFETY: see `route`.
        unsafe { &*self.route_at(position).segment() }
    }

    /// The entries that lead to the hashes of `segment`.
    pub(super) fn entries_for(&self, segment: &Segment) -> RangeInclusive<usize> {
        let (start, end) = segment.range().into_inner();
        scale(start, self.len())..=scale(end, self.len())
    }

    pub(super) fn bytes(&self) -> usize {
        let floors: usize = self.floors.iter().map(|it| size_of_val(&**it)).sum();
        size_of::<Self>() + size_of_val(&*self.routes) + floors
    }
}

impl Index {
    /// Gives a new index its first directory and segment.
    pub(super) fn start(self, salt: u64) -> Result<Self, AllocError> {
        let plan = Plan {
            start: 0,
            depth: 0,
            size: Size::at_least(1),
            salt,
            number: 0,
        };
        let segment = self.build(plan, &[], &[], &mut [])?;
        let routes = std::iter::once(segment.route());
        let directory = Directory::new(routes, self.orders, Floor::NONE)?;
        std::mem::forget(segment);
        self.directory.store(Box::into_raw(directory), SeqCst);
        Ok(self)
    }

    /// If `directory` has been replaced, sees to it that the index leads to its successor.
    fn pass_over(&self, directory: &Directory) -> bool {
        let Status::Replaced(next) = directory.status.load() else {
            return false;
        };
        let old = ptr::from_ref(directory).cast_mut();
        let _ = (self.directory).compare_exchange(old, next.cast_mut(), SeqCst, SeqCst);
        true
    }

    /// Each segment, for a caller that has the store to itself.
    ///
    /// # Safety
    ///
    /// No other thread uses the index while the result is in use.
    pub(in crate::raw) unsafe fn segment_at_rest(&self, position: u64) -> &Segment {
        // SAFETY: as the caller promises.
        unsafe { &*self.directory.load(SeqCst) }.segment_at(position)
    }
}

impl<'g> PinnedIndex<'g> {
    #[inline]
    pub(super) fn directory(self) -> &'g Directory {
        // SAFETY: a directory is retired only after this pointer has left it.
        unsafe { &*self.directory.load(SeqCst) }
    }

    #[cfg(crossbeam_loom)]
    pub(in crate::raw) fn directory_len(self) -> usize {
        self.directory().len()
    }

    /// Points the entries of each `new` segment at it, if they still lead to an `old` one.
    pub(super) fn redirect(self, old: [*const Segment; 2], new: &[Share]) {
        loop {
            // The rebuild saw to the depth, so this fails only if a halving came in between.
            if self.deepen(new[0].depth).is_err() {
                // A panic would leave the handover half made.
                std::alloc::handle_alloc_error(std::alloc::Layout::new::<Directory>());
            }
            let directory = self.directory();
            if directory.len().ilog2() < new[0].depth {
                continue;
            }
            for segment in new {
                for number in directory.entries_for(segment) {
                    let (entry, current) = (&directory.routes[number], directory.route(number));
                    if old.contains(&current.segment()) {
                        let _ =
                            entry.compare_exchange(current.0, segment.route().0, SeqCst, SeqCst);
                    }
                }
            }
            // Spoils any copy that may have missed these. Another thread's bump does as well.
            if let seen @ Status::Open(version) = directory.status.load() {
                directory.status.change(seen, Status::Open(version + 1));
            }
            if !self.pass_over(directory) {
                return;
            }
        }
    }

    /// Doubles the directory until it has room for a segment of this depth.
    pub(super) fn deepen(self, depth: u32) -> Result<(), AllocError> {
        while let directory = self.directory()
            && directory.len().ilog2() < depth
        {
            self.resize(directory, 2 * directory.len())?;
        }
        Ok(())
    }

    /// Halves the directory for as long as no segment needs its depth.
    pub(super) fn flatten(self) -> Result<(), AllocError> {
        while let directory = self.directory()
            && self.segments.get() <= directory.len() / 2
            && directory.len() > 1
            && (0..directory.len())
                .step_by(2)
                .all(|even| ptr::eq(directory.segment(even), directory.segment(even + 1)))
            && self.resize(directory, directory.len() / 2)?
        {}
        Ok(())
    }

    /// Tries once to replace `old` with a copy of twice or half its length.
    fn resize(self, old: &Directory, len: usize) -> Result<bool, AllocError> {
        let (this, seen) = (self.directory.load(SeqCst), old.status.load());
        if self.pass_over(old) || !ptr::eq(this, old) {
            return Ok(false);
        }
        let mut has_split = false;
        let route = |number: usize| {
            if len > old.len() {
                return old.route(number / 2);
            }
            let route = old.route(2 * number);
            has_split |= route != old.route(2 * number + 1);
            route
        };
        // Zero hides nothing, whatever is written meanwhile.
        let new = Directory::new((0..len).map(route), self.orders, Floor::plain(0))?;
        if has_split {
            return Ok(false);
        }
        let new = Box::into_raw(new);
        if !old.status.change(seen, Status::Replaced(new)) {
            // SAFETY: it was never shared.
            drop(unsafe { Box::from_raw(new) });
            return Ok(false);
        }
        self.pass_over(old);
        // SAFETY: `this` is the box of `old`, the index has left it, and this thread alone
        // replaced it.
        unsafe { self.pin.retire_box(this, old.bytes()) };
        let current = self.directory();
        for &order in self.orders {
            (0..current.len()).for_each(|entry| current.revise(self.pin, order, entry));
        }
        Ok(true)
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        let directory = self.directory.load(SeqCst);
        if directory.is_null() {
            return;
        }
        // SAFETY: nobody else is using the index, so the directory is its own.
        let directory = unsafe { Box::from_raw(directory) };
        let mut last = ptr::null();
        for segment in (0..directory.len()).map(|entry| directory.route(entry).segment()) {
            if segment != std::mem::replace(&mut last, segment) {
                // SAFETY: this is the index's share. A segment's entries are adjacent.
                drop(unsafe { Share::reclaim(segment) });
            }
        }
    }
}
