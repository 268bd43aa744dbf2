//! Finds short patterns many bytes at a time, so that no choice of text makes a search slow.

use super::Lanes;
use super::lanes::LANES;

const STEP: usize = 2 * LANES;
const LONGEST: usize = 9;

/// Each position at which `N` bytes satisfy `is_wanted`. Past the end of `text`, bytes read as zero.
#[inline(always)]
pub(crate) fn positions<const N: usize>(
    text: &[u8],
    is_wanted: impl Fn([Lanes; N]) -> Lanes,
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

/// A bit for each of the first `STEP` bytes at which the pattern begins.
#[inline(always)]
fn mask<const N: usize>(window: &[u8; STEP + LONGEST], is_wanted: &impl Fn([Lanes; N]) -> Lanes) -> u32 {
    let mut bits = 0;
    for half in [0, LANES] {
        let mut shifted = [Lanes::load(&[0; _]); N];
        for (offset, lanes) in shifted.iter_mut().enumerate() {
            *lanes = window[half + offset..].first_chunk().map_or(*lanes, Lanes::load);
        }
        bits |= u32::from(is_wanted(shifted).bits()) << half;
    }
    bits
}

/// Where the first header field in `text` ends: at a line feed that no continuation line follows, else at the end.
#[inline(never)]
pub(super) fn field_end(text: &[u8]) -> usize {
    let is_end = |[feed, next]: [Lanes; 2]| feed.is(b'\n') & !(next.is(b' ') | next.is(b'\t'));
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
            let expected = (0..length).filter(|&at| padded[at] <= 1 && padded[at + 1] == 0);
            assert!(positions(&text[..length], |[a, b]| a.is_at_most(1) & b.is(0)).eq(expected), "{length}");
        }
    }
}
