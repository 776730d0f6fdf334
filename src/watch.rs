//! How a write tells a load that it is out of date, without a lock.
//!
//! Each hash that is being loaded has a word in an open-addressed table. A write marks the word and
//! then aborts the load's unfinished add; the load publishes that add and then reads the word.
//! Every access is `SeqCst`, so at least one sees the other.
//!
//! Writes see [`Watches`], and only ever set marks. Everything else is done through a [`WatchMap`],
//! which loads keep under a lock.

use std::sync::Arc;

use crate::raw::{Guard, KeyHash, Local, OnceBox, Swap};
use crate::sync::{AtomicU64, AtomicUsize, Ordering::SeqCst, TINY};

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

fn word_for(hash: KeyHash) -> u64 {
    hash.bits() & !FLAGS | WATCHED
}

/// The places where a hash may be, in order.
fn probe(hash: KeyHash, len: usize) -> impl Iterator<Item = usize> {
    let home = (hash.bits() >> 32) as usize;
    (0..len).map(move |step| home.wrapping_add(step) & (len - 1))
}

/// The hash's place, and the word that was there.
fn find(words: &[AtomicU64], hash: KeyHash) -> Option<(usize, u64)> {
    probe(hash, words.len())
        .map(|place| (place, words[place].load(SeqCst)))
        .take_while(|&(_, word)| word != EMPTY)
        .find(|&(_, word)| word & !MARKED == word_for(hash))
}

fn mark(word: &AtomicU64, seen: u64) {
    // If this fails, another write has marked it or its loads have ended.
    let _ = word.compare_exchange(seen, seen | MARKED, SeqCst, SeqCst);
}

/// The hashes that are being loaded, as writes see them.
#[derive(Default)]
pub(crate) struct Watches(OnceBox<[Shard; SHARDS]>);

#[derive(Default)]
struct Shard {
    /// Lets writes skip the words.
    len: AtomicUsize,
    words: Swap<Words>,
}

impl Watches {
    /// Marks any load of a key with this hash as out of date, and says whether there was one.
    #[inline]
    pub(crate) fn overtake<K, V>(&self, hash: KeyHash, guard: &Guard<K, V, impl Local>) -> bool {
        self.0.get().is_some_and(|shards| {
            let shard = &shards[shard_of(hash)];
            shard.len.load(SeqCst) != 0 && shard.overtake(hash, guard)
        })
    }

    /// Marks every load as out of date, and then shows its hash to `each`.
    pub(crate) fn overtake_all<K, V>(
        &self,
        guard: &Guard<K, V, impl Local>,
        mut each: impl FnMut(KeyHash),
    ) {
        for (number, shard) in self.0.get().into_iter().flatten().enumerate() {
            if shard.len.load(SeqCst) == 0 {
                continue;
            }
            shard.until_current(guard, |words| {
                for word in words {
                    let seen = word.load(SeqCst);
                    if seen & WATCHED != 0 {
                        mark(word, seen);
                        each(KeyHash::from_bits(seen & !FLAGS | number as u64));
                    }
                }
            });
        }
    }

    /// What loading holds between loads, in the shards and in their [`WatchMap`]s.
    pub(crate) fn bytes<K, V>(&self, guard: &Guard<K, V, impl Local>) -> usize {
        let bytes = |shard: &Shard| {
            // A map has a pointer for each word.
            let words = guard.load(&shard.words).map(|words| size_of_val(&**words));
            size_of::<(Shard, WatchMap<()>)>() + words.map_or(0, |it| 2 * (it + size_of::<Words>()))
        };
        self.0.get().into_iter().flatten().map(bytes).sum()
    }

    fn shard(&self, hash: KeyHash) -> &Shard {
        &self.0.get_or_init(Default::default)[shard_of(hash)]
    }
}

impl Shard {
    #[cold]
    fn overtake<K, V>(&self, hash: KeyHash, guard: &Guard<K, V, impl Local>) -> bool {
        self.until_current(guard, |words| {
            let found = find(words, hash);
            found.inspect(|&(place, seen)| mark(&words[place], seen))
        })
        .is_some()
    }

    /// Runs `job` again if the words were replaced meanwhile. [`WatchMap::resize`] replaces them and
    /// then collects the old marks, so a mark is either collected or made again.
    fn until_current<K, V, T>(
        &self,
        guard: &Guard<K, V, impl Local>,
        mut job: impl FnMut(&[AtomicU64]) -> T,
    ) -> T {
        let current = || {
            guard
                .load(&self.words)
                .expect("a shard with a watch has words")
        };
        loop {
            let words = current();
            let result = job(words);
            if Arc::ptr_eq(words, current()) {
                return result;
            }
        }
    }
}

