//! A lock-free tree of *floors*: lower bounds that lead to the earliest deadline or oldest use.
//!
//! Raising a floor races with the arrival of a lower value. So the raiser first swaps in a *mark*
//! of its own, then looks below, and then exchanges its mark for the result. A mark reads as zero,
//! so a raiser that stalls hides nothing, and whoever brings a value takes a mark away.
//!
//! Every access is `SeqCst`. A lowerer writes its value and then reads the floor, a raiser writes
//! the floor and then reads the values, so at least one sees the other.

use crate::raw::epoch::Pin;
use crate::raw::memory::{AllocError, try_vec};
use crate::raw::pool::Moment;
use crate::sync::{AtomicU64, Ordering::SeqCst, TINY};

const FANOUT: usize = if TINY { 2 } else { 16 };
/// The floor where there is no value. Every value is below it.
pub(super) const UNBOUNDED: u64 = Moment::NEVER.bits();
const WITNESS: u64 = (1 << Moment::SPARE_BITS) - 1;
const NO_WITNESS: u32 = 14;
const MARK: u32 = 15;

/// A value and its *witness*, the lane of a bucket that has it; or else a thread's mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Floor(u64);

impl Floor {
    pub(super) const NONE: Self = Self::plain(UNBOUNDED);

    #[inline]
    pub(super) const fn new(value: u64, witness: u32) -> Self {
        Self(value << Moment::SPARE_BITS | witness as u64)
    }

    pub(super) const fn plain(value: u64) -> Self {
        Self::new(value, NO_WITNESS)
    }

    #[inline]
    pub(super) fn is_mark(self) -> bool {
        self.witness() == MARK
    }

    #[inline]
    pub(super) fn witness(self) -> u32 {
        (self.0 & WITNESS) as u32
    }

    #[inline]
    pub(super) fn value(self) -> u64 {
        if self.is_mark() {
            0
        } else {
            self.0 >> Moment::SPARE_BITS
        }
    }

    /// `None` if there is no value.
    #[inline]
    pub(super) fn bound(self) -> Option<u64> {
        (self.0 < Self::new(UNBOUNDED, 0).0).then(|| self.value())
    }

    #[inline]
    fn is_at_most(self, limit: u64) -> bool {
        self.0 <= (limit << Moment::SPARE_BITS | WITNESS) || self.is_mark()
    }

    /// Keeps the lesser value.
    #[inline]
    pub(super) fn lower_to(&mut self, other: Self) {
        self.0 = self.0.min(other.0);
    }
}

impl Default for Floor {
    fn default() -> Self {
        Self::NONE
    }
}

impl From<Floor> for AtomicU64 {
    fn from(floor: Floor) -> Self {
        Self::new(floor.0)
    }
}

/// A word's position in its level, and that level's among the words.
#[derive(Clone, Copy)]
struct Cursor {
    start: usize,
    width: usize,
    at: usize,
}

impl Cursor {
    fn word(self) -> usize {
        self.start + self.at
    }

    fn parent(self) -> Option<Self> {
        (self.width > 1).then(|| Self {
            start: self.start + self.width,
            width: self.width.div_ceil(FANOUT),
            at: self.at / FANOUT,
        })
    }

    /// The words that have the same parent.
    fn family(self) -> std::ops::Range<usize> {
        let first = self.at / FANOUT * FANOUT;
        self.start + first..self.start + self.width.min(first + FANOUT)
    }
}

/// A view of a segment's or the directory's words.
pub(super) struct MinTree<'a> {
    /// The leaves first, the root last.
    pub(super) words: &'a [AtomicU64],
    pub(super) leaves: usize,
}

