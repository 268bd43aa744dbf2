//! CSV as spreadsheets save it: any encoding and separator, titles above the header, empty rows.

use std::io::Cursor;
use std::path::{Path, PathBuf};

use csv::{Reader, ReaderBuilder, StringRecord};
use encoding_rs::Encoding;

use crate::{Fault, encoding, text};

/// The header must be among this many lines that hold something.
const HEADER_WITHIN: usize = 30;

/// A column that a reader looks for. Names are compared without case, spaces or punctuation.
#[derive(Clone, Copy, Debug)]
pub struct Column {
    name: &'static str,
    aliases: &'static [&'static str],
    required: bool,
}

impl Column {
    /// A column that the header must have.
    pub const fn required(name: &'static str, aliases: &'static [&'static str]) -> Self {
        Self { name, aliases, required: true }
    }

    /// A column that may be absent.
    pub const fn optional(name: &'static str, aliases: &'static [&'static str]) -> Self {
        Self { name, aliases, required: false }
    }

    fn keys(&self) -> Vec<String> {
        [self.name].iter().chain(self.aliases).map(|name| text::key(name)).collect()
    }
}

/// A CSV file, positioned after its header.
pub struct Sheet {
    path: PathBuf,
    reader: Reader<Cursor<String>>,
    header: Vec<String>,
    /// Where each wanted column is.
    places: Vec<Option<usize>>,
    record: StringRecord,
    /// The line on which the byte `counted` lies.
    line: usize,
    counted: usize,
    encoding: &'static Encoding,
}

/// A row that holds something.
pub struct Row<'a>(&'a Sheet);

impl Sheet {
    /// Reads the file and finds its header.
    pub fn open(path: &Path, columns: &[Column]) -> Result<Self, Fault> {
        Self::parse(path, &encoding::read_bytes(path, encoding::MAX_FILE)?, columns)
    }

    /// The same for bytes in hand; `path` only names them in faults.
    pub fn parse(path: &Path, bytes: &[u8], columns: &[Column]) -> Result<Self, Fault> {
        let (decoded, encoding) = encoding::decode(bytes).map_err(|message| Fault::new(path, message))?;
        let decoded = decoded.trim_end_matches(['\0', '\u{1a}']).replace("\r\n", "\n").replace('\r', "\n");
        let keys: Vec<Vec<String>> = columns.iter().map(Column::keys).collect();
        let header = Header::find(&decoded, &keys)
            .ok_or_else(|| Fault::new(path, "it is empty: it needs a header line and a row"))?;
        let fault = |message| Err(Fault::new(path, message).at(format!("line {}", header.line)));

        let found: Vec<String> = header.cells.iter().map(|cell| text::key(cell)).collect();
        let mut places = Vec::new();
        for (column, keys) in columns.iter().zip(&keys) {
            let place = keys.iter().find_map(|key| found.iter().position(|cell| cell == key));
            match place {
                Some(at) if found[at + 1..].contains(&found[at]) => {
                    return fault(format!("two columns are named {:?}: remove one", header.cells[at]));
                }
                None if column.required => {
                    let has = text::excerpt(&header.cells.join(", "));
                    return fault(format!("no column is named {:?}; the header has {has}", column.name));
                }
                _ => places.push(place),
            }
        }
        let rows = Cursor::new(decoded.get(header.end..).unwrap_or_default().to_owned());
        Ok(Self {
            path: path.to_owned(),
            reader: reader(header.separator).from_reader(rows),
            header: header.cells,
            places,
            record: StringRecord::new(),
            line: header.line + 1,
            counted: 0,
            encoding,
        })
    }

    /// The names of all columns, as written.
    pub fn header(&self) -> &[String] {
        &self.header
    }

    /// Whether the file has the wanted column of this index.
    pub fn has(&self, column: usize) -> bool {
        self.places.get(column).is_some_and(Option::is_some)
    }

    /// A warning if the encoding had to be guessed, since Western code pages can't be told apart.
    pub fn doubt(&self) -> Option<Fault> {
        encoding::doubt(&self.path, self.encoding)
    }

    /// The next row that holds something. After a fault, reading can go on with the row that follows.
    pub fn next_row(&mut self) -> Result<Option<Row<'_>>, Fault> {
        loop {
            let start = self.reader.position().byte() as usize;
            // The text is valid UTF-8 in memory and rows may have any length, so reading can't fail.
            if !self.reader.read_record(&mut self.record).unwrap_or(false) {
                return Ok(None);
            }
            let all = self.reader.get_ref().get_ref().as_bytes();
            let raw = all.get(start..self.reader.position().byte() as usize).unwrap_or_default();
            let first = start + raw.iter().take_while(|byte| **byte == b'\n').count();
            self.line += memchr::memchr_iter(b'\n', all.get(self.counted..first).unwrap_or_default()).count();
            self.counted = first;

            let cells = || self.record.iter().map(clean);
            let is_remark = cells().next().is_some_and(|cell| cell.starts_with("# "));
            if is_remark || cells().all(str::is_empty) || cells().eq(&self.header) {
                continue;
            }
            if raw.trim_ascii().contains(&b'\n') && memchr::memchr_iter(b'"', raw).count() % 2 == 1 {
                return Err(Row(self).fault("a quotation mark opens here and never closes"));
            }
            if cells().skip(self.header.len()).any(|cell| !cell.is_empty()) {
                let message =
                    "the row has more cells than the header: quote any cell that holds the separator";
                return Err(Row(self).fault(message));
            }
            return Ok(Some(Row(self)));
        }
    }
}

