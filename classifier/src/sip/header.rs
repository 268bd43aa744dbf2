//! Header fields one by one (RFC 3261 section 7.3), for the few messages that need more than the first scan.

use super::positions::field_end;

/// One header field, with any continuation lines.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Header<'a> {
    /// The name as written.
    pub name: &'a [u8],
    /// The value, trimmed.
    pub value: &'a [u8],
}

/// The letter that stands for a full name (RFC 3261 section 7.3.3).
#[inline]
pub(super) fn compact_form(name: &str) -> Option<u8> {
    Some(match name {
        "Content-Type" => b'c',
        "From" => b'f',
        "Call-ID" => b'i',
        "Content-Length" => b'l',
        "Contact" => b'm',
        "To" => b't',
        "Via" => b'v',
        _ => return None,
    })
}

impl<'a> Header<'a> {
    /// Whether this is the header with the full name `name`, in any letter case or in compact form.
    #[inline]
    pub fn is(&self, name: &str) -> bool {
        match self.name {
            [letter] => compact_form(name) == Some(letter.to_ascii_lowercase()),
            full => full.eq_ignore_ascii_case(name.as_bytes()),
        }
    }

    /// The header that is all of `field`, unless that has no colon.
    #[inline]
    pub(super) fn parse(field: &'a [u8]) -> Option<Self> {
        let colon = field.iter().position(|&byte| byte == b':')?;
        Some(Self { name: field[..colon].trim_ascii_end(), value: field[colon + 1..].trim_ascii() })
    }
}

/// The headers in a block of lines. A line with no colon is passed over.
pub(super) struct Headers<'a>(pub &'a [u8]);

impl<'a> Iterator for Headers<'a> {
    type Item = Header<'a>;

    #[inline]
    fn next(&mut self) -> Option<Header<'a>> {
        while !self.0.is_empty() {
            let (field, rest) = self.0.split_at(field_end(self.0));
            self.0 = rest.get(1..).unwrap_or_default();
            if let header @ Some(_) = Header::parse(field) {
                return header;
            }
        }
        None
    }
}
