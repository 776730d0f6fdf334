//! Putting new segments in the place of old ones, and following a slot across that.
//!
//! A [`Handover`] takes effect at one instant. Then, by whichever threads meet it, the directory is
//! redirected, and only after that are the new segments opened. So no key is added, and no node is
//! retired, through a new segment while an old one can still be reached.

use std::ptr;
use std::sync::Arc;

use super::PinnedIndex;
use super::block::Share;
use super::bucket::LANES;
use super::segment::Segment;
use super::slot::Slot;
use super::status::Status;
use crate::sync::{AtomicU8, Ordering::SeqCst};

const UNDECIDED: u8 = 0;
const WON: u8 = 1;
const LOST: u8 = 2;

/// Where an old slot's entry went: a slot's number, and which of the new segments.
#[derive(Clone, Copy)]
pub(super) struct Move(u32);

impl Move {
    pub(super) const NOWHERE: Self = Self(u32::MAX);

    pub(super) fn to(segment: usize, slot: usize) -> Self {
        Self((slot << 1 | segment) as u32)
    }

    pub(super) fn slot(self) -> usize {
        self.0 as usize >> 1
    }
}

/// A segment that was copied.
#[derive(Clone, Copy)]
struct Predecessor {
    /// Only compared, once the handover has been installed.
    segment: *const Segment,
    /// The version at which it was frozen.
    version: u64,
    /// Where its slots start among the moves.
    first: usize,
}

/// One or two old segments, and the one or two that replace them. Each old one owns a count of it.
pub(super) struct Handover {
    /// The same twice, unless it is a merge.
    sources: [Predecessor; 2],
    moves: Box<[Move]>,
    pub(super) new: Vec<Share>,
    /// A merge needs two exchanges. Whoever meets it in between decides against it.
    outcome: AtomicU8,
}

// SAFETY: its pointers are to segments, which are `Sync`, and the rest is too.
unsafe impl Send for Handover {}
// SAFETY: the same.
unsafe impl Sync for Handover {}

impl Handover {
    /// Whether it has taken effect. If not, it never will.
    fn decide(&self, wish: u8) -> bool {
        match self.outcome.load(SeqCst) {
            UNDECIDED => {
                let result = (self.outcome).compare_exchange(UNDECIDED, wish, SeqCst, SeqCst);
                result.err().unwrap_or(wish) == WON
            }
            outcome => outcome == WON,
        }
    }

    fn source(&self, segment: &Segment) -> &Predecessor {
        let found = self.sources.iter().find(|it| ptr::eq(it.segment, segment));
        found.expect("a handover knows the segments that name it")
    }

    fn destination(&self, slot: Slot<'_>) -> Option<Slot<'_>> {
        let to = self.moves[self.source(slot.segment).first + slot.number()];
        (to.0 != Move::NOWHERE.0).then(|| self.new[to.0 as usize & 1].slot_at(to.slot()))
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.moves)
    }
}

/// A segment's status, with any merge decided and any installation finished.
pub(super) enum Standing<'g> {
    Open(u64),
    Frozen(u64),
    Replaced(&'g Handover),
}

