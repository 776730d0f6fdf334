//! Putting new segments in the place of old ones, and following a slot across that.
//!
//! A [`Change`] takes effect at one instant. Then, by whichever threads meet it, the directory is
//! redirected, and only after that are the new segments opened. So no key is added, and no node is
//! retired, through a new segment while an old one can still be reached.

use std::ptr;
use std::sync::Arc;

use super::Index;
use super::block::Share;
use super::bucket::LANES;

use super::segment::{Segment, Slot};
use super::status::Status;

use crate::raw::epoch::Pin;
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
struct Source {
    /// Only compared, once the change has been installed.
    segment: *const Segment,
    /// The version at which it was frozen.
    version: u64,
    /// Where its slots start among the moves.
    first: usize,
}

/// One or two old segments, and the one or two that replace them. Each old one owns a count of it.
pub(super) struct Change {
    /// The same twice, unless it is a merge.
    sources: [Source; 2],
    moves: Box<[Move]>,
    pub(super) new: Vec<Share>,
    /// A merge needs two exchanges. Whoever meets it in between decides against it.
    outcome: AtomicU8,
}

// SAFETY: its pointers are to segments, which are `Sync`, and the rest is too.
unsafe impl Send for Change {}
// SAFETY: the same.
unsafe impl Sync for Change {}

impl Change {
    /// Whether it has taken effect. If not, it never will.
    fn decide(&self, wish: u8) -> bool {
        match self.outcome.load(SeqCst) {
            UNDECIDED => match self
                .outcome
                .compare_exchange(UNDECIDED, wish, SeqCst, SeqCst)
            {
                Ok(_) => wish == WON,
                Err(outcome) => outcome == WON,
            },
            outcome => outcome == WON,
        }
    }

    fn source(&self, segment: &Segment) -> &Source {
        let found = self.sources.iter().find(|it| ptr::eq(it.segment, segment));
        found.expect("a change knows the segments that name it")
    }

    fn destination(&self, slot: Slot<'_>) -> Option<Slot<'_>> {
        let to = self.moves[self.source(slot.segment).first + slot.number()];
        (to.0 != Move::NOWHERE.0).then(|| self.new[to.0 as usize & 1].slot_at(to.slot()))
    }

    /// Whether the new segments have fewer slots than the old.
    pub(super) fn shrinks(&self) -> bool {
        self.new
            .iter()
            .map(|it| it.buckets() as usize * LANES)
            .sum::<usize>()
            < self.moves.len()
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.moves)
    }
}

/// A segment's status, with any merge decided and any installation finished.
pub(super) enum Standing<'g> {
    Open(u64),
    Frozen(u64),
    Replaced(&'g Change),
}

impl Index {
    pub(super) fn standing<'g>(&self, pin: Pin<'g>, segment: &'g Segment) -> Standing<'g> {
        loop {
            match segment.status.load() {
                Status::Open(version) => return Standing::Open(version),
                Status::Frozen(version) => return Standing::Frozen(version),
                // SAFETY: the old segments own the change, and are retired only after this one
                // has been opened.
                Status::Installing(change) => self.install(pin, unsafe { &*change }),
                seen @ Status::Replaced(change) => {
                    // SAFETY: if it won the segment owns it, and if it lost it is retired only
                    // after it has left the status.
                    let change = unsafe { &*change };
                    if change.decide(LOST) {
                        self.install(pin, change);
                        return Standing::Replaced(change);
                    }
                    let version = change.source(segment).version;
                    segment.status.change(seen, Status::Open(version + 1));
                }
            }
        }
    }

    fn install(&self, pin: Pin<'_>, change: &Change) {
        let installing = Status::Installing(ptr::from_ref(change));
        // The last is opened last. While it is not, the old addresses have not been reused.
        if !change.new[change.new.len() - 1].status.is(installing) {
            return;
        }
        self.redirect(pin, change.sources.map(|it| it.segment), &change.new);
        for segment in &change.new {
            for &order in self.orders {
                self.lower_directory(pin, segment, order, segment.floors[order as usize].least());
            }
            segment.status.change(installing, Status::Open(0));
        }
    }