/// One shard's watched hashes, each with a `T`.
pub(crate) struct WatchMap<T> {
    words: Words,
    /// At the same places as their words.
    watches: Vec<Option<Box<Watch<T>>>>,
    len: usize,
    tombstones: usize,
}

pub(crate) struct Watch<T> {
    hash: KeyHash,
    /// Rises whenever a write is found to have marked the hash.
    pub(crate) version: u64,
    pub(crate) value: T,
}

impl<T> Default for WatchMap<T> {
    fn default() -> Self {
        Self {
            words: Words::default(),
            watches: Vec::new(),
            len: 0,
            tombstones: 0,
        }
    }
}

impl<T> WatchMap<T> {
    /// The hash's watch, with a version that counts every mark so far.
    pub(crate) fn get(&mut self, hash: KeyHash) -> Option<&mut Watch<T>> {
        let (place, word) = find(&self.words, hash)?;
        let watch = self.watches[place].as_deref_mut()?;
        if word & MARKED != 0 {
            self.words[place].store(word & !MARKED, SeqCst);
            watch.version += 1;
        }
        Some(watch)
    }

    /// Starts to watch a hash that is not in the map, which must not be [full](Self::is_full).
    pub(crate) fn insert(&mut self, shared: &Watches, hash: KeyHash, value: T) {
        self.place(Box::new(Watch {
            hash,
            version: 0,
            value,
        }));
        self.len += 1;
        shared.shard(hash).len.store(self.len, SeqCst);
    }

    fn place(&mut self, watch: Box<Watch<T>>) -> usize {
        let place = probe(watch.hash, self.words.len())
            .find(|&place| self.watches[place].is_none())
            .expect("half of the places are free");
        if self.words[place].swap(word_for(watch.hash), SeqCst) == TOMBSTONE {
            self.tombstones -= 1;
        }
        self.watches[place] = Some(watch);
        place
    }

    pub(crate) fn remove(&mut self, shared: &Watches, hash: KeyHash) {
        let (mut place, _) = find(&self.words, hash).expect("the hash is watched");
        self.watches[place] = None;
        self.len -= 1;
        shared.shard(hash).len.store(self.len, SeqCst);

        let last = self.words.len() - 1;
        if self.words[(place + 1) & last].load(SeqCst) != EMPTY {
            self.words[place].store(TOMBSTONE, SeqCst);
            self.tombstones += 1;
            return;
        }
        // No probe has to pass this place, nor the tombstones that lead up to it.
        loop {
            self.words[place].store(EMPTY, SeqCst);
            place = place.wrapping_sub(1) & last;
            if self.tombstones == 0 || self.words[place].load(SeqCst) != TOMBSTONE {
                return;
            }
            self.tombstones -= 1;
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len + self.tombstones >= self.words.len() / 2
    }

    pub(crate) fn is_sparse(&self) -> bool {
        self.words.len() > FEWEST_WORDS && self.len <= self.words.len() / 16
    }

    /// Rebuilds the map, which is `hash`'s shard, if it is full or sparse.
    pub(crate) fn resize<K, V>(
        &mut self,
        shared: &Watches,
        hash: KeyHash,
        guard: &Guard<K, V, impl Local>,
    ) {
        if !self.is_full() && !self.is_sparse() {
            return;
        }
        let size = (4 * self.len).next_power_of_two().max(FEWEST_WORDS);
        let resized = Self {
            words: (0..size).map(|_| AtomicU64::new(EMPTY)).collect(),
            watches: (0..size).map(|_| None).collect(),
            len: self.len,
            tombstones: 0,
        };
        let old = std::mem::replace(self, resized);
        let moves: Vec<_> = (old.words.iter().zip(old.watches))
            .filter_map(|(word, watch)| Some((word, self.place(watch?))))
            .collect();
        let (swap, words) = (&shared.shard(hash).words, Arc::clone(&self.words));
        let replaced = guard.replace(swap, guard.load(swap), words, size_of_val(&*old.words));
        assert!(replaced.is_ok(), "only this map replaces its words");
        for (old_word, place) in moves {
            if old_word.load(SeqCst) & MARKED != 0 {
                self.words[place].fetch_or(MARKED, SeqCst);
            }
        }
    }
}
