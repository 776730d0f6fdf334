//! A lock-free tree of bits that says which blocks of slots may hold an entry, so that the hand
//! crosses the empty parts of a sparse cache in a few steps.
//!
//! Clearing a bit races with an arrival below it. So the clearer first puts the word in doubt,
//! then looks below, and then clears the bit only if the word is unchanged. An arrival that meets
//! a doubt ends it. A bit is thus never clear above an entry, however long a clearer stalls.
//!
//! Every access is `SeqCst`. An arrival writes its slot and then reads the word, a clearer writes
//! the word and then reads the slots, so at least one sees the other.

use crate::raw::{AllocError, Zeroed};
use crate::sync::{AtomicU64, Ordering::SeqCst};

/// The low half of a word has a bit for each child.
const FANOUT: usize = u32::BITS as usize;
/// Clear while the word is in doubt.
const CERTAIN: u64 = 1 << FANOUT;
/// The remaining bits count doubts, so that a clearer cannot take another's for its own.
const ONE_DOUBT: u64 = CERTAIN << 1;

pub(super) struct Occupancy {
    words: Zeroed<AtomicU64>,
    /// Where each level starts in `words`, from the leaves up.
    levels: Box<[usize]>,
}

fn bit(child: usize) -> u64 {
    1 << (child % FANOUT)
}

impl Occupancy {
    pub(super) fn new(blocks: usize) -> Result<Self, AllocError> {
        // Each level has room for one child too many, which is where a search runs off its end.
        let above = |&width: &usize| (width > 1).then(|| width / FANOUT + 1);
        let mut total = 0;
        let levels = std::iter::successors(Some(blocks / FANOUT + 1), above)
            .map(|width| {
                total += width;
                total - width
            })
            .collect();
        let words = Zeroed::new(total)?;
        Ok(Self { words, levels })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.words)
    }

    /// Accounts for an entry that the caller has just put in `block` with a `SeqCst` write.
    #[inline]
    pub(super) fn mark(&self, block: usize) {
        let mut child = block;
        // A set bit is no reason to stop: whoever set it may have stalled on the way up.
        for start in &self.levels {
            let (word, wanted) = (&self.words[start + child / FANOUT], bit(child) | CERTAIN);
            if word.load(SeqCst) & wanted != wanted {
                word.fetch_or(wanted, SeqCst);
            }
            child /= FANOUT;
        }
    }

    /// Tries to unmark `block`. `is_empty` must read its slots with `SeqCst`.
    pub(super) fn unmark(&self, block: usize, is_empty: impl FnOnce() -> bool) {
        self.clear(0, block, is_empty);
    }

    /// The first marked block at or after `from`, or else a later place to search from.
    /// `None` if there is no such block.
    #[inline]
    pub(super) fn next(&self, from: usize) -> Option<usize> {
        let (mut level, mut child) = (0, from);
        loop {
            let later = self.children(level, child / FANOUT) >> (child % FANOUT);
            if later != 0 {
                child += later.trailing_zeros() as usize;
                break;
            }
            (level, child) = (level + 1, child / FANOUT + 1);
            if level == self.levels.len() {
                return None;
            }
        }
        while level > 0 {
            let children = self.children(level - 1, child);
            if children == 0 {
                self.clear(level, child, || self.children(level - 1, child) == 0);
                return Some(child * FANOUT.pow(level as u32));
            }
            (level, child) = (
                level - 1,
                child * FANOUT + children.trailing_zeros() as usize,
            );
        }
        Some(child)
    }

    #[inline]
    fn children(&self, level: usize, position: usize) -> u32 {
        self.words[self.levels[level] + position].load(SeqCst) as u32
    }

    /// A bit that a race leaves set is cleared by a later visit.
    fn clear(&self, level: usize, child: usize, is_empty: impl FnOnce() -> bool) {
        let word = &self.words[self.levels[level] + child / FANOUT];
        let exchange = |from, to| word.compare_exchange(from, to, SeqCst, SeqCst).is_ok();
        let seen = word.load(SeqCst);
        let doubted = seen.wrapping_add(ONE_DOUBT) & !CERTAIN;
        if seen & bit(child) != 0 && exchange(seen, doubted) && is_empty() {
            exchange(doubted, doubted & !bit(child) | CERTAIN);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visits(tree: &Occupancy) -> Vec<usize> {
        std::iter::successors(tree.next(0), |block| tree.next(block + 1)).collect()
    }

    #[test]
    fn it_leads_to_the_marked_blocks_and_forgets_the_rest() {
        for blocks in [2, 31, 32, 33, 1_023, 1_024, 1_025, 40_000] {
            let tree = Occupancy::new(blocks).unwrap();
            (0..blocks).for_each(|block| tree.mark(block));
            assert!(visits(&tree).into_iter().eq(0..blocks));
            let kept = [0, blocks - 1];
            (0..blocks).for_each(|block| tree.unmark(block, || !kept.contains(&block)));
            // Each pass clears one more level.
            tree.levels.iter().for_each(|_| drop(visits(&tree)));
            assert_eq!(visits(&tree), kept);
        }
    }

    #[test]
    fn an_arrival_during_a_clearing_is_not_hidden() {
        let tree = Occupancy::new(100).unwrap();
        tree.mark(40);
        tree.unmark(40, || {
            tree.mark(40);
            // A second clearer puts the word in doubt again.
            tree.unmark(40, || false);
            true
        });
        assert_eq!(visits(&tree), [40]);
    }
}
