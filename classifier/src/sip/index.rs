//! The one scan of a message's headers: where the few are that every verdict needs.

#[cfg(target_arch = "x86_64")]
use super::block::Avx2;
use super::block::{BLOCK, Portable, Scanner, Window};
use super::find;
use super::positions::field_end;

#[derive(Clone, Copy)]
pub(super) enum Field {
    To,
    From,
    CallId,
    CSeq,
    AssertedIdentity,
}

/// Positions in a message; zero means absent.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) struct Index {
    pub start_line_end: u32,
    /// For the first of each `Field`: where its value starts, and where its last line ends.
    pub fields: [[u32; 2]; 5],
    pub body: u32,
    /// False if there is surely no Priority, Resource-Priority, Call-Info or `cpc`.
    pub may_claim: bool,
}

impl Index {
    /// Fills in a blank index.
    #[inline]
    pub fn read(&mut self, bytes: &[u8]) {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = Avx2::detect() {
            #[allow(unsafe_code)]
            // SAFETY: `avx2` proves that the processor has both features.
            return unsafe { self.scan_with_avx2(bytes, avx2) };
        }
        self.scan(bytes, Portable);
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi1")]
    fn scan_with_avx2(&mut self, bytes: &[u8], avx2: Avx2) {
        self.scan(bytes, avx2);
    }

    #[inline(always)]
    fn scan(&mut self, bytes: &[u8], scanner: impl Scanner) {
        let mut padded: Window;
        let mut base = line_end(bytes, 0, scanner);
        self.start_line_end = base as u32;
        while let Some(rest @ [_, ..]) = bytes.get(base..) {
            let window = match rest.first_chunk() {
                Some(window) => window,
                None => {
                    padded = [0; _];
                    padded[..rest.len()].copy_from_slice(rest);
                    &padded
                }
            };
            self.may_claim |= scanner.has_cpc(window);
            let mut candidates = scanner.candidates(window);
            while candidates != 0 {
                let at = base + candidates.trailing_zeros() as usize + 1;
                candidates &= candidates - 1;
                match bytes[at..] {
                    [b'\r', b'\n', ..] => return self.body = at as u32 + 2,
                    [b'\n', ..] => return self.body = at as u32 + 1,
                    _ => self.note(bytes, at, scanner),
                }
            }
            base += BLOCK;
        }
    }

    #[inline(always)]
    fn note(&mut self, bytes: &[u8], at: usize, scanner: impl Scanner) {
        let line = &bytes[at..];
        let [first, second, ..] = *line else { return };
        // Each call has its own constant, so that the comparison is of words.
        let (field, value) = match [first | 0x20, second | 0x20] {
            [b't', b'o'] => (Field::To, value_start(line, b"to")),
            [b'f', b'r'] => (Field::From, value_start(line, b"from")),
            [b'c', b's'] => (Field::CSeq, value_start(line, b"cseq")),
            [b'c', b'a'] if let value @ Some(_) = value_start(line, b"call-id") => (Field::CallId, value),
            [b'p', b'-'] => (Field::AssertedIdentity, value_start(line, b"p-asserted-identity")),
            [b't', _] => (Field::To, value_start(line, b"t")),
            [b'f', _] => (Field::From, value_start(line, b"f")),
            [b'i', _] => (Field::CallId, value_start(line, b"i")),
            [b'c', b'a'] => return self.may_claim |= value_start(line, b"call-info").is_some(),
            [b'p', b'r'] => return self.may_claim |= value_start(line, b"priority").is_some(),
            [b'r', b'e'] => return self.may_claim |= value_start(line, b"resource-priority").is_some(),
            _ => return,
        };
        if let (Some(value), unset @ [0, _]) = (value, &mut self.fields[field as usize]) {
            let mut end = line_end(bytes, at + value, scanner);
            if let Some(b' ' | b'\t') = bytes.get(end + 1) {
                end += field_end(&bytes[end..]);
            }
            *unset = [(at + value) as u32, end as u32];
        }
    }
}

/// The first line feed from `at` on, else the end.
#[inline(always)]
fn line_end(bytes: &[u8], mut at: usize, scanner: impl Scanner) -> usize {
    while let Some(block) = bytes[at..].first_chunk() {
        match scanner.feeds(block) {
            0 => at += BLOCK,
            feeds => return at + feeds.trailing_zeros() as usize,
        }
    }
    find(b'\n', &bytes[at..]).map_or(bytes.len(), |feed| at + feed)
}

/// Where the value starts, if `text` begins with the header `name`, which is in lower case.
#[inline(always)]
fn value_start<const N: usize>(text: &[u8], name: &[u8; N]) -> Option<usize> {
    let (written, mut rest) = text.split_first_chunk::<N>()?;
    let folded: [u8; N] = std::array::from_fn(|at| written[at] | if name[at] == b'-' { 0 } else { 0x20 });
    if folded != *name {
        return None;
    }
    loop {
        match rest {
            [b':', b' ', value @ ..] | [b':', value @ ..] => return Some(text.len() - value.len()),
            [b' ' | b'\t', after @ ..] => rest = after,
            _ => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::string::bytes_regex;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[derive(Clone, Copy)]
    struct ByteByByte;

    impl Scanner for ByteByByte {
        fn feeds(self, block: &[u8; BLOCK]) -> u64 {
            block.iter().rev().fold(0, |feeds, &byte| feeds << 1 | u64::from(byte == b'\n'))
        }

        fn candidates(self, window: &Window) -> u64 {
            self.feeds(window.first_chunk().unwrap())
        }

        fn has_cpc(self, window: &Window) -> bool {
            window.windows(3).take(BLOCK).any(|word| word.eq_ignore_ascii_case(b"cpc"))
        }
    }

    const TEXT: &str = "(?s-u)X.{0,80}(\r?\n(?i:to|t|i|f|call-id|call-info|from|cseq|priority|resource-priority|p-asserted-identity|x| )\
                        [ \t]?[ :](.{0,70}|(?i:;cpc))){0,9}(\r?\n){0,2}.{0,99}";

    proptest! {
        #![proptest_config(Config { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn every_scanner_gives_the_same_index(text in bytes_regex(TEXT).unwrap()) {
            let [mut expected, mut portable, mut fastest] = [Index::default(); 3];
            expected.scan(&text, ByteByByte);
            portable.scan(&text, Portable);
            fastest.read(&text);
            prop_assert_eq!([portable, fastest], [expected; 2]);
        }
    }
}
