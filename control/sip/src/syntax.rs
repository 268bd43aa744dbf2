//! The grammar that header values share: lists, parameters and addresses (RFC 3261 section 25).

/// Splits at each `separator` that is outside quotes and angle brackets, and skips empty pieces.
fn split_outside(mut text: &str, separator: u8) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        while !text.is_empty() {
            let end = find_outside(text, separator).unwrap_or(text.len());
            let piece = text[..end].trim_ascii();
            text = text.get(end + 1..).unwrap_or_default();
            if !piece.is_empty() {
                return Some(piece);
            }
        }
        None
    })
}

fn find_outside(text: &str, wanted: u8) -> Option<usize> {
    // Most values have no quote, and no bracket before what is wanted.
    let plain = memchr::memchr3(wanted, b'"', b'<', text.as_bytes())?;
    let (mut in_quotes, mut in_brackets, mut escaped) = (false, false, false);
    memchr::memchr(wanted, &text.as_bytes()[plain..])?;
    let position = text.as_bytes()[plain..].iter().position(|&byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if in_quotes => escaped = true,
            b'"' if !in_brackets => in_quotes = !in_quotes,
            _ if in_quotes => {}
            _ if byte == wanted && !in_brackets => return true,
            b'<' => in_brackets = true,
            b'>' => in_brackets = false,
            _ => {}
        }
        false
    });
    position.map(|position| plain + position)
}

/// `text` before and after its first `separator`, or all of it and nothing.
pub(crate) fn split_at_first(text: &str, separator: u8) -> (&str, &str) {
    text.bytes().position(|byte| byte == separator).map_or((text, ""), |at| (&text[..at], &text[at + 1..]))
}

/// The comma-separated values of a header field.
pub fn split_list(text: &str) -> impl Iterator<Item = &str> {
    split_outside(text, b',')
}

/// Each `name` or `name=value` of a semicolon-separated list: its name, and its whole text.
pub(crate) fn parameters(text: &str) -> impl Iterator<Item = (&str, &str)> {
    split_outside(text, b';').map(|whole| (split_at_first(whole, b'=').0.trim_ascii_end(), whole))
}

/// The value of a parameter in a semicolon-separated list; empty if it has none.
pub fn parameter<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let (_, whole) = parameters(text).find(|(found, _)| found.eq_ignore_ascii_case(name))?;
    Some(split_at_first(whole, b'=').1.trim_ascii_start())
}

/// `text` as a quoted string, which nothing in it can end.
pub fn quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars().filter(|character| !character.is_control()) {
        if matches!(character, '"' | '\\') {
            quoted.push('\\');
        }
        quoted.push(character);
    }
    quoted + "\""
}

/// The value of From, To, Contact, Route and their like.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Address<'a> {
    display: &'a str,
    /// The URI, without its angle brackets.
    pub uri: &'a str,
    /// The header parameters after it.
    pub parameters: &'a str,
}

impl<'a> Address<'a> {
    /// Reads either form. Text that is neither becomes the URI.
    pub fn parse(text: &'a str) -> Self {
        // The second search finds the bracket after a display name whose quote is never closed.
        match find_outside(text, b'<').or_else(|| text.rfind("<sip").or_else(|| text.rfind("<tel"))) {
            Some(open) => {
                let (uri, parameters) = split_at_first(&text[open + 1..], b'>');
                Self { display: text[..open].trim_ascii(), uri: uri.trim_ascii(), parameters }
            }
            None => {
                let (uri, parameters) = split_at_first(text, b';');
                Self { display: "", uri: uri.trim_ascii(), parameters }
            }
        }
    }

    /// The `tag` parameter, unless it is empty.
    pub fn tag(&self) -> Option<&'a str> {
        parameter(self.parameters, "tag").filter(|tag| !tag.is_empty())
    }

    /// The display name without its quoting, unless it is empty.
    pub fn name(&self) -> Option<String> {
        let inner = self.display.strip_prefix('"').map(|rest| rest.strip_suffix('"').unwrap_or(rest));
        let mut characters = inner.unwrap_or(self.display).chars();
        let mut name = String::new();
        while let Some(character) = characters.next() {
            name.extend(if character == '\\' { characters.next() } else { Some(character) });
        }
        (!name.is_empty()).then_some(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_splits_only_at_bare_commas() {
        let values: Vec<_> = split_list(r#""a, \"b" <sip:c,d@e>;x="1,2" ,, <sip:f>"#).collect();
        assert_eq!(values, [r#""a, \"b" <sip:c,d@e>;x="1,2""#, "<sip:f>"]);
    }

    #[test]
    fn an_address_is_read_in_every_form() {
        for (text, name, uri, tag) in [
            (r#""A <\"B\">" <sip:a@b;tag=no> ; TAG = 1"#, Some(r#"A <"B">"#), "sip:a@b;tag=no", Some("1")),
            ("sip:a@b;tag=2", None, "sip:a@b", Some("2")),
            ("Bob<tel:112>", Some("Bob"), "tel:112", None),
            (r#""open <sip:a@b>;tag=3"#, Some("open"), "sip:a@b", Some("3")),
            ("<urn:service:sos", None, "urn:service:sos", None),
        ] {
            let address = Address::parse(text);
            assert_eq!((address.name().as_deref(), address.uri, address.tag()), (name, uri, tag), "{text}");
        }
    }

    #[test]
    fn nothing_escapes_a_quoted_string() {
        assert_eq!(quoted("a\"\r\nVia: \\"), r#""a\"Via: \\""#);
    }
}
