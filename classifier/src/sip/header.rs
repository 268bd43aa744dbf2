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

impl Header<'_> {
    /// Whether this is the header with the full name `name`, in any letter case or in compact form.
    #[inline]
    pub fn is(&self, name: &str) -> bool {
        let compact = match self.name {
            [letter] => match letter.to_ascii_lowercase() {
                b'c' => "Content-Type",
                b'f' => "From",
                b'i' => "Call-ID",
                b'l' => "Content-Length",
                b'm' => "Contact",
                b't' => "To",
                b'v' => "Via",
                _ => return false,
            },
            full => return full.eq_ignore_ascii_case(name.as_bytes()),
        };
        compact == name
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
            if let Some(colon) = field.iter().position(|&byte| byte == b':') {
                return Some(Header {
                    name: field[..colon].trim_ascii_end(),
                    value: field[colon + 1..].trim_ascii(),
                });
            }
        }
        None
    }
}
