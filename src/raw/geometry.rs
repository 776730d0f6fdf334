//! The sizes of the three tiers, and the places that a hash has in them.

use std::num::NonZeroU32;
use std::ops::Range;

use super::bucket::{LANES, SPILL_CLASSES};
use crate::sync::TINY;

/// The largest capacity that a table or cache can be built with.
///
/// Nodes are numbered with 32 bits, and 2<sup>20</sup> numbers are kept for removed entries that
/// readers can still see.
pub const MAX_CAPACITY: usize = u32::MAX as usize - (1 << 20);

/// Keys whose home is one primary bucket, on average, in a full table.
const KEYS_PER_HOME: usize = 10;
/// The share of keys that then find their home full after long churn: Erlang's B(12, 10).
const SPILL_SHARE: f64 = 0.12;
/// Spilled keys per secondary bucket, and the chance that a key then finds both of its buckets
/// full, from the mean-field equations of two-choice hashing with departures.
const OVERFLOW_CHANCE: [(f64, f64); 8] = [
    (12.0, 1.3e-2),
    (10.0, 1.4e-3),
    (9.0, 1.8e-5),
    (8.5, 3.1e-7),
    (8.0, 7.7e-10),
    (7.5, 1.3e-13),
    (7.0, 4.0e-19),
    (6.0, 6.8e-39),
];
/// Finite tables fluctuate about the mean field, so the secondary tier is loaded this much less.
const HEADROOM: f64 = 0.75;
/// Consecutive overflow buckets that one key may use.
const OVERFLOW_WINDOW: u32 = 6;
/// Buckets that share one deadline hint.
const GROUP: u32 = if TINY { 2 } else { 4 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Primary,
    Secondary,
    Overflow,
}

/// A user's hash, mixed so that every bit counts even if the hasher is weak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KeyHash(u64);

#[inline]
fn fold(value: u64, odd: u64) -> u64 {
    let product = u128::from(value) * u128::from(odd);
    product as u64 ^ (product >> 64) as u64
}

/// Maps uniform bits to `0..range` by their high end.
#[inline]
fn scale(bits: u64, range: u32) -> u32 {
    ((u128::from(bits) * u128::from(range)) >> 64) as u32
}

impl KeyHash {
    #[inline]
    pub(crate) fn new(hash: u64) -> Self {
        // One multiplication alone leaves keys with an unlucky stride in clusters.
        Self(fold(hash, 0x9e37_79b9_7f4a_7c15).wrapping_mul(0xd6e8_feb8_6659_fd93))
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// Never zero, which marks a vacant lane.
    #[inline]
    pub(super) fn tag(self) -> u8 {
        ((self.0 >> 16) as u8).max(1)
    }

    #[inline]
    pub(super) fn spill_class(self) -> u32 {
        (self.0 >> 24) as u32 % SPILL_CLASSES
    }
}

/// A place for one entry. The order of slots settles races between adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot {
    bucket: u32,
    /// Plus one, so that an `Option<Slot>` travels in two registers.
    lane: NonZeroU32,
}

impl Slot {
    #[inline]
    pub(super) fn new(bucket: u32, lane: u32) -> Self {
        debug_assert!(lane < LANES as u32);
        let lane = NonZeroU32::MIN.saturating_add(lane);
        Self { bucket, lane }
    }

    #[inline]
    pub(super) fn bucket(self) -> u32 {
        self.bucket
    }

    #[inline]
    pub(super) fn lane(self) -> u32 {
        self.lane.get() - 1
    }

    /// Its position in `0..Geometry::slots()`.
    #[inline]
    pub(crate) fn number(self) -> usize {
        self.bucket() as usize * LANES + self.lane() as usize
    }

    #[inline]
    pub(crate) fn from_number(number: usize) -> Self {
        Self::new((number / LANES) as u32, (number % LANES) as u32)
    }

    /// Its group's position in `0..Geometry::groups()`.
    #[inline]
    pub(crate) fn group(self) -> usize {
        (self.bucket() / GROUP) as usize
    }
}

/// Bucket counts. The tiers lie end to end in one array.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    primary: u32,
    /// A key has one bucket in each half of the secondary tier.
    secondary_half: u32,
    overflow: u32,
    window: u32,
}

impl Geometry {
    /// For a capacity of at most [`MAX_CAPACITY`] and a rate strictly between 0 and 1.
    pub(crate) fn new(capacity: usize, collision_rate: f64) -> Self {
        // Keeps the bucket counts from wrapping, which `Index` relies on for soundness.
        assert!(capacity <= MAX_CAPACITY);
        if TINY {
            // Crowded upper tiers, and an overflow tier that can take every key and racing add.
            let (quarter, overflow) = (capacity.div_ceil(4).max(1) as u32, capacity as u32 + 1);
            return Self {
                primary: quarter,
                secondary_half: quarter,
                overflow,
                window: overflow,
            };
        }
        let (keys_per_bucket, chance) = OVERFLOW_CHANCE
            .into_iter()
            .find(|&(_, chance)| chance <= collision_rate)
            .unwrap_or(OVERFLOW_CHANCE[OVERFLOW_CHANCE.len() - 1]);
        let secondary = capacity as f64 * SPILL_SHARE / (keys_per_bucket * HEADROOM);
        let overflow = capacity as f64 * chance / LANES as f64;
        Self {
            primary: capacity.div_ceil(KEYS_PER_HOME).max(1) as u32,
            secondary_half: (secondary / 2.0) as u32 + 1,
            overflow: overflow as u32 + OVERFLOW_WINDOW,
            window: OVERFLOW_WINDOW,
        }
    }

