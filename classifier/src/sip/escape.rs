//! Percent-escapes (RFC 3261 section 19.1.2).

/// The bytes of a URI with `%41` read as `A`. A `%` that starts no escape stands for itself.
#[derive(Clone)]
pub struct Unescaped<'a> {
    rest: &'a [u8],
}

impl<'a> Unescaped<'a> {
    /// Reads `text` from its start.
    pub fn new(text: &'a [u8]) -> Self {
        Self { rest: text }
    }

    /// Takes the next byte of `rest`, whose escapes start with `mark`: `%`, or `=` in quoted-printable text.
    #[inline(always)]
    pub fn next_of(rest: &mut &[u8], mark: u8) -> Option<u8> {
        let digit = |byte: &u8| char::from(*byte).to_digit(16);
        if let [first, high, low, after @ ..] = *rest
            && *first == mark
            && let (Some(high), Some(low)) = (digit(high), digit(low))
        {
            *rest = after;
            return Some((high * 16 + low) as u8);
        }
        rest.split_off_first().copied()
    }
}

impl Iterator for Unescaped<'_> {
    type Item = u8;

    #[inline]
    fn next(&mut self) -> Option<u8> {
        Self::next_of(&mut self.rest, b'%')
    }
}