impl<'g> PinnedIndex<'g> {
    pub(super) fn standing(self, segment: &'g Segment) -> Standing<'g> {
        loop {
            match segment.status.load() {
                Status::Open(version) => return Standing::Open(version),
                Status::Frozen(version) => return Standing::Frozen(version),
                // SAFETY: the old segments own the handover, and are retired only after this one
                // has been opened.
                Status::Installing(handover) => self.install(unsafe { &*handover }),
                seen @ Status::Replaced(handover) => {
                    // SAFETY: if it won the segment owns it, and if it lost it is retired only
                    // after it has left the status.
                    let handover = unsafe { &*handover };
                    if handover.decide(LOST) {
                        self.install(handover);
                        return Standing::Replaced(handover);
                    }
                    let version = handover.source(segment).version;
                    segment.status.change(seen, Status::Open(version + 1));
                }
            }
        }
    }

    fn install(self, handover: &Handover) {
        let installing = Status::Installing(ptr::from_ref(handover));
        // The last is opened last. While it is not, the old addresses have not been reused.
        if !handover.new[handover.new.len() - 1].status.is(installing) {
            return;
        }
        self.redirect(handover.sources.map(|it| it.segment), &handover.new);
        for segment in &handover.new {
            for &order in self.orders {
                self.lower_directory(segment, order, segment.floors(order).least());
            }
            segment.status.change(installing, Status::Open(0));
        }
    }

    /// Replaces the `old` segments, unless one is no longer at the version that it was frozen at.
    pub(super) fn publish(
        self,
        old: &[(&Segment, u64)],
        moves: Box<[Move]>,
        new: Vec<Share>,
    ) -> bool {
        let source = |number: usize| Predecessor {
            segment: old[number].0,
            version: old[number].1,
            first: number * old[0].0.buckets() as usize * LANES,
        };
        let handover = Arc::new(Handover {
            sources: [source(0), source(old.len() - 1)],
            moves,
            new,
            outcome: AtomicU8::new(if old.len() == 1 { WON } else { UNDECIDED }),
        });
        let this = Arc::as_ptr(&handover);
        for segment in &handover.new {
            (segment.status).change(Status::Open(0), Status::Installing(this));
        }
        let named = old.iter().take_while(|(segment, version)| {
            (segment.status).change(Status::Frozen(*version), Status::Replaced(this))
        });
        let named = named.count();
        if named == 0 {
            return false;
        }
        if !handover.decide(if named == old.len() { WON } else { LOST }) {
            (old[..named].iter()).for_each(|(segment, _)| _ = self.standing(segment));
            let bytes = handover.bytes() + handover.new[0].bytes;
            self.pin.retire(handover, bytes);
            return false;
        }
        // The index's share in each new segment, and each old segment's count of the handover.
        (handover.new.iter()).for_each(|it| std::mem::forget(it.share()));
        (old.iter()).for_each(|_| std::mem::forget(Arc::clone(&handover)));
        self.install(&handover);
        // One half of a split has been left with the other's floors.
        for segment in &handover.new {
            (self.orders.iter()).for_each(|&order| self.raise_directory(segment, order));
        }
        self.segments.add(handover.new.len());
        self.segments.sub(old.len());
        for &(segment, _) in old {
            let bytes = segment.bytes + handover.bytes() / old.len();
            // SAFETY: this is the index's share, and the directory has left the segment.
            self.pin.retire(unsafe { Share::reclaim(segment) }, bytes);
        }
        true
    }

    /// Where the entry of `slot` is now. `None` if it was dead when its segment was copied.
    #[inline(never)]
    pub(in crate::raw) fn follow(self, mut slot: Slot<'g>) -> Option<Slot<'g>> {
        while let Standing::Replaced(handover) = self.standing(slot.segment) {
            slot = handover.destination(slot)?;
        }
        Some(slot)
    }

    /// The same, for a caller that has just changed the entry's state. It also makes sure that no
    /// copy that missed the change is ever published.
    #[inline]
    pub(super) fn settle(self, slot: Slot<'g>) -> Option<Slot<'g>> {
        if slot.segment.is_open() {
            return Some(slot);
        }
        self.settle_in_rebuild(slot)
    }

    #[cold]
    fn settle_in_rebuild(self, mut slot: Slot<'g>) -> Option<Slot<'g>> {
        loop {
            match self.standing(slot.segment) {
                Standing::Open(_) => return Some(slot),
                Standing::Frozen(version) => {
                    let (seen, spoilt) = (Status::Frozen(version), Status::Frozen(version + 1));
                    if slot.segment.status.change(seen, spoilt) {
                        return Some(slot);
                    }
                }
                Standing::Replaced(handover) => slot = handover.destination(slot)?,
            }
        }
    }
}

impl Segment {
    /// Gives up its count of the handover that replaced it, if one did.
    ///
    /// # Safety
    ///
    /// Nobody else can reach the segment.
    pub(super) unsafe fn take_handover(&self) -> Option<Arc<Handover>> {
        let seen @ Status::Replaced(handover) = self.status.load() else {
            return None;
        };
        self.status.change(seen, Status::Open(0));
        // SAFETY: `publish` left this count. One that lost has left the status by now.
        Some(unsafe { Arc::from_raw(handover) })
    }
}
