//! Looks at 64 bytes at once. In each mask, bit `n` stands for byte `n`.

use super::Lanes;
use super::lanes::LANES;

pub(super) const BLOCK: usize = 64;

/// A block and the three bytes after it.
pub(super) type Block = [u8; BLOCK + 3];

pub(super) trait Scanner: Copy {
    /// The line feeds.
    fn feeds(self, block: &[u8; BLOCK]) -> u64;

    /// At least the line feeds before an empty line or a header that [`Index`](super::index::Index) wants.
    fn candidates(self, block: &Block) -> u64;

    /// Whether `cpc`, in any letter case, begins in the block.
    fn has_cpc(self, block: &Block) -> bool;
}

/// For any processor.
#[derive(Clone, Copy)]
pub(super) struct Portable;

impl Scanner for Portable {
    #[inline(always)]
    fn feeds(self, block: &[u8; BLOCK]) -> u64 {
        let feeds = |part: &[u8; LANES]| u64::from(Lanes::load(part).is(b'\n').bits());
        block.as_chunks().0.iter().rev().fold(0, |bits, part| bits << LANES | feeds(part))
    }

    #[inline(always)]
    fn candidates(self, block: &Block) -> u64 {
        self.feeds(&std::array::from_fn(|at| block[at]))
    }

    #[inline(always)]
    fn has_cpc(self, block: &Block) -> bool {
        let is = |at: usize, letter: u8| block[at] | 0x20 == letter;
        (0..BLOCK).fold(false, |found, at| found | (is(at, b'c') & is(at + 1, b'p') & is(at + 2, b'c')))
    }
}

#[cfg(target_arch = "x86_64")]
pub(super) use avx2::Avx2;

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2 {
    use std::arch::x86_64::*;

    use super::{BLOCK, Block, Scanner};

    /// How the wanted lines begin: for each of three bytes, what it may be, or nothing for anything.
    const BEGINNINGS: [[&[u8]; 3]; 8] = [
        [b"tfi", b": ", b""],
        [b"t", b"o", b": \t"],
        [b"f", b"r", b"o"],
        [b"c", b"as", b"le"],
        [b"p", b"-r", b"ai"],
        [b"r", b"e", b"s"],
        [b"\r", b"\n", b""],
        [b"\n", b"", b""],
    ];

    /// For each of the three bytes, by its low four bits, a bit for each beginning that allows it. Going by
    /// four bits ignores letter case, and lets one shuffle look up 32 bytes.
    const ALLOWED: [[u8; 32]; 3] = {
        let mut tables = [[0; 32]; 3];
        let mut step = 0;
        while step < 3 * 8 * 32 {
            let (position, beginning, cell) = (step / 256, step / 32 % 8, step % 32);
            let bytes = BEGINNINGS[beginning][position];
            let (mut allowed, mut index) = (bytes.is_empty(), 0);
            while index < bytes.len() {
                allowed |= bytes[index] as usize % 16 == cell % 16;
                index += 1;
            }
            tables[position][cell] |= (allowed as u8) << beginning;
            step += 1;
        }
        tables
    };

    /// Proof that the processor has AVX2.
    #[derive(Clone, Copy)]
    pub struct Avx2(());

    impl Avx2 {
        #[inline]
        pub fn detect() -> Option<Self> {
            (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi1")).then_some(Self(()))
        }

        #[inline(always)]
        fn load(self, bytes: &[u8], at: usize) -> __m256i {
            // SAFETY: `self` proves AVX2; the slice is 32 bytes long, and the load needs no alignment.
            unsafe { _mm256_loadu_si256(bytes[at..at + 32].as_ptr().cast()) }
        }

        #[inline(always)]
        fn equal(self, bytes: __m256i, byte: u8) -> __m256i {
            // SAFETY: `self` proves AVX2.
            unsafe { _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(byte as i8)) }
        }

        #[inline(always)]
        fn mask(self, low: __m256i, high: __m256i) -> u64 {
            // SAFETY: `self` proves AVX2.
            unsafe {
                u64::from(_mm256_movemask_epi8(low) as u32)
                    | u64::from(_mm256_movemask_epi8(high) as u32) << 32
            }
        }

        #[inline(always)]
        fn half_of_candidates(self, block: &Block, at: usize) -> __m256i {
            let (first, second, third) =
                (self.load(block, at + 1), self.load(block, at + 2), self.load(block, at + 3));
            // SAFETY: `self` proves AVX2.
            unsafe {
                // A shuffle gives zero for a byte with its top bit set, and a body's first bytes may have it.
                let low_bits = _mm256_set1_epi8(0x0f);
                let first_two = _mm256_and_si256(
                    _mm256_shuffle_epi8(self.load(&ALLOWED[0], 0), first),
                    _mm256_shuffle_epi8(self.load(&ALLOWED[1], 0), _mm256_and_si256(second, low_bits)),
                );
                let beginnings = _mm256_and_si256(
                    first_two,
                    _mm256_shuffle_epi8(self.load(&ALLOWED[2], 0), _mm256_and_si256(third, low_bits)),
                );
                // A tab has no place in the tables: by four bits, `f` and a tab would be the start of `Via`.
                let wanted = _mm256_or_si256(beginnings, self.equal(second, b'\t'));
                _mm256_andnot_si256(self.equal(wanted, 0), self.equal(self.load(block, at), b'\n'))
            }
        }

        #[inline(always)]
        fn letter(self, block: &Block, at: usize, letter: u8) -> __m256i {
            // SAFETY: `self` proves AVX2.
            self.equal(unsafe { _mm256_or_si256(self.load(block, at), _mm256_set1_epi8(0x20)) }, letter)
        }

        #[inline(always)]
        fn half_of_cpc(self, block: &Block, at: usize) -> __m256i {
            let (c, p, last) = (
                self.letter(block, at, b'c'),
                self.letter(block, at + 1, b'p'),
                self.letter(block, at + 2, b'c'),
            );
            // SAFETY: `self` proves AVX2.
            unsafe { _mm256_and_si256(_mm256_and_si256(c, p), last) }
        }
    }

    impl Scanner for Avx2 {
        #[inline(always)]
        fn feeds(self, block: &[u8; BLOCK]) -> u64 {
            self.mask(self.equal(self.load(block, 0), b'\n'), self.equal(self.load(block, 32), b'\n'))
        }

        #[inline(always)]
        fn candidates(self, block: &Block) -> u64 {
            self.mask(self.half_of_candidates(block, 0), self.half_of_candidates(block, 32))
        }

        #[inline(always)]
        fn has_cpc(self, block: &Block) -> bool {
            self.mask(self.half_of_cpc(block, 0), self.half_of_cpc(block, 32)) != 0
        }
    }
}
