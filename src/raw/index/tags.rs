//! Comparing sixteen bytes with one tag at once.
//!
//! Each back end takes two words and returns one bit a byte, the low word's low byte first.

use super::geometry::KeyHash;

#[inline]
pub(crate) fn equal_bytes(words: [u64; 2], byte: u8) -> u32 {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    return in_vector(words, &[byte; 16]);
    #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
    return in_half(words[0], byte) | in_half(words[1], byte) << 8;
}

/// The bytes that equal the key's tag.
#[inline]
pub(super) fn tagged(words: [u64; 2], hash: KeyHash) -> u32 {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    {
        /// By a hash's low byte, its tag sixteen times. That takes fewer instructions than a broadcast.
        #[repr(align(16))]
        struct Tags([[u8; 16]; 256]);
        const TAGS: &Tags = &{
            let (mut rows, mut byte) = ([[0; 16]; 256], 0);
            while byte < rows.len() {
                rows[byte] = [KeyHash::from_bits(byte as u64).tag(); 16];
                byte += 1;
            }
            Tags(rows)
        };
        in_vector(words, &TAGS.0[usize::from(hash.bits() as u8)])
    }
    #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
    equal_bytes(words, hash.tag())
}

#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
#[inline]
fn in_vector(words: [u64; 2], bytes: &[u8; 16]) -> u32 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set_epi64x};
    let [low, high] = words.map(in_vector_register);
    // SAFETY: SSE2 is enabled, and it reads the sixteen `bytes`.
    unsafe {
        let words = _mm_set_epi64x(high.cast_signed(), low.cast_signed());
        _mm_movemask_epi8(_mm_cmpeq_epi8(
            words,
            _mm_loadu_si128(bytes.as_ptr().cast()),
        ))
        .cast_unsigned()
    }
}

/// Gives back `word`. It emits no instruction, but has the atomic load of the word go straight to a
/// vector register. By way of an integer one, a get that misses the cache takes an eighth longer.
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
#[inline(always)]
fn in_vector_register(word: u64) -> u64 {
    let mut bits = f64::from_bits(word);
    if !cfg!(miri) {
        // SAFETY: it is empty.
        unsafe {
            std::arch::asm!("/* {} */", inout(xmm_reg) bits, options(pure, nomem, nostack, preserves_flags));
        }
    }
    bits.to_bits()
}

#[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
#[inline]
fn in_half(word: u64, tag: u8) -> u32 {
    #[cfg(all(
        target_arch = "aarch64",
        target_feature = "neon",
        target_endian = "little"
    ))]
    if !cfg!(miri) {
        use std::arch::aarch64::{vaddv_u8, vand_u8, vceq_u8, vcreate_u8, vdup_n_u8};
        /// Byte `n` holds bit `n`, so that a sum across a half gathers its matches.
        const BIT_OF_BYTE: u64 = 0x8040_2010_0804_0201;
        // SAFETY: NEON is enabled, and nothing here touches memory.
        return unsafe {
            let equal = vceq_u8(vcreate_u8(word), vdup_n_u8(tag));
            vaddv_u8(vand_u8(equal, vcreate_u8(BIT_OF_BYTE))).into()
        };
    }
    in_register(word, tag)
}

#[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
#[inline]
fn in_register(word: u64, tag: u8) -> u32 {
    const ONES: u64 = 0x0101_0101_0101_0101;
    const LOW_SEVEN: u64 = 0x7f * ONES;
    /// Multiplying by this moves bit `8 * n` to bit `56 + n`.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let difference = word ^ (u64::from(tag) * ONES);
    // No carry crosses a byte, so there is no false match, which a claim could not tolerate.
    let zero_bytes = !(((difference & LOW_SEVEN) + LOW_SEVEN) | difference | LOW_SEVEN);
    ((zero_bytes >> 7).wrapping_mul(GATHER) >> 56) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_native_and_portable_back_ends_agree_with_a_loop() {
        for tag in 0..=u8::MAX {
            // Near misses, next to matches, are what trips borrow-based byte tests.
            let below = tag.wrapping_sub(1);
            let alphabet = [tag, tag ^ 1, tag ^ 0x80, below, 0, 0xff, tag, !tag];
            for round in 0..if cfg!(miri) { 4 } else { 2_000u64 } {
                let picks = (round * 256 + u64::from(tag)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                let bytes: [u8; 16] =
                    std::array::from_fn(|lane| alphabet[(picks >> (16 + 3 * lane)) as usize % 8]);
                let expected: u32 = (0..16).map(|at| u32::from(bytes[at] == tag) << at).sum();
                let both = u128::from_le_bytes(bytes);
                let [low, high] = [both as u64, (both >> 64) as u64];
                assert_eq!(equal_bytes([low, high], tag), expected);
                let hash = KeyHash::from_bits(picks << 8 | u64::from(tag));
                assert_eq!(
                    tagged([low, high], hash),
                    equal_bytes([low, high], hash.tag())
                );
                assert_eq!(
                    in_register(low, tag) | in_register(high, tag) << 8,
                    expected
                );
            }
        }
    }
}
