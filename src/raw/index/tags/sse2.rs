//! Tag comparison on x86-64.

use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set_epi64x, _mm_set1_epi32};

#[inline]
pub(crate) fn equal_bytes([low, high]: [u64; 2], tag: u8) -> u32 {
    // SAFETY: this module is compiled only where SSE2 is enabled, and nothing here touches memory.
    unsafe {
        let bytes = _mm_set_epi64x(high.cast_signed(), low.cast_signed());
        _mm_movemask_epi8(_mm_cmpeq_epi8(
            bytes,
            _mm_set1_epi32((u32::from(tag) * 0x0101_0101).cast_signed()),
        ))
        .cast_unsigned()
    }
}

/// Compares a bucket's header, as it is now, with the key's tag.
#[cfg(not(any(miri, crossbeam_loom, tierhash_checks)))]
#[inline]
pub(crate) fn tagged(words: &[std::sync::atomic::AtomicU64; 2], hash: crate::raw::KeyHash) -> u32 {
    use std::arch::x86_64::__m128i;

    /// By a hash's low byte, its tag sixteen times. A load takes fewer instructions than a broadcast.
    static TAGS: [__m128i; 256] = {
        let (mut rows, mut byte) = ([[0_u8; 16]; 256], 0);
        while byte < rows.len() {
            rows[byte] = [crate::raw::KeyHash::from_bits(byte as u64).tag(); 16];
            byte += 1;
        }
        // SAFETY: any bits are a valid vector.
        unsafe { std::mem::transmute(rows) }
    };
    let header: __m128i;
    // SAFETY: SSE2 is enabled, and it reads the 16 bytes of `words`. In Rust a vector load would be
    // a data race. In assembly it does for two `SeqCst` loads: each tag is one byte, so the whole
    // need not be atomic, and x86 keeps it in order with other loads and with locked writes. The
    // compiler must too, which `readonly` would not ask of it.
    unsafe {
        std::arch::asm!(
            "movdqu {header}, [{words}]",
            words = in(reg) words,
            header = out(xmm_reg) header,
            options(nostack, preserves_flags),
        );
        _mm_movemask_epi8(_mm_cmpeq_epi8(header, TAGS[usize::from(hash.bits() as u8)]))
            .cast_unsigned()
    }
}
