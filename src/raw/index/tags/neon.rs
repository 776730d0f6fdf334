//! Tag comparison on AArch64.

use std::arch::aarch64::{vaddv_u8, vand_u8, vceq_u8, vcreate_u8, vdup_n_u8};

/// Byte `n` holds bit `n`, so that a sum across a half gathers its matches.
const BIT_OF_BYTE: u64 = 0x8040_2010_0804_0201;

#[inline]
pub(crate) fn equal_bytes(words: [u64; 2], tag: u8) -> u32 {
    // SAFETY: this module is compiled only where NEON is enabled, and nothing here touches memory.
    let [low, high] = words.map(|word| unsafe {
        let equal = vceq_u8(vcreate_u8(word), vdup_n_u8(tag));
        u32::from(vaddv_u8(vand_u8(equal, vcreate_u8(BIT_OF_BYTE))))
    });
    low | high << 8
}
