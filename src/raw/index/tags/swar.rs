//! Tag comparison in ordinary registers.

const ONES: u64 = 0x0101_0101_0101_0101;
const LOW_SEVEN: u64 = 0x7f * ONES;
/// Multiplying by this moves bit `8 * n` to bit `56 + n`.
const GATHER: u64 = 0x0102_0408_1020_4080;

#[inline]
pub(crate) fn equal_bytes(words: [u64; 2], tag: u8) -> u32 {
    let [low, high] = words.map(|word| {
        let difference = word ^ (u64::from(tag) * ONES);
        // No carry crosses a byte, so there is no false match, which a claim could not tolerate.
        let zero_bytes = !(((difference & LOW_SEVEN) + LOW_SEVEN) | difference | LOW_SEVEN);
        ((zero_bytes >> 7).wrapping_mul(GATHER) >> 56) as u32
    });
    low | high << 8
}
