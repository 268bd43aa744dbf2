//! Finds short patterns many bytes at a time, so that no choice of text makes a search slow.

const STEP: usize = 32;
const LONGEST: usize = 9;

/// Each position at which `N` bytes satisfy `is_wanted`. Past the end of `text`, bytes read as zero.
///
/// Compilers turn this into NEON or SSE2, provided that `is_wanted` has no branch: use `&` and `|`.
#[inline(always)]
pub(crate) fn positions<const N: usize>(
    text: &[u8],
    is_wanted: impl Fn([u8; N]) -> bool,
) -> impl Iterator<Item = usize> {
    let (mut next, mut found) = (0, 0_u32);
    std::iter::from_fn(
        #[inline(always)]
        move || {
            while found == 0 {
                let rest = text.get(next..).filter(|rest| !rest.is_empty())?;
                found = match rest.first_chunk() {
                    Some(window) => mask(window, &is_wanted),
                    None => {
                        let mut padded = [0; STEP + LONGEST];
                        padded[..rest.len()].copy_from_slice(rest);
                        mask(&padded, &is_wanted) & u32::MAX >> STEP.saturating_sub(rest.len())
                    }
                };
                next += STEP;
            }
            let position = next - STEP + found.trailing_zeros() as usize;
            found &= found - 1;
            Some(position)
        },
    )
}

#[inline(always)]
fn mask<const N: usize>(window: &[u8; STEP + LONGEST], is_wanted: impl Fn([u8; N]) -> bool) -> u32 {
    let mut flags = [0; STEP];
    for (at, flag) in flags.iter_mut().enumerate() {
        let mut bytes = [0; N];
        bytes.copy_from_slice(&window[at..at + N]);
        *flag = u8::from(is_wanted(bytes));
    }
    gather(&flags) as u32
}

/// A bit for each of up to 64 bytes that are 0 or 1.
#[inline(always)]
pub(super) fn gather(flags: &[u8]) -> u64 {
    // The multiplication gathers the lowest bit of each of eight bytes in the highest byte.
    let of_word = |word: &[u8; 8]| u64::from_le_bytes(*word).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rev().fold(0, |bits, word| bits << 8 | of_word(word))
}

/// Where the first header field in `text` ends: at a line feed that no continuation line follows, else at the end.
#[inline(never)]
pub(super) fn field_end(text: &[u8]) -> usize {
    let is_end = |[feed, next]: [u8; 2]| (feed == b'\n') & (next != b' ') & (next != b'\t');
    positions(text, is_end).next().unwrap_or(text.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_search_at_every_length() {
        let text: Vec<u8> = (0..200_u32).map(|n| (n * n / 7 % 3) as u8).collect();
        for length in 0..text.len() {
            let padded = [&text[..length], &[0]].concat();
            let expected = (0..length).filter(|&at| padded[at] == padded[at + 1]);
            assert!(positions(&text[..length], |[a, b]| a == b).eq(expected), "{length}");
        }
    }
}
