//! A lock-free tree of lower bounds, which leads straight to the earliest deadline or oldest use.
//!
//! Raising a bound races with the arrival of a lower value. So the raiser first swaps in a *mark*
//! of its own, then looks below, and then exchanges its mark for the result. A mark reads as zero,
//! so a raiser that stalls hides nothing, and whoever brings a value takes a mark away.
//!
//! Every access is `SeqCst`. A lowerer writes its value and then reads the bound, a raiser writes
//! the bound and then reads the values, so at least one sees the other.

use std::ops::Range;

use crate::raw::epoch::Pin;
use crate::raw::memory::{AllocError, try_vec};
use crate::raw::pool::Moment;
use crate::sync::{AtomicU64, Ordering::SeqCst, TINY};

const FANOUT: usize = if TINY { 2 } else { 16 };
/// The bound where there is no value. Every value is below it.
pub(super) const UNBOUNDED: u64 = Moment::NEVER.bits();
const NOTE: u64 = (1 << Moment::SPARE_BITS) - 1;
const NO_WITNESS: u32 = 14;
const MARK: u32 = 15;

/// A value and its *witness*, the lane of a bucket that has it; or else a thread's mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Bound(u64);

impl Bound {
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
        (self.0 & NOTE) as u32
    }

    #[inline]
    pub(super) fn value(self) -> u64 {
        if self.is_mark() {
            0
        } else {
            self.0 >> Moment::SPARE_BITS
        }
    }

    /// Keeps the lesser value.
    #[inline]
    pub(super) fn lower_to(&mut self, other: Self) {
        self.0 = self.0.min(other.0);
    }
}

/// A level's place among the words.
#[derive(Clone, Copy)]
struct Level {
    start: usize,
    width: usize,
}

impl Level {
    fn above(self) -> Option<Self> {
        (self.width > 1).then(|| Self {
            start: self.start + self.width,
            width: self.width.div_ceil(FANOUT),
        })
    }

    fn children(self, parent: usize) -> Range<usize> {
        parent * FANOUT..self.width.min((parent + 1) * FANOUT)
    }
}

/// The default has no leaves, and must not be used.
#[derive(Default)]
pub(super) struct MinTree {
    /// The leaves first, the root last.
    words: Box<[AtomicU64]>,
    leaves: usize,
}

impl MinTree {
    pub(super) fn new(leaves: impl ExactSizeIterator<Item = Bound>) -> Result<Self, AllocError> {
        let (start, width) = (0, leaves.len());
        let levels = || std::iter::successors(Some(Level { start, width }), |level| level.above());
        let mut bounds = try_vec(levels().map(|level| level.width).sum())?;
        bounds.extend(leaves);
        for (below, level) in levels().zip(levels().skip(1)) {
            for parent in 0..level.width {
                let children = bounds[below.start..][below.children(parent)].iter();
                let least = children.map(|child| child.value()).min();
                bounds.push(Bound::plain(least.unwrap_or(UNBOUNDED)));
            }
        }
        let words = bounds.into_iter().map(|bound| AtomicU64::new(bound.0));
        Ok(Self {
            words: words.collect(),
            leaves: width,
        })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.words)
    }

    /// A lower bound on every value.
    #[inline]
    pub(super) fn least(&self) -> u64 {
        self.bound(self.words.len() - 1).value()
    }

    /// The leaves are the first words.
    #[inline]
    pub(super) fn bound(&self, word: usize) -> Bound {
        Bound(self.words[word].load(SeqCst))
    }

    fn bottom(&self) -> Level {
        Level {
            start: 0,
            width: self.leaves,
        }
    }

    /// Each word from a leaf up to the root, with its level and its position there.
    fn path(&self, leaf: usize) -> impl Iterator<Item = (Level, usize)> + use<> {
        let up = |&(level, at): &(Level, usize)| Some((level.above()?, at / FANOUT));
        std::iter::successors(Some((self.bottom(), leaf)), up)
    }

    /// Lowers the bounds above `leaf`, after skipping so many levels.
    pub(super) fn lower(&self, leaf: usize, skipped: usize, value: u64) {
        // A low enough bound is no reason to stop: whoever wrote it may have stalled on the way up.
        for (level, at) in self.path(leaf).skip(skipped) {
            let mut seen = self.bound(level.start + at);
            while seen.is_mark() || seen.value() > value {
                // A spoilt mark leaves zero, and a later visit raises that.
                let lowered = Bound::plain(seen.value().min(value));
                let word = &self.words[level.start + at];
                match word.compare_exchange(seen.0, lowered.0, SeqCst, SeqCst) {
                    Ok(_) => break,
                    Err(current) => seen = Bound(current),
                }
            }
        }
    }

    /// Replaces a bound with what `look`, which is shown the old one, finds below it. Says whether
    /// that was higher.
    pub(super) fn revise(
        &self,
        pin: Pin<'_>,
        word: usize,
        look: impl FnOnce(Bound) -> Bound,
    ) -> bool {
        let (word, mark) = (
            &self.words[word],
            Bound::new(pin.participant.number.get(), MARK),
        );
        let old = Bound(word.swap(mark.0, SeqCst));
        let new = look(old);
        word.compare_exchange(mark.0, new.0, SeqCst, SeqCst).is_ok() && new.value() > old.value()
    }

    /// Raises the bounds above a leaf that has risen, and says whether the root rose.
    pub(super) fn raise_above(&self, pin: Pin<'_>, leaf: usize) -> bool {
        let mut steps = self.path(leaf).zip(self.path(leaf).skip(1));
        steps.all(|((below, _), (level, at))| self.tighten(pin, below, level.start, at))
    }

    fn tighten(&self, pin: Pin<'_>, below: Level, start: usize, at: usize) -> bool {
        let values = || (below.children(at)).map(|child| self.bound(below.start + child).value());
        let bound = self.bound(start + at).value();
        let least = |_| Bound::plain(values().min().unwrap_or(UNBOUNDED));
        values().all(|value| value > bound) && self.revise(pin, start + at, least)
    }

    /// The first leaf at or after `from` whose bound is at most `limit`. Inner bounds that prove
    /// too low are raised on the way.
    pub(super) fn next_at_most(&self, pin: Pin<'_>, limit: u64, from: usize) -> Option<usize> {
        self.search(pin, self.path(0).count() - 1, 0, limit, from)
    }

    fn search(
        &self,
        pin: Pin<'_>,
        height: usize,
        at: usize,
        limit: u64,
        from: usize,
    ) -> Option<usize> {
        let Some(below) = height.checked_sub(1) else {
            return (at >= from && self.bound(at).value() <= limit).then_some(at);
        };
        let (level, first) = self.path(from).nth(below)?;
        let start = level.start + level.width;
        if self.bound(start + at).value() > limit {
            return None;
        }
        let children = level.children(at);
        let found = (children.start.max(first)..children.end)
            .filter(|child| self.bound(level.start + child).value() <= limit)
            .find_map(|child| self.search(pin, below, child, limit, from));
        if found.is_none() {
            self.tighten(pin, level, start, at);
        }
        found
    }
}
