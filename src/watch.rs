//! How a write tells a load that it is out of date, without a lock.
//!
//! Each load has a word with its hash in an open-addressed table. A write marks the words of its hash
//! and then aborts their unfinished adds; a load publishes its add and then reads its word. These
//! accesses are `SeqCst`, so at least one sees the other.
//!
//! A *bulk removal*, such as `retain`, is counted instead, and then aborts every load's add. A load
//! that began before it may add nothing, but may replace an entry. Any later add of that key marks
//! the load, so the key was present throughout, and the removal judges the old value or the new one.
//!
//! Writes see [`Watches`], and only ever set marks. Everything else is done through a [`WatchMap`],
//! which loads keep under a lock.

use std::sync::Arc;

use crate::raw::{KeyHash, OnceBox, PinnedIndex, Swap};
use crate::sync::Ordering::{Release, SeqCst};
use crate::sync::{AtomicU64, AtomicUsize, TINY};

/// A power of two, and at least four: a word keeps its flags in the bits that choose the shard.
pub(crate) const SHARDS: usize = if TINY { 4 } else { 16 };
const FEWEST_WORDS: usize = if TINY { 2 } else { 8 };

const FLAGS: u64 = SHARDS as u64 - 1;
const WATCHED: u64 = 1;
const MARKED: u64 = 2;
const EMPTY: u64 = 0;
const TOMBSTONE: u64 = !WATCHED;

/// None, or a power of two of them. At most half are not empty.
type Words = Arc<[AtomicU64]>;

#[inline]
pub(crate) fn shard_of(hash: KeyHash) -> usize {
    (hash.bits() & FLAGS) as usize
}

#[inline]
fn word_for(hash: KeyHash) -> u64 {
    hash.bits() & !FLAGS | WATCHED
}

#[inline]
fn home(word: u64) -> usize {
    (word >> 32) as usize
}

/// The places of the hash's words, and whether each is marked.
#[inline]
fn find(words: &[AtomicU64], hash: KeyHash) -> impl Iterator<Item = (usize, bool)> {
    let mut steps = 0..words.len();
    std::iter::from_fn(move || {
        loop {
            let place = home(hash.bits()).wrapping_add(steps.next()?) & (words.len() - 1);
            match words[place].load(SeqCst) {
                EMPTY => return None,
                word if word & !MARKED == word_for(hash) => {
                    return Some((place, word & MARKED != 0));
                }
                _ => {}
            }
        }
    })
}

fn mark(word: &AtomicU64, seen: u64) {
    // If this fails, another write has marked it or its load has ended.
    let _ = word.compare_exchange(seen, seen | MARKED, SeqCst, SeqCst);
}

/// The loads in flight, as writes see them.
#[derive(Default)]
pub(crate) struct Watches {
    shards: OnceBox<[Shard; SHARDS]>,
    bulk_removals: AtomicU64,
}

#[derive(Default)]
struct Shard {
    /// Lets writes skip the words.
    len: AtomicUsize,
    words: Swap<Words>,
}

impl Watches {
    /// Marks any load of a key with this hash as out of date, and says whether there was one.
    #[inline]
    pub(crate) fn overtake(&self, hash: KeyHash, index: PinnedIndex<'_>) -> bool {
        self.shards.get().is_some_and(|shards| {
            let shard = &shards[shard_of(hash)];
            shard.len.load(SeqCst) != 0 && shard.overtake(hash, index)
        })
    }

    #[inline]
    pub(crate) fn bulk_removals(&self) -> u64 {
        self.bulk_removals.load(SeqCst)
    }

    /// Counts one, and then shows the hash of every load to `each`.
    pub(crate) fn begin_bulk_removal(&self, index: PinnedIndex<'_>, mut each: impl FnMut(KeyHash)) {
        self.bulk_removals.fetch_add(1, SeqCst);
        for (number, shard) in self.shards.get().into_iter().flatten().enumerate() {
            if shard.len.load(SeqCst) == 0 {
                continue;
            }
            shard.until_current(index, |words| {
                for word in words {
                    let seen = word.load(SeqCst);
                    if seen & WATCHED != 0 {
                        each(KeyHash::from_bits(seen & !FLAGS | number as u64));
                    }
                }
            });
        }
    }

    /// What loading holds between loads, in the shards and in their [`WatchMap`]s.
    pub(crate) fn bytes(&self, index: PinnedIndex<'_>) -> usize {
        let bytes = |shard: &Shard| {
            // Loads keep five more words for each shard, and two for each place.
            let words = index.load(&shard.words).map(|words| size_of_val(&**words));
            size_of::<(Shard, WatchMap, [usize; 5])>()
                + words.map_or(0, |it| 3 * it + 2 * size_of::<Words>())
        };
        self.shards.get().into_iter().flatten().map(bytes).sum()
    }

