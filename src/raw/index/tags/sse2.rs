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
