//! The sizes of a segment's three tiers, and the path that a hash takes through them.

use super::bucket::{LANES, SPILL_CLASSES};
use crate::sync::TINY;

/// The numbers of home buckets that a segment can have. They are few enough for the choice to fit
/// in the spare bits of its address, and closest where the segments of a large table are.
const HOMES: [u32; Size::COUNT] = [
    1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 18, 21, 24, 27, 30, 34, 38, 43, 48, 54, 60, 67, 75,
    84, 94, 105, 116, 128, 140, 150, 160, 165, 170, 175, 180, 185, 190, 196, 202, 208, 214, 220,
    227, 234, 241, 248, 255, 262, 270, 278, 286, 294, 302, 311, 320, 400, 640, 1_024, 4_096,
    16_384, 65_536,
];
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
/// A segment has more only if a bad hasher sends keys to them.
const OVERFLOW_BUCKETS: u32 = 2;
/// A segment of the smallest size may spill this many, so that few models meet a rebuild unasked.
const LEAST_SPILL_LIMIT: u32 = if cfg!(crossbeam_loom) {
    3
} else {
    LANES as u32
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
pub(in crate::raw) const fn mix(value: u64) -> u64 {
    mix_by(value, 0x9e37_79b9_7f4a_7c15)
}

#[inline]
pub(in crate::raw) const fn mix_by(value: u64, factor: u64) -> u64 {
    let product = value as u128 * factor as u128;
    product as u64 ^ (product >> 64) as u64
}

/// Maps uniform bits to `0..range` by their high end.
#[inline]
pub(crate) fn scale(bits: u64, range: usize) -> usize {
    ((u128::from(bits) * range as u128) >> 64) as usize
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
        (self.0 >> 2) as u32 % SPILL_CLASSES
    }
}

/// The size of a primary tier, which is all that it takes to find a key's home bucket.
#[derive(Clone, Copy, Debug)]
pub(super) struct Size(usize);

impl Size {
    pub(super) const COUNT: usize = 64;

    /// The smallest with so many home buckets, or else the largest.
    pub(super) fn at_least(homes: u32) -> Self {
        Self(HOMES.partition_point(|&it| it < homes).min(Self::COUNT - 1))
    }

    #[inline]
    pub(super) fn from_bits(bits: usize) -> Self {
        Self(bits)
    }

    #[inline]
    pub(super) fn bits(self) -> usize {
        self.0 % Self::COUNT
    }

    pub(super) fn homes(self) -> u32 {
        HOMES[self.bits()]
    }

    /// Each size has its own odd factor, so that keys that crowd a bucket part at the next size.
    #[inline]
    pub(super) fn home(self, hash: KeyHash) -> u32 {
        const FACTORS_AND_HOMES: &[[u64; Size::COUNT]; 2] = &{
            let (mut table, mut size) = ([[0; Size::COUNT]; 2], 0);
            while size < Size::COUNT {
                table[0][size] = mix(mix(size as u64 + 1)) | 1;
                table[1][size] = HOMES[size] as u64;
                size += 1;
            }
            table
        };
        let [factor, homes] = FACTORS_AND_HOMES.each_ref().map(|it| it[self.bits()]);
        let home = scale(hash.0.wrapping_mul(factor), homes as usize);
        // SAFETY: it is below a number from `HOMES`. Knowing that saves a truncation.
        unsafe { std::hint::assert_unchecked(home <= u32::MAX as usize) };
        home as u32
    }
}

/// Secondary buckets for each home bucket, at a collision rate strictly between 0 and 1.
pub(super) fn secondary_share(collision_rate: f64) -> f64 {
    let accepted = OVERFLOW_CHANCE.iter().find(|row| row.1 <= collision_rate);
    SPILLS_WHEN_FULL / accepted.unwrap_or(&OVERFLOW_CHANCE[7]).0
}

/// Bucket counts. The tiers lie end to end in one array, and none is empty.
#[derive(Clone, Copy, Debug)]
pub(super) struct Geometry {
    pub(super) size: Size,
    /// It chooses a key's buckets beyond its home, and is new with each rebuild.
    pub(super) salt: u64,
    /// Where the two halves of the secondary tier and the overflow tier start, and where that ends.
    pub(super) homes: u32,
    right: u32,
    pub(super) overflow: u32,
    pub(super) buckets: u32,
}

