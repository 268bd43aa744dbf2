//! Finds the line feeds in 64 bytes at once. Bit `n` of the result stands for byte `n`.

pub(super) const BLOCK: usize = 64;

/// Eight bytes at a time in an ordinary register. Compilers turn this into NEON or SSE2 where they can.
#[inline(always)]
pub(super) fn portable(block: &[u8; BLOCK]) -> u64 {
    const LOW_SEVEN: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    block.as_chunks::<8>().0.iter().enumerate().fold(0, |feeds, (index, word)| {
        let differs = u64::from_le_bytes(*word) ^ 0x0a0a_0a0a_0a0a_0a0a;
        let top_bit_of_each_feed = !(((differs & LOW_SEVEN) + LOW_SEVEN) | differs | LOW_SEVEN);
        // The multiplication gathers the eight top bits in the highest byte.
        feeds | (top_bit_of_each_feed.wrapping_mul(0x0002_0408_1020_4081) >> 56) << (8 * index)
    })
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
#[inline]
#[allow(unsafe_code)]
pub(super) fn avx2(block: &[u8; BLOCK]) -> u64 {
    use std::arch::x86_64::{_mm256_cmpeq_epi8, _mm256_loadu_si256, _mm256_movemask_epi8, _mm256_set1_epi8};

    let half = |bytes: &[u8]| {
        // SAFETY: both halves of the block are 32 bytes long, and the load needs no alignment.
        let bytes = unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) };
        u64::from(_mm256_movemask_epi8(_mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(b'\n' as i8))) as u32)
    };
    half(&block[..32]) | half(&block[32..]) << 32
}
