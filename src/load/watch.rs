//! How a write tells a load that it is out of date, without a lock.
//!
//! A write marks the watch and then aborts the load's tentative node; the load publishes that node
//! and then checks the watch. Every access is `SeqCst`, so at least one sees the other.

use super::SHARDS;
use crate::raw::{KeyHash, List};
use crate::sync::{AtomicU64, AtomicUsize, Ordering::SeqCst};

/// A watch is a hash whose low bits, which the shard implies, are these flags instead.
const FLAGS: u64 = SHARDS as u64 - 1;
const IDLE: u64 = 0;
const WATCHING: u64 = 1;
const OVERTAKEN: u64 = 2;

#[derive(Default)]
pub(super) struct Watches {
    /// Lets writes skip the list, which is as long as the most loads that ever ran at once.
    active: AtomicUsize,
    words: List<AtomicU64>,
}

fn watching(hash: KeyHash) -> u64 {
    hash.bits() & !FLAGS | WATCHING
}

impl Watches {
    pub(super) fn watch(&self, hash: KeyHash) -> Watch<'_> {
        self.active.fetch_add(1, SeqCst);
        let reused = self.words.iter().find(|word| {
            word.load(SeqCst) == IDLE
                && word
                    .compare_exchange(IDLE, watching(hash), SeqCst, SeqCst)
                    .is_ok()
        });
        let word = reused.unwrap_or_else(|| self.words.push(|_| AtomicU64::new(watching(hash))));
        Watch {
            active: &self.active,
            word,
        }
    }

    pub(super) fn is_overtaken(&self, hash: KeyHash) -> bool {
        self.words
            .iter()
            .any(|word| word.load(SeqCst) == watching(hash) | OVERTAKEN)
    }

    #[inline]
    pub(super) fn overtake(&self, hash: KeyHash) -> bool {
        let mut found = false;
        self.overtake_where(|seen| seen & !OVERTAKEN == watching(hash), |_| found = true);
        found
    }

    pub(super) fn overtake_all(&self, shard: usize, mut each: impl FnMut(KeyHash)) {
        self.overtake_where(
            |seen| seen != IDLE,
            |seen| each(KeyHash::from_bits(seen & !FLAGS | shard as u64)),
        );
    }

    #[inline]
    fn overtake_where(&self, wanted: impl Fn(u64) -> bool, mut then: impl FnMut(u64)) {
        if self.active.load(SeqCst) == 0 {
            return;
        }
        std::hint::cold_path();
        for word in self.words.iter() {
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
pub(super) struct Watch<'a> {
    active: &'a AtomicUsize,
    word: &'a AtomicU64,
}

impl Watch<'_> {
    pub(super) fn is_overtaken(&self) -> bool {
        self.word.load(SeqCst) & OVERTAKEN != 0
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.word.store(IDLE, SeqCst);
        self.active.fetch_sub(1, SeqCst);
    }
}