    /// Replaces the `old` segments, unless one is no longer at the version that it was frozen at.
    pub(super) fn publish(
        &self,
        pin: Pin<'_>,
        old: &[(&Segment, u64)],
        moves: Box<[Move]>,
        new: Vec<Share>,
    ) -> bool {
        let source = |number: usize| Source {
            segment: old[number].0,
            version: old[number].1,
            first: number * old[0].0.buckets() as usize * LANES,
        };
        let change = Arc::new(Change {
            sources: [source(0), source(old.len() - 1)],
            moves,
            new,
            outcome: AtomicU8::new(if old.len() == 1 { WON } else { UNDECIDED }),
        });
        let this = Arc::as_ptr(&change);
        for segment in &change.new {
            (segment.status).change(Status::Open(0), Status::Installing(this));
        }
        let named = old.iter().take_while(|(segment, version)| {
            (segment.status).change(Status::Frozen(*version), Status::Replaced(this))
        });
        let named = named.count();
        if named == 0 {
            return false;
        }
        if !change.decide(if named == old.len() { WON } else { LOST }) {
            old.iter()
                .take(named)
                .for_each(|(segment, _)| _ = self.standing(pin, segment));
            let bytes = change.bytes() + change.new[0].bytes();
            pin.retire(change, bytes);
            return false;
        }
        // The index's share in each new segment, and each old segment's count of the change.
        change
            .new
            .iter()
            .for_each(|it| std::mem::forget(it.share()));
        old.iter()
            .for_each(|_| std::mem::forget(Arc::clone(&change)));
        self.install(pin, &change);
        // One half of a split has been left with the other's floors.
        for segment in &change.new {
            (self.orders.iter()).for_each(|&order| self.raise_directory(pin, segment, order));
        }
        self.segments.add(change.new.len());
        self.segments.sub(old.len());
        for &(segment, _) in old {
            let bytes = segment.bytes() + change.bytes() / old.len();
            // SAFETY: this is the index's share, and the directory has left the segment.
            pin.retire(unsafe { Share::reclaim(segment) }, bytes);
        }
        true
    }

    /// Where the entry of `slot` is now. `None` if it was dead when its segment was copied.
    #[inline(never)]
    pub(in crate::raw) fn follow<'g>(&self, pin: Pin<'g>, mut slot: Slot<'g>) -> Option<Slot<'g>> {
        while let Standing::Replaced(change) = self.standing(pin, slot.segment) {
            slot = change.destination(slot)?;
        }
        Some(slot)
    }

    /// The same, for a caller that has just changed the entry's state. It also makes sure that no
    /// copy that missed the change is ever published.
    #[inline]
    pub(super) fn settle<'g>(&self, pin: Pin<'g>, slot: Slot<'g>) -> Option<Slot<'g>> {
        if slot.segment.is_open() {
            return Some(slot);
        }
        self.settle_in_rebuild(pin, slot)
    }

    #[cold]
    fn settle_in_rebuild<'g>(&self, pin: Pin<'g>, mut slot: Slot<'g>) -> Option<Slot<'g>> {
        loop {
            match self.standing(pin, slot.segment) {
                Standing::Open(_) => return Some(slot),
                Standing::Frozen(version) => {
                    let (seen, spoilt) = (Status::Frozen(version), Status::Frozen(version + 1));
                    if slot.segment.status.change(seen, spoilt) {
                        return Some(slot);
                    }
                }
                Standing::Replaced(change) => slot = change.destination(slot)?,
            }
        }
    }
}

impl Segment {
    /// Gives up its count of the change that replaced it, if one did.
    ///
    /// # Safety
    ///
    /// Nobody else can reach the segment.
    pub(super) unsafe fn take_change(&self) -> Option<Arc<Change>> {
        let seen @ Status::Replaced(change) = self.status.load() else {
            return None;
        };
        self.status.change(seen, Status::Open(0));
        // SAFETY: `publish` left this count. One that lost has left the status by now.
        Some(unsafe { Arc::from_raw(change) })
    }
}
