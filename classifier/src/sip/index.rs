//! The one scan of a message's headers: where the few are that every verdict needs.

#[cfg(target_arch = "x86_64")]
use super::block::Avx2;
use super::block::{BLOCK, Block, Portable, Scanner};
use super::find;
use super::names::{self, Field};
use super::positions::field_end;

/// Positions in a message; zero means absent.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) struct Index {
    pub start_line_end: u32,
    /// Where the value of the first of each `Field` starts.
    pub starts: [u32; Field::COUNT],
    /// Where the last lines of To and Call-ID end. Few messages need the others'.
    pub to_end: u32,
    pub call_id_end: u32,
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
        self.find_fields(bytes, scanner);
        let start = |field: Field| self.starts[field as usize] as usize;
        self.to_end = value_end(bytes, start(Field::To), scanner) as u32;
        self.call_id_end = value_end(bytes, start(Field::CallId), scanner) as u32;
        self.may_claim |= start(Field::Priority) | start(Field::ResourcePriority) | start(Field::CallInfo)
            != 0
            || has_cpc(bytes, start(Field::From), scanner)
            || has_cpc(bytes, start(Field::AssertedIdentity), scanner);
    }

    #[inline(always)]
    fn find_fields(&mut self, bytes: &[u8], scanner: impl Scanner) {
        let (mut base, mut padded) = (line_end(bytes, 0, scanner), None);
        self.start_line_end = base as u32;
        while base < bytes.len() {
            let mut candidates = scanner.candidates(block(&bytes[base..], &mut padded));
            while candidates != 0 {
                let at = base + candidates.trailing_zeros() as usize + 1;
                candidates &= candidates - 1;
                let named = match &bytes[at..] {
                    line if let Some(usual) = line.first_chunk().and_then(names::usual) => Some(usual),
                    [b'\r', b'\n', ..] => return self.body = at as u32 + 2,
                    [b'\n', ..] => return self.body = at as u32 + 1,
                    line => names::any(line),
                };
                if let Some((field, value)) = named {
                    self.note(field, bytes, at + value, scanner);
                }
            }
            base += BLOCK;
        }
    }

    #[inline(always)]
    fn note(&mut self, field: Field, bytes: &[u8], start: usize, scanner: impl Scanner) {
        let place = &mut self.starts[field as usize];
        if *place == 0 {
            *place = start as u32;
        } else if field == Field::AssertedIdentity {
            self.may_claim |= has_cpc(bytes, start, scanner);
        }
    }
}

/// The start of `text`, with zeros after it if it is short.
#[inline(always)]
fn block<'a>(text: &'a [u8], padded: &'a mut Option<Block>) -> &'a Block {
    text.first_chunk().unwrap_or_else(|| {
        let padded = padded.insert([0; _]);
        padded[..text.len()].copy_from_slice(text);
        padded
    })
}

/// False if `cpc` is surely not in the value at `start`, or there is none.
#[inline(always)]
fn has_cpc(bytes: &[u8], start: usize, scanner: impl Scanner) -> bool {
    if start == 0 {
        return false;
    }
    let (mut at, end, mut padded) = (start, value_end(bytes, start, scanner), None);
    while at < end {
        if scanner.has_cpc(block(&bytes[at..], &mut padded)) {
            return true;
        }
        at += BLOCK;
    }
    false
}

/// Where the last line of the value at `start` ends.
#[inline(always)]
fn value_end(bytes: &[u8], start: usize, scanner: impl Scanner) -> usize {
    let end = line_end(bytes, start, scanner);
    match bytes.get(end + 1) {
        Some(b' ' | b'\t') => end + field_end(&bytes[end..]),
        _ => end,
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

        fn candidates(self, block: &Block) -> u64 {
            self.feeds(block.first_chunk().unwrap())
        }

        fn has_cpc(self, block: &Block) -> bool {
            block.windows(3).take(BLOCK).any(|word| word.eq_ignore_ascii_case(b"cpc"))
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