    #[inline]
    fn len(&self, hash: KeyHash) -> &AtomicUsize {
        &self.shards.get().expect("a resize comes first")[shard_of(hash)].len
    }
}

impl Shard {
    #[cold]
    fn overtake(&self, hash: KeyHash, index: PinnedIndex<'_>) -> bool {
        self.until_current(index, |words| {
            let marked = find(words, hash).inspect(|it| mark(&words[it.0], word_for(hash)));
            marked.count() > 0
        })
    }

    /// Runs `job` again if the words were replaced meanwhile. [`WatchMap::resize`] replaces them and
    /// then collects the old marks, so a mark is either collected or made again.
    fn until_current<T>(
        &self,
        index: PinnedIndex<'_>,
        mut job: impl FnMut(&[AtomicU64]) -> T,
    ) -> T {
        let current = || index.load(&self.words).expect("a watch has words");
        loop {
            let words = current();
            let result = job(words);
            if Arc::ptr_eq(words, current()) {
                return result;
            }
        }
    }
}

/// One shard's watches. A hash may have several, and each is known by its place.
#[derive(Default)]
pub(crate) struct WatchMap {
    words: Words,
    len: usize,
    tombstones: usize,
}

impl WatchMap {
    pub(crate) fn places(&self) -> usize {
        self.words.len()
    }

    #[inline]
    pub(crate) fn find(&self, hash: KeyHash) -> impl Iterator<Item = (usize, bool)> {
        find(&self.words, hash)
    }

    #[inline]
    pub(crate) fn is_marked(&self, place: usize) -> bool {
        self.words[place].load(SeqCst) & MARKED != 0
    }

    pub(crate) fn mark(&self, place: usize) {
        self.words[place].fetch_or(MARKED, SeqCst);
    }

    /// The map must not be [full](Self::is_full).
    #[inline]
    pub(crate) fn insert(&mut self, shared: &Watches, hash: KeyHash) -> usize {
        let place = self.place(word_for(hash));
        shared.len(hash).store(self.len, SeqCst);
        place
    }

    #[inline]
    fn place(&mut self, word: u64) -> usize {
        let last = self.words.len() - 1;
        let mut place = home(word) & last;
        while self.words[place].load(SeqCst) & WATCHED != 0 {
            place = (place + 1) & last;
        }
        self.tombstones -= usize::from(self.words[place].swap(word, SeqCst) == TOMBSTONE);
        self.len += 1;
        place
    }

    /// Release pairs with a write's loads: one that finds the watch gone sees what its load stored.
    /// One that still finds it does no harm.
    #[inline(always)]
    pub(crate) fn remove(&mut self, shared: &Watches, hash: KeyHash, mut place: usize) {
        self.len -= 1;
        shared.len(hash).store(self.len, Release);
        let last = self.words.len() - 1;
        if self.words[(place + 1) & last].load(SeqCst) != EMPTY {
            self.words[place].store(TOMBSTONE, Release);
            self.tombstones += 1;
            return;
        }
        // No probe has to pass this place, nor the tombstones that lead up to it.
        loop {
            self.words[place].store(EMPTY, Release);
            place = place.wrapping_sub(1) & last;
            if self.tombstones == 0 || self.words[place].load(SeqCst) != TOMBSTONE {
                return;
            }
            self.tombstones -= 1;
        }
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.len + self.tombstones >= self.words.len() / 2
    }

    #[inline]
    pub(crate) fn is_sparse(&self) -> bool {
        self.words.len() > FEWEST_WORDS && self.len <= self.words.len() / 16
    }

    /// Rebuilds the map, which is `hash`'s shard, and gives the old and new place of each watch.
    pub(crate) fn resize(
        &mut self,
        shared: &Watches,
        hash: KeyHash,
        index: PinnedIndex<'_>,
    ) -> Vec<(usize, usize)> {
        let size = (4 * self.len).next_power_of_two().max(FEWEST_WORDS);
        let old = std::mem::take(self).words;
        self.words = (0..size).map(|_| AtomicU64::new(EMPTY)).collect();
        let moves: Vec<_> = (old.iter().map(|word| word.load(SeqCst)).enumerate())
            .filter(|&(_, word)| word & WATCHED != 0)
            .map(|(from, word)| (from, self.place(word & !MARKED)))
            .collect();
        let swap = &shared.shards.get_or_init(Default::default)[shard_of(hash)].words;
        let words = Arc::clone(&self.words);
        let replaced = index.replace(swap, index.load(swap), words, size_of_val(&*old));
        assert!(replaced, "only this map replaces its words");
        for &(from, to) in &moves {
            if old[from].load(SeqCst) & MARKED != 0 {
                self.mark(to);
            }
        }
        moves
    }
}