impl<'a> Row<'a> {
    /// The cell of the wanted column of this index, trimmed; empty if the file or the row lacks it.
    pub fn get(&self, column: usize) -> &'a str {
        self.0.places.get(column).copied().flatten().map_or("", |at| self.cell(at))
    }

    /// The cell at this position of the [header](Sheet::header).
    pub fn cell(&self, position: usize) -> &'a str {
        self.0.record.get(position).map_or("", clean)
    }

    /// The line on which the row starts, from 1.
    pub fn line(&self) -> usize {
        self.0.line
    }

    /// A fault of this row.
    pub fn fault(&self, message: impl Into<String>) -> Fault {
        Fault::new(&self.0.path, message).at(format!("line {}", self.line()))
    }
}

/// Trims a cell, and unwraps `="007"` and `'007`, by which people keep a spreadsheet from dropping zeros.
fn clean(cell: &str) -> &str {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    let quoted =
        cell.strip_prefix("=\"").or_else(|| cell.strip_prefix('"')).and_then(|rest| rest.strip_suffix('"'));
    let marked =
        || cell.strip_prefix('\'').filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit() || c == '+'));
    quoted.filter(|inner| !inner.contains('"')).or_else(marked).unwrap_or(cell)
}

fn reader(separator: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true);
    builder
}

struct Header {
    cells: Vec<String>,
    separator: u8,
    line: usize,
    /// Where the next line starts.
    end: usize,
}

impl Header {
    /// The first line, with the separator, that names the most wanted columns; else the first widest.
    fn find(decoded: &str, wanted: &[Vec<String>]) -> Option<Self> {
        let mut best: Option<((usize, usize), Self)> = None;
        let mut end = 0;
        let lines = decoded.split_inclusive('\n').enumerate().map(|(index, line)| {
            end += line.len();
            (index + 1, line, end)
        });
        let filled = lines.filter(|(_, line, _)| line.contains(char::is_alphanumeric));
        for (line, content, end) in filled.take(HEADER_WITHIN).filter(|(_, line, _)| line.len() < 1 << 16) {
            for separator in *b",;\t|" {
                let record = reader(separator).from_reader(content.as_bytes()).records().next();
                let cells: Vec<String> =
                    record.iter().flatten().flatten().map(|cell| clean(cell).into()).collect();
                let keys: Vec<String> = cells.iter().map(|cell| text::key(cell)).collect();
                let known =
                    wanted.iter().filter(|names| names.iter().any(|name| keys.contains(name))).count();
                let score =
                    (known, if known > 0 { 0 } else { keys.iter().filter(|key| !key.is_empty()).count() });
                if best.as_ref().is_none_or(|(highest, _)| score > *highest) {
                    best = Some((score, Self { cells, separator, line, end }));
                }
            }
        }
        best.map(|(_, header)| header)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COLUMNS: &[Column] = &[Column::required("code", &["住所コード"]), Column::optional("name", &[])];

    fn rows(bytes: &[u8]) -> Result<Vec<(usize, String, String)>, String> {
        let mut sheet =
            Sheet::parse(Path::new("t.csv"), bytes, COLUMNS).map_err(|fault| fault.to_string())?;
        let mut rows = Vec::new();
        while let Some(row) = sheet.next_row().map_err(|fault| fault.to_string())? {
            rows.push((row.line(), row.get(0).into(), row.get(1).into()));
        }
        Ok(rows)
    }

    #[test]
    fn every_way_of_saving_reads_alike() {
        let wide: Vec<u8> =
            "\u{feff}Name\tCODE\r\n北, 区\t01\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for (bytes, line) in [
            ("code,name\n01,\"北, 区\"".as_bytes(), 2),
            (
                "\u{feff}sep=;\r\nOffices, 2024;;\r\n;;\r\n Code ;Name;\r\n\r\n;;\r\n=\"01\";北, 区;\r\n"
                    .as_bytes(),
                7,
            ),
            ("code|name\r# a remark\rcode|name\r'01|北, 区\r\u{1a}".as_bytes(), 4),
            (&encoding_rs::SHIFT_JIS.encode("一覧\n住所コード;name\n01;北, 区\n").0, 3),
            (&wide, 2),
        ] {
            assert_eq!(rows(bytes), Ok(vec![(line, "01".into(), "北, 区".into())]));
        }
    }

    #[test]
    fn what_would_lose_rows_or_shift_cells_is_refused() {
        for (text, expected) in [
            ("", "t.csv: it is empty"),
            ("cod,name\n1,a\n", "t.csv, line 1: no column is named \"code\""),
            ("code,name,Code\n", "t.csv, line 1: two columns"),
            ("code,name\n1,\"a\nb\"\n2,\"b\n3,c\n", "t.csv, line 4: a quotation mark"),
            ("code,name\n\n1,a,b\n", "t.csv, line 3: the row has more cells"),
        ] {
            let fault = rows(text.as_bytes()).unwrap_err();
            assert!(fault.starts_with(expected), "{fault}");
        }
    }
}