    #[inline]
    fn overflow_start(&self) -> u32 {
        self.primary + 2 * self.secondary_half
    }

    #[inline]
    pub(super) fn buckets(&self) -> u32 {
        self.overflow_start() + self.overflow
    }

    pub(crate) fn slots(&self) -> usize {
        (self.buckets() as usize).saturating_mul(LANES)
    }

    pub(crate) fn slots_in(&self, tier: Tier) -> usize {
        let buckets = match tier {
            Tier::Primary => self.primary,
            Tier::Secondary => 2 * self.secondary_half,
            Tier::Overflow => self.overflow,
        };
        buckets as usize * LANES
    }

    pub(crate) fn groups(&self) -> usize {
        self.buckets().div_ceil(GROUP) as usize
    }

    pub(super) fn buckets_in_group(&self, group: usize) -> Range<u32> {
        let start = group as u32 * GROUP;
        start..self.buckets().min(start + GROUP)
    }

    pub(crate) fn slots_in_group(&self, group: usize) -> Range<usize> {
        let buckets = self.buckets_in_group(group);
        buckets.start as usize * LANES..buckets.end as usize * LANES
    }

    #[inline]
    pub(crate) fn tier(&self, slot: Slot) -> Tier {
        if slot.bucket() < self.primary {
            Tier::Primary
        } else if slot.bucket() < self.overflow_start() {
            Tier::Secondary
        } else {
            Tier::Overflow
        }
    }

    #[inline]
    pub(super) fn home(&self, hash: KeyHash) -> u32 {
        scale(hash.0, self.primary)
    }

    /// The numbers of the slots in the key's home bucket.
    #[inline]
    pub(crate) fn home_slots(&self, hash: KeyHash) -> Range<usize> {
        let first = Slot::new(self.home(hash), 0).number();
        first..first + LANES
    }

    #[inline]
    pub(super) fn secondary(&self, hash: KeyHash) -> [u32; 2] {
        let bits = fold(hash.0, 0xa076_1d64_78bd_642f);
        [
            self.primary + scale(bits, self.secondary_half),
            self.primary + self.secondary_half + scale(bits.rotate_left(32), self.secondary_half),
        ]
    }

    pub(super) fn overflow(&self, hash: KeyHash) -> Range<u32> {
        let bits = fold(hash.0, 0xe703_7ed1_a0b4_28db);
        let start = self.overflow_start() + scale(bits, self.overflow - self.window + 1);
        start..start + self.window
    }

    /// Every bucket that a key may use.
    pub(super) fn places(&self, hash: KeyHash) -> impl Iterator<Item = u32> + use<> {
        [self.home(hash)]
            .into_iter()
            .chain(self.secondary(hash))
            .chain(self.overflow(hash))
    }
}

#[cfg(all(test, not(tierhash_tiny), target_pointer_width = "64"))]
mod tests {
    use super::*;

    #[test]
    fn places_stay_in_their_tiers_up_to_the_largest_capacity() {
        for capacity in [0, 1, 11, 1_000_000, MAX_CAPACITY] {
            for rate in [0.999, 1e-9, f64::MIN_POSITIVE] {
                let geometry = Geometry::new(capacity, rate);
                assert!(geometry.slots_in(Tier::Primary) >= capacity);
                let hashes = (0..10_000)
                    .map(KeyHash::new)
                    .chain([KeyHash(0), KeyHash(u64::MAX)]);
                for hash in hashes {
                    for (position, bucket) in geometry.places(hash).enumerate() {
                        let slot = Slot::new(bucket, LANES as u32 - 1);
                        let tier = [Tier::Primary, Tier::Secondary, Tier::Secondary].get(position);
                        assert_eq!(geometry.tier(slot), *tier.unwrap_or(&Tier::Overflow));
                        assert!(slot.number() < geometry.slots());
                        assert_eq!(Slot::from_number(slot.number()), slot);
                        assert!(slot.group() < geometry.groups());
                        assert!(
                            geometry
                                .slots_in_group(slot.group())
                                .contains(&slot.number())
                        );
                    }
                }
            }
        }
    }

    #[test]
    fn the_largest_table_uses_its_first_and_last_homes() {
        let geometry = Geometry::new(MAX_CAPACITY, 1e-9);
        assert_eq!(geometry.home(KeyHash(0)), 0);
        assert_eq!(geometry.home(KeyHash(u64::MAX)), geometry.primary - 1);
    }
}
