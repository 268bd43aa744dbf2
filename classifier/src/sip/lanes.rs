//! Sixteen bytes that are compared at once. A comparison gives 0xff in each lane where it holds.

use std::ops::{BitAnd, BitOr, Not};

#[cfg(not(target_arch = "x86_64"))]
use portable as native;
#[cfg(target_arch = "x86_64")]
use sse2 as native;

pub(super) const LANES: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct Lanes(native::Vector);

impl Lanes {
    #[inline(always)]
    pub fn load(bytes: &[u8; LANES]) -> Self {
        Self(native::load(bytes))
    }

    #[inline(always)]
    pub fn is(self, byte: u8) -> Self {
        Self(native::equal(self.0, native::load(&[byte; LANES])))
    }

    /// Whether each is the lower-case `letter`, in either case.
    #[inline(always)]
    pub fn is_letter(self, letter: u8) -> Self {
        (self | Self::load(&[0x20; LANES])).is(letter)
    }

    #[inline(always)]
    pub fn is_at_most(self, byte: u8) -> Self {
        Self(native::max(self.0, native::load(&[byte; LANES]))).is(byte)
    }

    /// A bit for each lane of a comparison.
    #[inline(always)]
    pub fn bits(self) -> u16 {
        native::bits(self.0)
    }
}

impl BitAnd for Lanes {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(native::and(self.0, other.0))
    }
}

impl BitOr for Lanes {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(native::or(self.0, other.0))
    }
}

impl Not for Lanes {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        self.is(0)
    }
}

/// For any processor. These are loops that compilers can turn into NEON.
#[cfg(any(test, not(target_arch = "x86_64")))]
mod portable {
    pub type Vector = [u8; super::LANES];

    #[inline(always)]
    pub fn load(bytes: &Vector) -> Vector {
        *bytes
    }

    macro_rules! lane_by_lane {
        ($($name:ident $operation:expr;)*) => {$(
            #[inline(always)]
            pub fn $name(a: Vector, b: Vector) -> Vector {
                let operation: fn(u8, u8) -> u8 = $operation;
                std::array::from_fn(|lane| operation(a[lane], b[lane]))
            }
        )*};
    }

    lane_by_lane! {
        equal |a, b| if a == b { 0xff } else { 0 };
        max u8::max;
        and |a, b| a & b;
        or |a, b| a | b;
    }

    #[inline(always)]
    pub fn bits(lanes: Vector) -> u16 {
        // The multiplication gathers the highest bit of each of eight bytes in the highest byte.
        let gather =
            |word: u64| ((word & 0x8080_8080_8080_8080).wrapping_mul(0x0002_0408_1020_4081) >> 56) as u16;
        let both = u128::from_le_bytes(lanes);
        gather(both as u64) | gather((both >> 64) as u64) << 8
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod sse2 {
    use std::arch::x86_64::*;

    pub type Vector = __m128i;

    #[inline(always)]
    pub fn load(bytes: &[u8; super::LANES]) -> Vector {
        // SAFETY: every x86-64 processor has SSE2; these are 16 bytes, and the load needs no alignment.
        unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) }
    }

    macro_rules! instructions {
        ($($name:ident $instruction:ident;)*) => {$(
            #[inline(always)]
            pub fn $name(a: Vector, b: Vector) -> Vector {
                // SAFETY: every x86-64 processor has SSE2.
                unsafe { $instruction(a, b) }
            }
        )*};
    }

    instructions! {
        equal _mm_cmpeq_epi8;
        max _mm_max_epu8;
        and _mm_and_si128;
        or _mm_or_si128;
    }

    #[inline(always)]
    pub fn bits(lanes: Vector) -> u16 {
        // SAFETY: every x86-64 processor has SSE2.
        unsafe { _mm_movemask_epi8(lanes) as u16 }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..Config::default() })]

        #[test]
        fn both_paths_agree_with_a_plain_comparison(bytes: [u8; LANES], lane in 0..LANES) {
            let (byte, lanes) = (bytes[lane], Lanes::load(&bytes));
            let plain = |holds: fn(u8, u8) -> bool| {
                bytes.iter().rev().fold(0, |bits, &it| bits << 1 | u16::from(holds(it, byte)))
            };
            let equal = portable::equal(portable::load(&bytes), [byte; LANES]);
            let at_most = portable::equal(portable::max(bytes, [byte; LANES]), [byte; LANES]);
            let (both, either) = (portable::and(equal, at_most), portable::or(equal, at_most));
            prop_assert_eq!([lanes.is(byte).bits(), portable::bits(both)], [plain(|a, b| a == b); 2]);
            prop_assert_eq!([lanes.is_at_most(byte).bits(), portable::bits(either)], [plain(|a, b| a <= b); 2]);
            prop_assert_eq!((!lanes.is(byte)).bits(), plain(|a, b| a != b));
        }
    }
}
