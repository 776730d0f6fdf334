//! A lock-free tree of lower bounds, which leads straight to the group of slots that holds the
//! earliest deadline or the oldest use.
//!
//! Once [`MinTree::lower`] has returned, no bound from that leaf to the root exceeds its value for
//! as long as the value is there. Raising a bound races with that, so the raiser first swaps in a
//! unique mark, then looks below, and then exchanges its mark for the result. A mark reads as
//! zero, so a raiser that stalls hides nothing, and a lowerer that meets one spoils it.
//!
//! Every access to a bound is `SeqCst`. A lowerer writes its value and then reads the bound, a
//! raiser writes the bound and then reads the values, so at least one sees the other.

use std::ops::Range;

use crossbeam_utils::CachePadded;

use crate::raw::{AllocError, Zeroed};
use crate::sync::{AtomicU64, Ordering::*, TINY};

const FANOUT_BITS: usize = if TINY { 1 } else { 5 };
const MARK: u64 = 1 << 63;

/// The bound of a subtree without values. Every value is below it.
pub(crate) const UNBOUNDED: u64 = MARK - 1;

/// Stored inverted, so that untouched memory is unbounded.
#[inline]
fn encode(bound: u64) -> u64 {
    UNBOUNDED - bound
}

#[inline]
fn decode(word: u64) -> u64 {
    UNBOUNDED.saturating_sub(word)
}

pub(crate) struct MinTree {
    /// The root first, the leaves last.
    words: Zeroed<AtomicU64>,
    /// Where each level lies in `words`, from the leaves up.
    levels: Box<[Range<usize>]>,
    marks_issued: Box<CachePadded<AtomicU64>>,
}

impl MinTree {
    pub(crate) fn new(leaves: usize) -> Result<Self, AllocError> {
        let narrower = |&width: &usize| (width > 1).then(|| width.div_ceil(1 << FANOUT_BITS));
        let widths = || std::iter::successors(Some(leaves), narrower);
        let total = widths().sum();
        let levels = widths().scan(total, |end, width| {
            *end -= width;
            Some(*end..*end + width)
        });
        Ok(Self {
            levels: levels.collect(),
            words: Zeroed::new(total)?,
            marks_issued: Box::default(),
        })
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.words)
    }

    /// A lower bound on every value.
    #[inline]
    pub(crate) fn least(&self) -> u64 {
        decode(self.words[0].load(SeqCst))
    }

    #[inline]
    pub(crate) fn is_unbounded(&self) -> bool {
        self.words[0].load(SeqCst) == encode(UNBOUNDED)
    }

    #[inline]
    pub(crate) fn leaf_bound(&self, leaf: usize) -> u64 {
        self.bound(0, leaf)
    }

    /// Accounts for a value that the caller has just put in `leaf` with a `SeqCst` write.
    #[inline]
    pub(crate) fn lower(&self, leaf: usize, value: u64) {
        let mut position = leaf;
        // A low enough bound is no reason to stop: whoever wrote it may have stalled on the way up.
        for level in &self.levels {
            let word = &self.words[level.start + position];
            let seen = word.load(SeqCst);
            if seen >= MARK || seen < encode(value) {
                Self::lower_word(word, seen, value);
            }
            position >>= FANOUT_BITS;
        }
    }

    #[cold]
    fn lower_word(word: &AtomicU64, mut seen: u64, value: u64) {
        while seen >= MARK || seen < encode(value) {
            match word.compare_exchange(seen, encode(decode(seen).min(value)), SeqCst, SeqCst) {
                Ok(_) => return,
                Err(current) => seen = current,
            }
        }
    }

    /// Raises the bound of `leaf` to what `least_value` finds there, and its ancestors' with it.
    pub(crate) fn refresh(&self, leaf: usize, least_value: impl FnOnce() -> u64) {
        self.raise(0, leaf, least_value);
        for level in 1..self.levels.len() {
            self.tighten(level, leaf >> (FANOUT_BITS * level));
        }
    }

    /// The first leaf at or after `from` whose bound is at most `limit`.
    pub(crate) fn next_at_most(&self, limit: u64, from: usize) -> Option<usize> {
        self.search(self.levels.len() - 1, 0, limit, from)
    }

    fn search(&self, level: usize, position: usize, limit: u64, from: usize) -> Option<usize> {
        if self.bound(level, position) > limit {
            return None;
        }
        if level == 0 {
            return (position >= from).then_some(position);
        }
        let children = self.children(level, position);
        let first = children.start.max(from >> (FANOUT_BITS * (level - 1)));
        let found =
            (first..children.end).find_map(|child| self.search(level - 1, child, limit, from));
        if found.is_none() {
            self.tighten(level, position);
        }
        found
    }

    /// The leaf reached by always taking the least child: at rest, one with the least bound.
    pub(crate) fn least_leaf(&self) -> usize {
        (1..self.levels.len()).rev().fold(0, |position, level| {
            let children = self.children(level, position);
            children
                .min_by_key(|&child| self.bound(level - 1, child))
                .unwrap_or(0)
        })
    }

    /// Raises an inner bound to its children's least.
    fn tighten(&self, level: usize, position: usize) {
        let least_child = || {
            let bounds = self
                .children(level, position)
                .map(|child| self.bound(level - 1, child));
            bounds.min().unwrap_or(UNBOUNDED)
        };
        if least_child() > self.bound(level, position) {
            self.raise(level, position, least_child);
        }
    }

    fn raise(&self, level: usize, position: usize, least_below: impl FnOnce() -> u64) {
        let word = &self.words[self.levels[level].start + position];
        // Relaxed: it only has to be unique.
        let mark = MARK | self.marks_issued.fetch_add(1, Relaxed);
        word.store(mark, SeqCst);
        // If the mark was spoilt the bound stays at zero, and a later visit raises it.
        let _ = word.compare_exchange(mark, encode(least_below()), SeqCst, SeqCst);
    }

    #[inline]
    fn bound(&self, level: usize, position: usize) -> u64 {
        decode(self.words[self.levels[level].start + position].load(SeqCst))
    }

    fn children(&self, level: usize, position: usize) -> Range<usize> {
        let first = position << FANOUT_BITS;
        first..self.levels[level - 1].len().min(first + (1 << FANOUT_BITS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_leads_to_the_values_in_order() {
        for leaves in [1, 2, 33, 1_500] {
            let tree = MinTree::new(leaves).unwrap();
            let value = |leaf: usize| (leaf * 7919 % leaves) as u64 + 1;
            (0..leaves).for_each(|leaf| tree.lower(leaf, value(leaf)));
            for expected in 1..=leaves as u64 {
                let leaf = tree.least_leaf();
                assert_eq!((tree.least(), value(leaf)), (expected, expected));
                assert_eq!(tree.next_at_most(expected, 0), Some(leaf));
                assert_eq!(tree.next_at_most(expected, leaf + 1), None);
                tree.refresh(leaf, || UNBOUNDED);
            }
            assert_eq!(tree.least(), UNBOUNDED);
        }
    }

    #[test]
    fn a_value_that_arrives_during_a_refresh_is_not_hidden() {
        let tree = MinTree::new(100).unwrap();
        tree.lower(40, 5);
        tree.refresh(40, || {
            tree.lower(40, 9);
            UNBOUNDED
        });
        assert_eq!(tree.next_at_most(9, 0), Some(40));
    }
}
