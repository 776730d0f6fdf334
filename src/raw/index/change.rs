//! Putting new segments in the place of old ones, and following a slot across that.
//!
//! A [`Change`] takes effect at one instant. Then, by whichever threads meet it, the directory is
//! redirected, and only after that are the new segments opened. So no key is added, and no node is
//! retired, through a new segment while an old one can still be reached.

use std::ptr;
use std::sync::Arc;

use super::Index;

use super::segment::{Place, Segment};
use super::status::Status;
use crate::cold::out_of_line;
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
}

/// A segment that was copied.
pub(super) struct Source {
    /// Only compared, once the change has been installed.
    pub(super) segment: *const Segment,
    /// The version at which it was frozen.
    pub(super) version: u64,
    pub(super) moves: Box<[Move]>,
}

/// One or two old segments, and the one or two that replace them. Each old one owns a count of it.
pub(super) struct Change {
    sources: Vec<Source>,
    new: Vec<Arc<Segment>>,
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

    fn destination(&self, place: Place<'_>) -> Option<Place<'_>> {
        let Move(bits) = self.source(place.segment).moves[place.number()];
        (bits != u32::MAX).then(|| self.new[bits as usize & 1].place_at(bits as usize >> 1))
    }

    fn bytes(&self) -> usize {
        let moves = self.sources.iter().map(|it| size_of_val(&*it.moves));
        size_of::<Self>() + 2 * size_of::<Source>() + moves.sum::<usize>()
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
        let old = [0, change.sources.len() - 1].map(|number| change.sources[number].segment);
        self.redirect(pin, &old, &change.new);
        for segment in &change.new {
            for &order in self.orders() {
                self.lower_directory(pin, segment, order, segment.bounds[order as usize].least());
            }
            segment.status.change(installing, Status::Open(0));
        }
    }

    /// Replaces the `sources`, which this thread's pin protects, unless one is no longer as it
    /// was frozen.
    pub(super) fn publish(&self, pin: Pin<'_>, sources: Vec<Source>, new: Vec<Segment>) -> bool {
        let change = Arc::new(Change {
            outcome: AtomicU8::new(if sources.len() == 1 { WON } else { UNDECIDED }),
            sources,
            new: new.into_iter().map(Segment::into_shared).collect(),
        });
        let this = Arc::as_ptr(&change);
        for segment in &change.new {
            (segment.status).change(Status::Open(0), Status::Installing(this));
        }
        // SAFETY: as the caller promises.
        let source = |it: &Source| (unsafe { &*it.segment }, it.version);
        let old = || change.sources.iter().map(source);
        let named = old().take_while(|(segment, version)| {
            (segment.status).change(Status::Frozen(*version), Status::Replaced(this))
        });
        let named = named.count();
        if named == 0 {
            return false;
        }
        if !change.decide(if named == change.sources.len() {
            WON
        } else {
            LOST
        }) {
            old()
                .take(named)
                .for_each(|(segment, _)| _ = self.standing(pin, segment));
            let bytes = change.bytes() + change.new[0].bytes();
            pin.retire(change, bytes);
            return false;
        }
        // The index's count of each new segment, and each old segment's of the change.
        change.new.iter().cloned().for_each(std::mem::forget);
        old().for_each(|_| std::mem::forget(Arc::clone(&change)));
        self.install(pin, &change);
        // One half of a split has been left with the other's bounds.
        for segment in &change.new {
            (self.orders().iter()).for_each(|&order| self.raise_directory(pin, segment, order));
        }
        self.segments.add(change.new.len());
        self.segments.sub(change.sources.len());
        for (segment, _) in old() {
            let owned = segment.share();
            // SAFETY: this is the index's count, and the directory has left the segment.
            unsafe { Arc::decrement_strong_count(Arc::as_ptr(&owned)) };
            pin.retire(
                owned,
                segment.bytes() + change.bytes() / change.sources.len(),
            );
        }
        true
    }

    /// Where the entry of `place` is now. `None` if it was dead when its segment was copied.
    pub(in crate::raw) fn follow<'g>(
        &self,
        pin: Pin<'g>,
        mut place: Place<'g>,
    ) -> Option<Place<'g>> {
        while let Standing::Replaced(change) = self.standing(pin, place.segment) {
            place = change.destination(place)?;
        }
        Some(place)
    }

    /// The same, for a caller that has just changed the entry's state. It also makes sure that no
    /// copy that missed the change is ever published.
    #[inline]
    pub(super) fn settle<'g>(&self, pin: Pin<'g>, place: Place<'g>) -> Option<Place<'g>> {
        if place.segment.is_open() {
            return Some(place);
        }
        out_of_line(move || self.settle_in_rebuild(pin, place))
    }

    fn settle_in_rebuild<'g>(&self, pin: Pin<'g>, mut place: Place<'g>) -> Option<Place<'g>> {
        loop {
            match self.standing(pin, place.segment) {
                Standing::Open(_) => return Some(place),
                Standing::Frozen(version) => {
                    let (seen, spoilt) = (Status::Frozen(version), Status::Frozen(version + 1));
                    if place.segment.status.change(seen, spoilt) {
                        return Some(place);
                    }
                }
                Standing::Replaced(change) => place = change.destination(place)?,
            }
        }
    }
}

impl Segment {
    pub(super) fn into_shared(self) -> Arc<Self> {
        let shared = Arc::new(self);
        // For `share`.
        let _ = Arc::as_ptr(&shared).expose_provenance();
        shared
    }

    /// Gives up its count of the change that replaced it, if one did.
    fn take_change(&mut self) -> Option<Arc<Change>> {
        let seen @ Status::Replaced(change) = self.status.load() else {
            return None;
        };
        self.status.change(seen, Status::Open(0));
        // SAFETY: `publish` left this count. One that lost has left the status by now.
        Some(unsafe { Arc::from_raw(change) })
    }
}

impl Drop for Segment {
    /// An idle iterator can keep a long chain of successors, so this does not recurse.
    fn drop(&mut self) {
        let mut changes = Vec::from_iter(self.take_change());
        while let Some(change) = changes.pop() {
            let new = Arc::into_inner(change).map(|change| change.new);
            let last_uses = new.into_iter().flatten().filter_map(Arc::into_inner);
            changes.extend(last_uses.filter_map(|mut segment| segment.take_change()));
        }
    }
}
