//! Text from the wire, made safe for a terminal and a spreadsheet.

use std::borrow::Cow;

/// Whether a terminal would act on a character, or let it hide or reorder the text around it.
pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Unsafe characters and bytes that aren't UTF-8 are written as escapes.
pub fn printable(bytes: &[u8]) -> Cow<'_, str> {
    if let Some(text) = str::from_utf8(bytes).ok().filter(|text| !text.contains(is_unsafe)) {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_unsafe(c) { text.extend(c.escape_default()) } else { text.push(c) }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text.into()
}

/// One CSV field. What a spreadsheet would take for a formula gets an apostrophe before it, also after a
/// semicolon, where a spreadsheet in some locales would start a new cell.
pub fn csv_field(bytes: &[u8]) -> Cow<'_, str> {
    let text = printable(bytes);
    let is_formula = |cell: &str| cell.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
    let text = if text.split(';').any(is_formula) {
        let cells = text.split(';').map(|cell| [if is_formula(cell) { "'" } else { "" }, cell].concat());
        cells.collect::<Vec<_>>().join(";").into()
    } else {
        text
    };
    if text.contains([',', '"']) { format!("\"{}\"", text.replace('"', "\"\"")).into() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_formulas_are_disarmed() {
        assert_eq!(printable("a\x1b[2J\u{9b}\u{202e}é\n".as_bytes()), r"a\u{1b}[2J\u{9b}\u{202e}é\n");
        assert_eq!(printable(b"\xff"), r"\xff");
        assert_eq!(csv_field(b"=1+1"), "'=1+1");
        assert_eq!(csv_field(br#"a;@b,"c"#), r#""a;'@b,""c""#);
        assert_eq!(csv_field(b"a-b@c"), "a-b@c");
    }
}