impl Geometry {
    pub(super) fn new(size: Size, secondary_share: f64, salt: u64) -> Self {
        let homes = size.homes();
        let half = ((f64::from(homes) * secondary_share / 2.0 + 0.5) as u32).clamp(1, homes);
        // The smallest segment is rebuilt before its secondary tier fills.
        let last = OVERFLOW_BUCKETS - u32::from(homes == 1 && !TINY);
        Self {
            size,
            salt,
            homes,
            right: homes + half,
            overflow: homes + 2 * half,
            buckets: homes + 2 * half + last,
        }
    }

    /// Makes the overflow tier large enough that so many keys leave more than half of it vacant.
    pub(super) fn fit_overflow(&mut self, keys: usize) {
        let needed = self.overflow as usize + 2 * keys / LANES + 1;
        let needed = u32::try_from(needed).expect("nodes are fewer");
        self.buckets = self.buckets.max(needed);
    }

    pub(super) fn buckets_in(&self, tier: Tier) -> u32 {
        let starts = [0, self.homes, self.overflow, self.buckets];
        starts[tier as usize + 1] - starts[tier as usize]
    }

    /// How many keys may spill from a segment that was built with so many spilled. It is always
    /// more, or colliding keys would ask for one rebuild after another.
    pub(super) fn spill_limit(&self, spilled: u32) -> u32 {
        let usual = f64::from(self.homes) * SPILL_LIMIT * (LANES as f64 / 12.0);
        (usual as u32)
            .max(LEAST_SPILL_LIMIT)
            .max(spilled + spilled / 2 + 1)
    }

    #[inline]
    pub(super) fn tier(&self, bucket: u32) -> Tier {
        if bucket < self.homes {
            Tier::Primary
        } else if bucket < self.overflow {
            Tier::Secondary
        } else {
            Tier::Overflow
        }
    }

    /// A key has one bucket in each half of the secondary tier.
    #[inline]
    pub(super) fn secondary(&self, hash: KeyHash) -> [u32; 2] {
        let (bits, half) = (mix(hash.0 ^ self.salt), u64::from(self.right - self.homes));
        let within = |bits: u32| ((u64::from(bits) * half) >> 32) as u32;
        [
            self.homes + within((bits >> 32) as u32),
            self.right + within(bits as u32),
        ]
    }

    /// The bucket that follows `bucket` on a key's path: its home, its two secondary buckets, and
    /// then once round the overflow tier, from a start of its own.
    #[inline]
    pub(super) fn after(&self, hash: KeyHash, bucket: u32) -> Option<u32> {
        if bucket < self.right {
            return Some(self.secondary(hash)[usize::from(bucket >= self.homes)]);
        }
        let len = self.buckets_in(Tier::Overflow) as usize;
        let first = self.overflow + scale(mix(hash.0 ^ !self.salt), len) as u32;
        if bucket < self.overflow {
            return Some(first);
        }
        let next = self.overflow + (bucket + 1 - self.overflow) % len as u32;
        (next != first).then_some(next)
    }

    pub(super) fn path(&self, hash: KeyHash) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(self.size.home(hash)), move |&it| self.after(hash, it))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_has_one_home_two_secondary_buckets_and_each_overflow_bucket_once() {
        assert!(HOMES.is_sorted_by(|a, b| a < b));
        for homes in [1, 2, 11, 320, u32::MAX] {
            for (rate, overflowing) in [(0.999, 0), (1e-9, 100), (f64::MIN_POSITIVE, 7)] {
                let size = Size::at_least(homes);
                let mut geometry = Geometry::new(size, secondary_share(rate), mix(homes.into()));
                geometry.fit_overflow(overflowing);
                let hashes = (0..if cfg!(miri) { 4 } else { 10_000 }).map(mix);
                for hash in hashes.chain([0, u64::MAX]).map(KeyHash) {
                    let mut path = Vec::from_iter(geometry.path(hash));
                    let tiers = path[..3].iter().map(|&bucket| geometry.tier(bucket));
                    assert!(tiers.eq([Tier::Primary, Tier::Secondary, Tier::Secondary]));
                    path[3..].sort_unstable();
                    assert_eq!(
                        path[3..],
                        Vec::from_iter(geometry.overflow..geometry.buckets)
                    );
                }
            }
        }
    }
}
