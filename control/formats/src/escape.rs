//! Other people's text, made safe for a terminal, a log and a spreadsheet.

use std::borrow::Cow;
use std::io::{self, Write};

use csv::{QuoteStyle, Terminator, WriterBuilder};
use serde::Serialize;
use serde_json::Value;
use serde_json::ser::{Formatter, Serializer};

/// Whether a terminal would act on a character, or let it hide or reorder the text around it. The two joiners are
/// safe, and Persian and the scripts of India need them.
pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

/// The text without its unsafe characters, for a name that is stored or sent on. Line breaks and tabs become spaces.
pub fn sanitized(text: &str) -> String {
    text.replace(|c| is_unsafe(c) && c.is_whitespace(), " ").replace(is_unsafe, "")
}

/// The text with its unsafe characters written as escapes, for showing it.
pub fn printable(text: &str) -> Cow<'_, str> {
    printable_bytes(text.as_bytes())
}

/// [`printable`] for text from the wire. Bytes that aren't UTF-8 are written as escapes too.
pub fn printable_bytes(bytes: &[u8]) -> Cow<'_, str> {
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

/// Writes rows in aligned columns, for a terminal. One long cell doesn't widen its whole column.
pub fn table(out: &mut impl Write, rows: &[impl AsRef<[String]>]) -> io::Result<()> {
    let rows: Vec<Vec<_>> =
        rows.iter().map(|row| row.as_ref().iter().map(|cell| printable(cell)).collect()).collect();
    let width = |at| {
        rows.iter().filter_map(|row| Some(row.get::<usize>(at)?.chars().count())).max().unwrap_or(0).min(80)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    rows.iter().try_for_each(|row| {
        let line: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(out, "{}", line.trim_end())
    })
}

/// Writes one line of JSON Lines.
pub fn json_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    value.serialize(&mut Serializer::with_formatter(&mut *out, SafeForTerminals))?;
    out.write_all(b"\n")
}

/// JSON asks to escape only the first 32 control characters. This escapes all that a terminal acts on.
struct SafeForTerminals;

impl Formatter for SafeForTerminals {
    fn write_string_fragment<W: Write + ?Sized>(&mut self, out: &mut W, fragment: &str) -> io::Result<()> {
        if fragment.bytes().all(|byte| byte < 0x7f) {
            return out.write_all(fragment.as_bytes());
        }
        fragment.chars().try_for_each(|c| {
            if is_unsafe(c) { write!(out, "\\u{:04x}", c as u32) } else { write!(out, "{c}") }
        })
    }
}

/// How a CSV file is written.
#[derive(Clone, Copy, Debug)]
pub enum Csv {
    /// For scripts: lines end in LF, and a cell is quoted only if it must be.
    Unix,
    /// For spreadsheets: lines end in CRLF, and every cell is quoted.
    Quoted,
}

impl Csv {
    /// Writes one row. Text can't become a formula, numbers stay numbers, and a null is an empty cell.
    pub fn row<'a>(self, out: &mut impl Write, cells: impl IntoIterator<Item = &'a Value>) -> io::Result<()> {
        let (quotes, end) = match self {
            Self::Unix => (QuoteStyle::Necessary, Terminator::Any(b'\n')),
            Self::Quoted => (QuoteStyle::Always, Terminator::CRLF),
        };
        let mut row = WriterBuilder::new()
            .quote_style(quotes)
            .terminator(end)
            .buffer_capacity(512)
            .from_writer(Vec::new());
        row.write_record(cells.into_iter().map(|cell| match cell {
            Value::Null => String::new(),
            Value::String(text) => without_formulas(text),
            other => other.to_string(),
        }))?;
        out.write_all(&row.into_inner().map_err(|error| error.into_error())?)
    }
}

/// What a spreadsheet would take for a formula gets an apostrophe before it. That holds after a semicolon too, where
/// a spreadsheet in some locales starts a new cell.
fn without_formulas(text: &str) -> String {
    let guard = |(index, cell): (usize, &str)| {
        let start = cell.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let has_sign = start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        // Dashes alone can't be run, so they are no reason to put an apostrophe in the middle of a text.
        let is_harmless = index > 0 && start.trim_start_matches('-').is_empty();
        format!("{}{}", if has_sign && !is_harmless { "'" } else { "" }, printable(cell))
    };
    text.split(';').enumerate().map(guard).collect::<Vec<_>>().join(";")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_a_terminal_acts_on_is_escaped() {
        assert_eq!(printable("a\x1b[2J\u{9b}\u{202e}é\u{200c}\n"), "a\\u{1b}[2J\\u{9b}\\u{202e}é\u{200c}\\n");
        assert_eq!(printable_bytes(b"\xff"), r"\xff");
    }

    #[test]
    fn a_formula_becomes_text_and_a_number_stays_a_number() {
        let cells =
            [json!("＝1"), json!("\t+1"), json!("a;@b,\"c"), json!("a-b@c"), json!(-97.5), json!(null)];
        let mut row = Vec::new();
        Csv::Unix.row(&mut row, &cells).unwrap();
        assert_eq!(String::from_utf8(row).unwrap(), "'＝1,'\\t+1,\"a;'@b,\"\"c\",a-b@c,-97.5,\n");
    }
}
