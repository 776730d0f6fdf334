//! Judging many 16-bit hints at once.

use crate::sync::{AtomicU16, Ordering::Relaxed};

/// One bit for each of up to 64 hints, the first lowest, set if `judge` makes zero of it. Where
/// `judge` has no branch, the compiler applies it to eight at a time.
#[inline]
pub(crate) fn zeros<const N: usize>(hints: &[AtomicU16; N], judge: impl Fn(u16) -> u16) -> u64 {
    #[cfg(all(
        target_arch = "x86_64",
        target_feature = "sse2",
        not(any(miri, crossbeam_loom, tierhash_checks))
    ))]
    if let (chunks, []) = hints.as_chunks() {
        return (chunks.iter().rev())
            .fold(0, |bits, chunk| bits << 16 | sse2::zeros(chunk, &judge));
    }
    one_by_one(hints, judge)
}

#[inline]
fn one_by_one(hints: &[AtomicU16], judge: impl Fn(u16) -> u16) -> u64 {
    // Relaxed: hints publish nothing.
    (hints.iter().rev()).fold(0, |bits, hint| {
        bits << 1 | u64::from(judge(hint.load(Relaxed)) == 0)
    })
}

#[cfg(all(
    target_arch = "x86_64",
    target_feature = "sse2",
    not(any(miri, crossbeam_loom, tierhash_checks))
))]
mod sse2 {
    use std::arch::asm;
    use std::arch::x86_64::{
        __m128i, _mm_cmpeq_epi16, _mm_movemask_epi8, _mm_packs_epi16, _mm_setzero_si128,
    };
    use std::mem::transmute;
    use std::sync::atomic::AtomicU16;

    #[inline]
    pub(super) fn zeros(hints: &[AtomicU16; 16], judge: impl Fn(u16) -> u16) -> u64 {
        let (low, high): (__m128i, __m128i);
        // SAFETY: it reads the 32 bytes of `hints`. In Rust a vector load would be a data race. In
        // assembly it is what sixteen relaxed loads would be, and any value that it gives is valid.
        unsafe {
            asm!(
                "movdqu {low}, [{hints}]",
                "movdqu {high}, [{hints} + 16]",
                hints = in(reg) hints,
                low = out(xmm_reg) low,
                high = out(xmm_reg) high,
                options(readonly, nostack, preserves_flags),
            );
        }
        // SAFETY: SSE2 is enabled, and any bits are valid both as a vector and as numbers.
        unsafe {
            let zeros = |half| {
                let judged = transmute::<__m128i, [u16; 8]>(half).map(&judge);
                _mm_cmpeq_epi16(transmute::<[u16; 8], __m128i>(judged), _mm_setzero_si128())
            };
            _mm_movemask_epi8(_mm_packs_epi16(zeros(low), zeros(high)))
                .cast_unsigned()
                .into()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hint_has_its_own_bit() {
        for round in 0..if cfg!(miri) { 4 } else { 1_000_u64 } {
            let bits = round.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16;
            let hint = |at: usize| 7 ^ u16::from(bits >> at & 1 == 0) << (at % 16);
            let hints: [_; 48] = std::array::from_fn(|at| AtomicU16::new(hint(at)));
            assert_eq!(zeros(&hints, |hint| hint ^ 7), bits);
            assert_eq!(one_by_one(&hints, |hint| hint ^ 7), bits);
        }
    }
}
