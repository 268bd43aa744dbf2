//! The header names that the scan looks for, and how to tell them at the start of a line.

/// A header whose place is noted, or that may claim a class.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Field {
    To,
    From,
    CallId,
    CSeq,
    AssertedIdentity,
    Priority,
    ResourcePriority,
    CallInfo,
}

impl Field {
    pub const COUNT: usize = 8;
}

/// The bytes that are compared at once: enough for the longest name and its colon.
const WIDTH: usize = 24;

/// A name in lower case with its colon, as words to compare.
#[derive(Clone, Copy)]
struct Name {
    text: [u64; 3],
    /// The bits that must agree: none past the colon, and not a letter's case.
    care: [u64; 3],
    length: u8,
    field: Field,
}

const NAMES: [(&str, Field); 11] = [
    ("to:", Field::To),
    ("t:", Field::To),
    ("from:", Field::From),
    ("f:", Field::From),
    ("call-id:", Field::CallId),
    ("i:", Field::CallId),
    ("cseq:", Field::CSeq),
    ("p-asserted-identity:", Field::AssertedIdentity),
    ("priority:", Field::Priority),
    ("resource-priority:", Field::ResourcePriority),
    ("call-info:", Field::CallInfo),
];

/// A different place for each name's first two bytes. Call-Info shares Call-ID's, and has the last instead.
const fn place(first: u8, second: u8) -> usize {
    (first as usize * 2 + second as usize) % 32
}

const CALL_INFO: usize = 32;

static BY_PLACE: [Name; 33] = {
    // No line has this text, because it has bits that nobody cares about.
    let mut table = [Name { text: [1; 3], care: [0; 3], length: 0, field: Field::To }; 33];
    let mut index = 0;
    while index < NAMES.len() {
        let (text, field) = (NAMES[index].0.as_bytes(), NAMES[index].1);
        let mut name = Name { text: [0; 3], care: [0; 3], length: text.len() as u8, field };
        let mut at = 0;
        while at < text.len() {
            let care: u8 = if text[at].is_ascii_alphabetic() { !0x20 } else { !0 };
            name.text[at / 8] |= ((text[at] & care) as u64) << (at % 8 * 8);
            name.care[at / 8] |= (care as u64) << (at % 8 * 8);
            at += 1;
        }
        let place = if matches!(field, Field::CallInfo) { CALL_INFO } else { place(text[0], text[1]) };
        assert!(table[place].length == 0);
        table[place] = name;
        index += 1;
    }
    table
};

impl Name {
    #[inline(always)]
    fn begins(&self, line: &[u8; WIDTH]) -> Option<(Field, usize)> {
        let differences =
            |word: usize| u64::from_le_bytes(line.as_chunks().0[word]) & self.care[word] ^ self.text[word];
        (differences(0) | differences(1) | differences(2) == 0).then_some((self.field, self.length.into()))
    }
}

/// The field that a line is and where its value starts, if it is written in the usual way. Senders order their
/// headers as they like, so this takes no branch on which it is.
#[inline(always)]
pub(super) fn usual(line: &[u8; WIDTH]) -> Option<(Field, usize)> {
    BY_PLACE[place(line[0], line[1])].begins(line)
}

/// The same for any line: one near the end, with blanks before its colon, or Call-Info.
#[inline]
pub(super) fn any(line: &[u8]) -> Option<(Field, usize)> {
    let [first, second, ..] = *line else { return None };
    let second = if matches!(second, b' ' | b'\t') { b':' } else { second };
    let is_call_info = line.get(6).is_some_and(|byte| byte | 0x20 == b'n') && first | 0x20 == b'c';
    let name =
        &BY_PLACE[if is_call_info && second | 0x20 == b'a' { CALL_INFO } else { place(first, second) }];
    let (written, rest) = line.split_at_checked(usize::from(name.length).checked_sub(1)?)?;
    let blanks = rest.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
    rest.get(blanks).filter(|&&byte| byte == b':')?;
    let mut plain = [b':'; WIDTH];
    plain[..written.len()].copy_from_slice(written);
    name.begins(&plain).map(|(field, length)| (field, length + blanks))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_is_told_in_any_letter_case_and_nothing_like_it_is() {
        for (text, field) in NAMES {
            let name = text.trim_end_matches(':');
            for (line, value) in
                [(text.to_owned(), text.len()), (name.to_uppercase() + " \t:x", text.len() + 2)]
            {
                assert_eq!(any(line.as_bytes()), Some((field, value)), "{line}");
            }
            let padded = format!("{:24}", text.to_uppercase());
            let expected = (field != Field::CallInfo).then_some((field, text.len()));
            assert_eq!(usual(padded.as_bytes().try_into().unwrap()), expected, "{text}");
            for line in [format!("{name}x:"), format!("{name} x:"), text.replace(['-', ':'], "\r")] {
                assert_eq!(any(line.as_bytes()), None, "{line}");
            }
        }
    }
}
