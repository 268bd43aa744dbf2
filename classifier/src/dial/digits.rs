//! Dialled digits, and the patterns that operators write to match them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize, Serializer};

use crate::limits;
use crate::sip::{Lanes, Unescaped};

/// The keys that were pressed, out of the user part of a URI: unescaped, in lower case, without visual
/// separators (RFC 3966), and ending where parameters, a password or the host begin.
#[derive(Clone)]
pub(super) struct Keys<'a> {
    rest: Unescaped<'a>,
    separators: u8,
}

impl<'a> Keys<'a> {
    pub fn new(user: &'a [u8]) -> Self {
        Self { rest: Unescaped::new(user), separators: 0 }
    }
}

/// How many digits and plus signs `user` surely begins with.
#[inline(always)]
pub(super) fn leading_digits(user: &[u8]) -> usize {
    let Some(start) = user.first_chunk().map(Lanes::load) else { return 0 };
    (start.is_at_most(b'9') & !start.is_at_most(b'/') | start.is(b'+')).bits().trailing_ones() as usize
}

impl Iterator for Keys<'_> {
    type Item = u8;

    #[inline(always)]
    fn next(&mut self) -> Option<u8> {
        loop {
            match self.rest.next()? {
                digit @ b'0'..=b'9' => return Some(digit),
                b'-' | b'.' | b'(' | b')' | b' ' if self.separators < limits::SEPARATORS => {
                    self.separators += 1
                }
                b'@' | b';' | b':' | b'?' => {
                    self.rest = Unescaped::new(&[]);
                    return None;
                }
                key => return Some(key.to_ascii_lowercase()),
            }
        }
    }
}

/// A number as dialled, without prefixes and separators. Keys past the twenty-third are dropped.
#[derive(Clone, Copy, Default, Eq, Hash, PartialEq)]
pub struct Number {
    keys: [u8; Self::CAPACITY],
    length: u8,
}

impl Number {
    const CAPACITY: usize = 23;

    /// The keys as text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.keys[..usize::from(self.length)]).unwrap_or_default()
    }
}

impl FromIterator<u8> for Number {
    fn from_iter<I: IntoIterator<Item = u8>>(keys: I) -> Self {
        let mut number = Self::default();
        for (place, key) in number.keys.iter_mut().zip(keys.into_iter().take_while(u8::is_ascii_graphic)) {
            *place = key;
            number.length += 1;
        }
        number
    }
}

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Digits, `+`, `*` and `#`: a number or a prefix that an operator adds.
#[derive(Clone, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd)]
#[serde(try_from = "String")]
pub struct DialString(pub(super) String);

/// A carrier's routing numbers: digits, `+` and the hexadecimal `A` to `F`, with `x` for any one key, and
/// `...` at the end for any further keys.
#[derive(Clone, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd)]
#[serde(try_from = "String")]
pub struct NumberPattern {
    keys: Vec<u8>,
    open_ended: bool,
}

/// Text that can't be dialled.
#[derive(Debug, Eq, PartialEq, thiserror::Error)]
#[error("{text:?} is not a number: write 1 to {} of {allowed}", Number::CAPACITY)]
pub struct NotANumber {
    text: String,
    allowed: &'static str,
}

fn keys_of(text: &str, extra: &[u8], allowed: &'static str) -> Result<Vec<u8>, NotANumber> {
    let keys: Vec<u8> =
        text.bytes().filter(|byte| !b"-.() ".contains(byte)).map(|key| key.to_ascii_lowercase()).collect();
    let valid = keys.iter().all(|key| key.is_ascii_digit() || extra.contains(key));
    if valid && (1..=Number::CAPACITY).contains(&keys.len()) {
        Ok(keys)
    } else {
        Err(NotANumber { text: text.to_owned(), allowed })
    }
}

impl FromStr for DialString {
    type Err = NotANumber;

    fn from_str(text: &str) -> Result<Self, NotANumber> {
        Ok(Self(keys_of(text, b"+*#", "the digits, +, * and #")?.into_iter().map(char::from).collect()))
    }
}

impl TryFrom<String> for DialString {
    type Error = NotANumber;

    fn try_from(text: String) -> Result<Self, NotANumber> {
        text.parse()
    }
}

impl NumberPattern {
    pub(super) fn matches(&self, mut keys: Keys) -> bool {
        (0..self.length()).all(|place| keys.next().is_some_and(|key| self.allows(place, key)))
            && keys.take(Number::CAPACITY).all(|key| self.allows(self.length(), key))
    }

    /// The keys that it has, before any `...`.
    pub(super) fn length(&self) -> usize {
        self.keys.len()
    }

    /// Whether a number that matches may have `key` at `place`.
    pub(super) fn allows(&self, place: usize, key: u8) -> bool {
        match self.keys.get(place) {
            Some(&wanted) => key == wanted || (wanted == b'x' && key.is_ascii_hexdigit()),
            None => self.open_ended && key.is_ascii_hexdigit(),
        }
    }
}

impl FromStr for NumberPattern {
    type Err = NotANumber;

    fn from_str(text: &str) -> Result<Self, NotANumber> {
        let keys = keys_of(text, b"+abcdefx", "the digits, +, A to F and x, then ... if more may follow")?;
        Ok(Self { keys, open_ended: text.trim_end().ends_with("...") })
    }
}

impl TryFrom<String> for NumberPattern {
    type Error = NotANumber;

    fn try_from(text: String) -> Result<Self, NotANumber> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_numbers() {
        for (pattern, user, expected) in [
            ("030CCxx", "030cc01@host", true),
            ("030CCxx", "030CC012", false),
            ("030CCxx", "030CC0", false),
            ("1982...", "1982-30-01;npdi", true),
            ("1982...", "1982bob", false),
            ("1982...", "198", false),
        ] {
            let pattern: NumberPattern = pattern.parse().unwrap();
            assert_eq!(pattern.matches(Keys::new(user.as_bytes())), expected, "{user}");
        }
    }

    #[test]
    fn what_cannot_be_dialled_is_refused() {
        for text in ["", "-", "fire", "9x", &"1".repeat(24)] {
            assert!(text.parse::<DialString>().is_err(), "{text}");
        }
    }
}
