//! Comparing sixteen bytes with one tag at once.
//!
//! Each back end takes two words and returns one bit a byte, the low word's low byte first.

#[cfg(all(
    target_arch = "aarch64",
    target_feature = "neon",
    target_endian = "little",
    not(miri)
))]
mod neon;
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod sse2;
#[cfg_attr(
    not(test),
    allow(dead_code, reason = "the reference where there is a vector back end")
)]
mod swar;

std::cfg_select! {
    all(target_arch = "x86_64", target_feature = "sse2") => {
        pub(super) use sse2::equal_bytes;
    }
    all(target_arch = "aarch64", target_feature = "neon", target_endian = "little", not(miri)) => {
        pub(super) use neon::equal_bytes;
    }
    _ => {
        pub(super) use swar::equal_bytes;
    }
}

std::cfg_select! {
    all(target_arch = "x86_64", target_feature = "sse2", not(any(miri, crossbeam_loom, tierhash_checks))) => {
        pub(super) use sse2::tagged;
    }
    _ => {
        /// Loads the words that have tags, and compares them with the key's.
        #[inline]
        pub(super) fn tagged(words: &[crate::sync::AtomicU64; 2], hash: super::KeyHash) -> u32 {
            let load = |word: usize| match 8 * word < super::LANES {
                true => words[word].load(crate::sync::Ordering::SeqCst),
                false => 0,
            };
            equal_bytes([load(0), load(1)], hash.tag())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::raw::KeyHash;
    use crate::sync::AtomicU64;

    fn byte_by_byte(bytes: [u8; 16], tag: u8) -> u32 {
        (0..16)
            .map(|lane| u32::from(bytes[lane] == tag) << lane)
            .sum()
    }

    #[test]
    fn the_native_and_portable_back_ends_agree_with_a_loop() {
        for tag in 0..=u8::MAX {
            // Near misses, next to matches, are what trips borrow-based byte tests.
            let alphabet = [
                tag,
                tag ^ 1,
                tag ^ 0x80,
                tag.wrapping_sub(1),
                0,
                0xff,
                tag,
                !tag,
            ];
            for round in 0..if cfg!(miri) { 4 } else { 2_000u64 } {
                let picks =
                    (round * 256 + u64::from(tag)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16;
                let bytes =
                    std::array::from_fn(|lane| alphabet[(picks >> (3 * lane)) as usize % 8]);
                let both = u128::from_le_bytes(bytes);
                let words = [both as u64, (both >> 64) as u64];
                assert_eq!(swar::equal_bytes(words, tag), byte_by_byte(bytes, tag));
                assert_eq!(equal_bytes(words, tag), swar::equal_bytes(words, tag));
                let hash = KeyHash::from_bits(picks << 8 | u64::from(tag));
                assert_eq!(
                    tagged(&words.map(AtomicU64::new), hash),
                    byte_by_byte(bytes, hash.tag())
                );
            }
        }
    }
}
