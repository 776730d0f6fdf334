//! A lossy record of evicted keys, so that one that comes back can be recognised.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::rank::Class;
use crate::raw::{AllocError, KeyHash, scale, zeroed_words};

/// A record is a time, a class that is never zero, and a fingerprint, from the low bits up.
const TIME_BITS: u32 = 7;
const CLASS_BITS: u32 = 2;
const TIME_MASK: u16 = (1 << TIME_BITS) - 1;

/// A word has three records, and about one key in 1,400 is then taken for another. In a cache of
/// fewer entries than this a few such would fill it, so a word has two, with longer fingerprints.
const SMALL: usize = 64;
/// Gives a cache of a few entries a useful memory.
const SPARE_WORDS: usize = 4;

pub(super) struct History {
    /// Each has the last keys that were evicted with its hashes, the latest lowest. Relaxed: they
    /// are hints, and a race loses a record at worst.
    words: Box<[AtomicU64]>,
    /// The size of cache that it was made for.
    entries: usize,
    record_bits: u32,
    /// The fingerprint's bits in the lowest record, and in all of them.
    fingerprint: u64,
    fingerprints: u64,
    /// The lowest bit of each record.
    each: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Evicted {
    pub(super) class: Class,
    /// In ticks, modulo four turns. Few records last that long.
    pub(super) age: u16,
}

impl History {
    /// Five bytes for each entry, which is nearly two records.
    pub(super) fn new(entries: usize) -> Result<Self, AllocError> {
        let (record_bits, each) = match entries {
            ..SMALL => (31, 1 | 1 << 31),
            _ => (21, 1 | 1 << 21 | 1 << 42),
        };
        let fingerprint = (1 << record_bits) - (1 << (TIME_BITS + CLASS_BITS));
        Ok(Self {
            words: zeroed_words(entries / 2 + entries / 8 + SPARE_WORDS)?,
            entries,
            record_bits,
            fingerprint,
            fingerprints: fingerprint * each,
            each,
        })
    }

    /// Whether it is near enough to the right size, given that a new one starts blank.
    pub(super) fn suits(&self, entries: usize) -> bool {
        let least = (self.entries - self.entries / 4).saturating_sub(SMALL / 4);
        (least..=self.entries + self.entries / 2 + SPARE_WORDS).contains(&entries)
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.words)
    }

    #[inline]
    pub(super) fn record(&self, hash: KeyHash, class: Class, time: u16) {
        let record = hash.bits() & self.fingerprint
            | (class as u64 + 1) << TIME_BITS
            | u64::from(time & TIME_MASK);
        let word = self.word(hash);
        word.store(word.load(Relaxed) << self.record_bits | record, Relaxed);
    }

    /// The key's latest record.
    #[inline]
    pub(super) fn find(&self, hash: KeyHash, now: u16) -> Option<Evicted> {
        let records = self.word(hash).load(Relaxed);
        let differences =
            (records ^ ((hash.bits() & self.fingerprint) * self.each)) & self.fingerprints;
        // Adding carries into the next record's lowest bit unless the fingerprints are equal.
        let matches = !(differences + self.fingerprints) >> self.record_bits & self.each;
        let shift = std::num::NonZero::new(matches)?.trailing_zeros();
        let record = (records >> shift) as u16;
        let class = match record >> TIME_BITS & ((1 << CLASS_BITS) - 1) {
            0 => return None,
            1 => Class::New,
            2 => Class::Seen,
            _ => Class::Protected,
        };
        let age = now.wrapping_sub(record) & TIME_MASK;
        Some(Evicted { class, age })
    }

    /// Chosen by the high bits, like a segment, so that the hand's victims are recorded close by.
    #[inline]
    fn word(&self, hash: KeyHash) -> &AtomicU64 {
        &self.words[scale(hash.bits(), self.words.len())]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_keeps_its_last_three_records() {
        let history = History::new(SMALL).unwrap();
        let hashes =
            [1, 0, 0xfff, 0x800].map(|it| KeyHash::from_bits(it << (TIME_BITS + CLASS_BITS)));
        let found = || hashes.map(|hash| history.find(hash, 130).map(|it| (it.class, it.age)));
        assert_eq!(found(), [None; 4]);

        let classes = [Class::New, Class::New, Class::Seen, Class::Protected];
        for (time, (hash, class)) in (126..).zip(hashes.into_iter().zip(classes)) {
            history.record(hash, class, time);
        }
        let kept = [(Class::New, 3), (Class::Seen, 2), (Class::Protected, 1)].map(Some);
        assert_eq!(found(), [None, kept[0], kept[1], kept[2]]);
    }
}