impl MinTree<'_> {
    /// What the words of a tree with these leaves start as.
    pub(super) fn over(
        leaves: impl ExactSizeIterator<Item = Floor>,
    ) -> Result<Vec<Floor>, AllocError> {
        let above = |&width: &usize| (width > 1).then(|| width.div_ceil(FANOUT));
        let mut floors = try_vec(std::iter::successors(Some(leaves.len()), above).sum())?;
        floors.extend(leaves);
        let mut level = 0..floors.len();
        while level.len() > 1 {
            for first in level.clone().step_by(FANOUT) {
                let children = floors[first..level.end].iter().take(FANOUT);
                let least = children.fold(Floor::NONE.0, |least, it| it.0.min(least));
                floors.push(Floor::plain(Floor(least).value()));
            }
            level = level.end..floors.len();
        }
        Ok(floors)
    }

    #[inline]
    pub(super) fn root(&self) -> Floor {
        self.floor(self.words.len() - 1)
    }

    /// A lower bound on every value.
    #[inline]
    pub(super) fn least(&self) -> u64 {
        self.root().value()
    }

    /// The leaves are the first words.
    #[inline]
    pub(super) fn floor(&self, word: usize) -> Floor {
        Floor(self.words[word].load(SeqCst))
    }

    fn leaf(&self, at: usize) -> Cursor {
        Cursor {
            start: 0,
            width: self.leaves,
            at,
        }
    }

    /// Lowers the floors above `leaf`, and its own too if it `is_included`.
    pub(super) fn lower(&self, leaf: usize, is_included: bool, value: u64) {
        let own = self.leaf(leaf);
        let mut next = is_included.then_some(own).or_else(|| own.parent());
        // A low enough floor is no reason to stop: whoever wrote it may have stalled on the way up.
        while let Some(cursor) = next {
            let (word, mut seen) = (&self.words[cursor.word()], self.floor(cursor.word()));
            while seen.is_mark() || seen.value() > value {
                // A spoilt mark leaves zero, and a later visit raises that.
                let lowered = Floor::plain(seen.value().min(value));
                match word.compare_exchange(seen.0, lowered.0, SeqCst, SeqCst) {
                    Ok(_) => break,
                    Err(current) => seen = Floor(current),
                }
            }
            next = cursor.parent();
        }
    }

    /// Replaces a floor with what `look`, which is shown the old one, finds below it. If that was
    /// higher, gives the old value.
    #[inline]
    pub(super) fn revise(
        &self,
        pin: Pin<'_>,
        word: usize,
        look: impl FnOnce(Floor) -> Floor,
    ) -> Option<u64> {
        let mark = Floor::new(pin.participant.number.get(), MARK);
        let word = &self.words[word];
        let old = Floor(word.swap(mark.0, SeqCst));
        let new = look(old);
        let is_set = word.compare_exchange(mark.0, new.0, SeqCst, SeqCst).is_ok();
        (is_set && new.value() > old.value()).then(|| old.value())
    }

    /// Raises the floors above a leaf that has risen from `old`, and says whether the root rose.
    pub(super) fn raise_above(&self, pin: Pin<'_>, leaf: usize, old: u64, has_ties: bool) -> bool {
        let mut child = self.leaf(leaf);
        while let Some(parent) = child.parent() {
            // A lower floor rests on another child, or is one that a search will raise.
            let floor = self.floor(parent.word()).value();
            if (floor != 0 && floor < old) || !self.tighten(pin, child, parent, has_ties) {
                return false;
            }
            child = parent;
        }
        true
    }

    /// Raises `parent` to the least of its children, and says whether it rose.
    fn tighten(&self, pin: Pin<'_>, child: Cursor, parent: Cursor, has_ties: bool) -> bool {
        let children = &self.words[child.family()];
        let floors = || children.iter().map(|word| Floor(word.load(SeqCst)));
        let floor = self.floor(parent.word()).value();
        // Looking first saves the write where another child has the same value.
        if has_ties && floors().any(|it| it.is_at_most(floor)) {
            return false;
        }
        let lesser = |least: u64, it: Floor| (!it.is_mark()).then_some(least.min(it.0));
        let least = || floors().try_fold(Floor::NONE.0, lesser).unwrap_or(0);
        let least = |_| Floor::plain(Floor(least()).value());
        self.revise(pin, parent.word(), least).is_some()
    }

    /// The first leaf at or after `from` whose floor is at most `limit`. Inner floors that prove
    /// too low are raised on the way.
    pub(super) fn next_at_most(&self, pin: Pin<'_>, limit: u64, from: usize) -> Option<usize> {
        (from < self.leaves).then(|| self.search(pin, self.leaf(from), limit))?
    }

    /// The first word of a level, from `first` on, that is low enough and whose parent is too.
    fn search(&self, pin: Pin<'_>, mut first: Cursor, limit: u64) -> Option<usize> {
        let Some(mut parent) = first.parent() else {
            return (self.least() <= limit).then_some(0);
        };
        while parent.at < parent.width {
            parent.at = match parent.width {
                1 => (self.least() <= limit).then_some(0)?,
                _ => self.search(pin, parent, limit)?,
            };
            first.at = first.at.max(parent.at * FANOUT);
            let rest = &self.words[first.word()..first.family().end];
            let is_low = |word: &AtomicU64| Floor(word.load(SeqCst)).is_at_most(limit);
            if let Some(offset) = rest.iter().position(is_low) {
                return Some(first.at + offset);
            }
            self.tighten(pin, first, parent, true);
            parent.at += 1;
        }
        None
    }
}
