//! The sizes of a segment's three tiers, and the buckets that a hash has in them.

use std::ops::Range;

use super::bucket::{LANES, SPILL_CLASSES};
use crate::sync::TINY;

/// Spilled keys for each home bucket at which a segment is rebuilt. Filling gets there at about 12
/// keys a home, and long churn at about 10.5.
const SPILL_LIMIT: f64 = 1.4;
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
/// Spilled keys for each home bucket in a full table after long churn, and some to spare.
const SPILLS_WHEN_FULL: f64 = 1.25;
/// A segment has more only if a bad hasher has filled these.
pub(super) const OVERFLOW_BUCKETS: u32 = if TINY { 2 } else { 6 };
/// A segment of the smallest size may spill this many, so that few models meet a rebuild unasked.
const LEAST_SPILL_LIMIT: u32 = if cfg!(crossbeam_loom) {
    3
} else {
    LANES as u32
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Primary,
    Secondary,
    Overflow,
}

/// A user's hash, mixed with the table's seed, so that every bit counts even if the hasher is weak
/// and no two tables share an order. Its top bits choose the segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct KeyHash(u64);

#[inline]
pub(in crate::raw) fn mix(value: u64) -> u64 {
    mix_by(value, 0x9e37_79b9_7f4a_7c15)
}

#[inline]
pub(in crate::raw) fn mix_by(value: u64, factor: u64) -> u64 {
    let product = u128::from(value) * u128::from(factor);
    product as u64 ^ (product >> 64) as u64
}

/// Maps uniform bits to `0..range` by their high end.
#[inline]
pub(crate) fn scale(bits: u64, range: usize) -> usize {
    ((u128::from(bits) * range as u128) >> 64) as usize
}

#[inline]
pub(super) fn home_of(hash: KeyHash, salt: u64, homes: usize) -> usize {
    scale(hash.0.wrapping_mul(salt), homes)
}

impl KeyHash {
    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub(crate) const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// Never zero, which marks a vacant lane.
    #[inline]
    pub(super) const fn tag(self) -> u8 {
        self.0 as u8 + (self.0 as u8 == 0) as u8
    }

    #[inline]
    pub(super) fn spill_class(self) -> u32 {
        (self.0 >> 10) as u32 % SPILL_CLASSES
    }
}

/// Secondary buckets for each home bucket, at a collision rate strictly between 0 and 1.
pub(super) fn secondary_share(collision_rate: f64) -> f64 {
    let accepted = OVERFLOW_CHANCE.iter().find(|row| row.1 <= collision_rate);
    SPILLS_WHEN_FULL / accepted.unwrap_or(&OVERFLOW_CHANCE[7]).0
}

/// Bucket counts. The tiers lie end to end in one array.
#[derive(Clone, Copy, Debug)]
pub(super) struct Geometry {
    /// Odd, and new with each rebuild, so that keys that crowd a bucket do not do so again.
    salt: u64,
    /// At least one.
    homes: usize,
    /// A key has one bucket in each half of the secondary tier.
    secondary_half: u32,
    overflow: u32,
}

impl Geometry {
    pub(super) fn new(homes: u32, secondary_share: f64, overflow: u32, salt: u64) -> Self {
        // Keeps the bucket counts from wrapping, since a search indexes buckets unchecked.
        assert!((1..1 << 26).contains(&homes) && overflow < 1 << 26 && secondary_share < 1.0);
        Self {
            salt: salt | 1,
            homes: homes as usize,
            secondary_half: (f64::from(homes) * secondary_share / 2.0).round().max(1.0) as u32,
            overflow,
        }
    }

    pub(super) fn salt(&self) -> u64 {
        self.salt
    }

    #[inline]
    pub(super) fn homes(&self) -> u32 {
        self.homes as u32
    }

    #[inline]
    pub(super) fn buckets(&self) -> u32 {
        self.overflow().end
    }

    pub(super) fn buckets_in(&self, tier: Tier) -> u32 {
        [self.homes(), 2 * self.secondary_half, self.overflow][tier as usize]
    }

    /// How many keys may spill from a segment that was built with so many spilled. It is always
    /// more, or colliding keys would ask for one rebuild after another.
    pub(super) fn spill_limit(&self, spilled: u32) -> u32 {
        let usual = f64::from(self.homes()) * SPILL_LIMIT * (LANES as f64 / 12.0);
        (usual as u32)
            .max(LEAST_SPILL_LIMIT)
            .max(spilled + spilled / 4 + 1)
    }

    #[inline]
    pub(super) fn tier(&self, bucket: u32) -> Tier {
        if bucket < self.homes() {
            Tier::Primary
        } else if bucket < self.overflow().start {
            Tier::Secondary
        } else {
            Tier::Overflow
        }
    }

    #[inline]
    pub(super) fn home(&self, hash: KeyHash) -> usize {
        home_of(hash, self.salt, self.homes)
    }

    #[inline]
    pub(super) fn secondary(&self, hash: KeyHash) -> [u32; 2] {
        let (bits, half) = (mix(hash.0 ^ self.salt), self.secondary_half);
        let within = |bits: u64| scale(bits, half as usize) as u32;
        [within(bits), half + within(bits << 32)].map(|bucket| self.homes() + bucket)
    }

    #[inline]
    pub(super) fn overflow(&self) -> Range<u32> {
        let start = self.homes() + 2 * self.secondary_half;
        start..start + self.overflow
    }

    /// Every bucket that a key may use.
    pub(super) fn places(&self, hash: KeyHash) -> impl Iterator<Item = u32> + use<> {
        let ([left, right], home) = (self.secondary(hash), self.home(hash) as u32);
        [home, left, right].into_iter().chain(self.overflow())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_stay_in_their_tiers() {
        for homes in [1, 2, 11, 1_000_000, (1 << 26) - 1] {
            for rate in [0.999, 1e-9, f64::MIN_POSITIVE] {
                let geometry = Geometry::new(homes, secondary_share(rate), 6, mix(homes.into()));
                for hash in (0..10_000).map(mix).chain([0, u64::MAX]).map(KeyHash) {
                    for (position, bucket) in geometry.places(hash).enumerate() {
                        let tier = [Tier::Primary, Tier::Secondary, Tier::Secondary].get(position);
                        assert_eq!(geometry.tier(bucket), *tier.unwrap_or(&Tier::Overflow));
                        assert!(bucket < geometry.buckets());
                    }
                }
            }
        }
    }
}
