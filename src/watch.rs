//! How a write tells a load that it is out of date, without a lock.
//!
//! A write marks the watch and then aborts the load's tentative node; the load publishes that node
//! and then checks the watch. Every access is `SeqCst`, so at least one sees the other.

use crate::raw::{KeyHash, OnceBox};
use crate::sync::{AtomicU64, AtomicUsize, Ordering::SeqCst};

/// A watch is a hash whose low bits, which the shard implies, are these flags instead.
const FLAGS: u64 = 3;
const IDLE: u64 = 0;
const WATCHING: u64 = 1;
const OVERTAKEN: u64 = 2;

#[derive(Default)]
pub(crate) struct Watches {
    /// Lets writes skip the list, which is as long as the most loads that ever ran at once.
    active: AtomicUsize,
    words: OnceBox<Word>,
}

#[derive(Default)]
struct Word(AtomicU64, OnceBox<Word>);

fn watching(hash: KeyHash) -> u64 {
    hash.bits() & !FLAGS | WATCHING
}

impl Watches {
    fn words(&self) -> impl Iterator<Item = &AtomicU64> {
        std::iter::successors(self.words.get(), |word| word.1.get()).map(|word| &word.0)
    }

    pub(crate) fn watch(&self, hash: KeyHash) -> Watch<'_> {
        self.active.fetch_add(1, SeqCst);
        let mut link = self.words.get_or_init(Word::default);
        while (link
            .0
            .compare_exchange(IDLE, watching(hash), SeqCst, SeqCst))
        .is_err()
        {
            link = link.1.get_or_init(Word::default);
        }
        let word = &link.0;
        Watch {
            active: &self.active,
            word,
        }
    }

    pub(crate) fn is_overtaken(&self, hash: KeyHash) -> bool {
        self.words()
            .any(|word| word.load(SeqCst) == watching(hash) | OVERTAKEN)
    }

    #[inline]
    pub(crate) fn overtake(&self, hash: KeyHash) -> bool {
        let mut found = false;
        self.overtake_where(|seen| seen & !OVERTAKEN == watching(hash), |_| found = true);
        found
    }

    pub(crate) fn overtake_all(&self, mut each: impl FnMut(KeyHash)) {
        self.overtake_where(
            |seen| seen != IDLE,
            |seen| each(KeyHash::from_bits(seen & !FLAGS)),
        );
    }

    #[inline]
    fn overtake_where(&self, wanted: impl Fn(u64) -> bool, mut then: impl FnMut(u64)) {
        if self.active.load(SeqCst) == 0 {
            return;
        }
        std::hint::cold_path();
        for word in self.words() {
            let seen = word.load(SeqCst);
            if wanted(seen) {
                // If this fails, another write has marked it or that load has ended.
                let _ = word.compare_exchange(seen, seen | OVERTAKEN, SeqCst, SeqCst);
                then(seen);
            }
        }
    }
}

/// One load's watch, which ends on drop.
pub(crate) struct Watch<'a> {
    active: &'a AtomicUsize,
    word: &'a AtomicU64,
}

impl Watch<'_> {
    pub(crate) fn is_overtaken(&self) -> bool {
        self.word.load(SeqCst) & OVERTAKEN != 0
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.word.store(IDLE, SeqCst);
        self.active.fetch_sub(1, SeqCst);
    }
}
