//! CSV as spreadsheets save it: any encoding and separator, titles above the header, empty rows.

use std::io::Cursor;
use std::path::Path;

use csv::{Reader, ReaderBuilder, StringRecord};

use crate::{Fault, Faults, TextFile, text};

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

    fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        [self.name].into_iter().chain(self.aliases.iter().copied())
    }
}

/// A CSV file, positioned after its header.
pub struct Sheet {
    reader: Reader<TextFile>,
    header: Vec<String>,
    /// The wanted columns, and where each is in the header.
    columns: Vec<Column>,
    places: Vec<Option<usize>>,
    /// The names of the columns that nobody reads.
    ignored: Vec<String>,
    record: StringRecord,
    /// The lines on which `record` starts, and on which reading goes on.
    line: usize,
    next_line: usize,
}

/// A row that holds something.
pub struct Row<'a>(&'a Sheet);

impl Sheet {
    /// Opens the file and finds its header.
    pub fn open(path: &Path, columns: &[Column]) -> Result<Self, Fault> {
        Self::new(TextFile::open(path)?, columns)
    }

    /// The same for bytes in hand; `path` only names them in faults.
    pub fn parse(path: &Path, bytes: &[u8], columns: &[Column]) -> Result<Self, Fault> {
        Self::new(TextFile::new(path, Cursor::new(bytes.to_vec()))?, columns)
    }

    /// The same for a file that is open already.
    pub fn new(mut file: TextFile, columns: &[Column]) -> Result<Self, Fault> {
        let keys: Vec<Vec<String>> = columns.iter().map(|it| it.names().map(text::key).collect()).collect();
        let Some(Header { cells: header, separator, line, end }) = Header::find(file.start(), &keys) else {
            return Err(Fault::new(&file.path, "it is empty: it needs a header line and a row"));
        };
        let fault = |message| Err(Fault::new(&file.path, message).at(format!("line {line}")));

        let found: Vec<String> = header.iter().map(|cell| text::key(cell)).collect();
        let mut places = Vec::new();
        for (column, keys) in columns.iter().zip(&keys) {
            match keys.iter().find_map(|key| found.iter().position(|cell| cell == key)) {
                Some(at) if found[at + 1..].contains(&found[at]) => {
                    return fault(format!("two columns are named {:?}: remove one", header[at]));
                }
                None if column.required => {
                    let has = text::excerpt(&header.join(", "));
                    return fault(format!("no column is named {:?}; the header has {has}", column.name));
                }
                place => places.push(place),
            }
        }
        let ignored = (0..header.len()).filter(|at| !found[*at].is_empty() && !places.contains(&Some(*at)));
        let ignored = ignored.map(|at| header[at].clone()).collect();
        file.release(end);
        let (reader, record) = (reader(separator).from_reader(file), StringRecord::new());
        Ok(Self {
            reader,
            header,
            columns: columns.to_vec(),
            places,
            ignored,
            record,
            line,
            next_line: line + 1,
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

    /// Says which other columns the caller reads, with [`Row::cell`], so that they draw no warning.
    pub fn also_reads(&mut self, is_read: impl Fn(&str) -> bool) {
        self.ignored.retain(|name| !is_read(name));
    }

    /// A warning if the encoding had to be guessed. It is among the [warnings](Self::warnings).
    pub fn doubt(&self) -> Option<Fault> {
        self.reader.get_ref().doubt()
    }

    /// A warning for a guessed encoding, and one for each column that is ignored.
    pub fn warnings(&self) -> Vec<Fault> {
        let ignored = self.ignored.iter().take(Faults::LIMIT).map(|name| {
            let message = format!("the column {} is ignored; {}", text::excerpt(name), self.hint(name));
            Fault::new(&self.reader.get_ref().path, message)
        });
        self.doubt().into_iter().chain(ignored).collect()
    }

    fn hint(&self, ignored: &str) -> String {
        let (key, known) = (text::key(ignored), || self.columns.iter().flat_map(Column::names));
        let twin = self.columns.iter().position(|column| column.names().any(|name| text::key(name) == key));
        if let Some(at) = twin.and_then(|column| self.places[column]) {
            return format!("{:?} is read in its place", self.header[at]);
        }
        let unlikeness = |name: &&str| (-1e3 * strsim::jaro_winkler(&key, &text::key(name))) as i32;
        let nearest = known().min_by_key(unlikeness).unwrap_or_default();
        text::suggestion(ignored, known()).unwrap_or(format!("the nearest known name is {nearest:?}"))
    }

    /// Gives each row to `take`, and adds what is wrong with it to `faults`, until those are full.
    pub fn read_rows(&mut self, faults: &mut Faults, mut take: impl FnMut(&Row<'_>) -> Result<(), String>) {
        while !faults.is_full() {
            match self.next_row() {
                Ok(Some(row)) => faults.extend(take(&row).err().map(|message| row.fault(message))),
                Ok(None) => break,
                Err(fault) => faults.push(fault),
            }
        }
    }

    /// The next row that holds something. After a fault, reading can go on with the row that follows.
    pub fn next_row(&mut self) -> Result<Option<Row<'_>>, Fault> {
        loop {
            let start = self.reader.position().byte();
            match self.reader.read_record(&mut self.record) {
                Ok(true) => {}
                Ok(false) => return Ok(None),
                Err(error) => return Err(Row(self).fault(format!("cannot read on from here: {error}"))),
            }
            let length = (self.reader.position().byte() - start) as usize;
            let may_be_damaged = self.reader.get_ref().is_damaged;
            let raw = self.reader.get_mut().release(length);
            self.line = self.next_line + raw.bytes().take_while(|byte| *byte == b'\n').count();
            self.next_line += raw.matches('\n').count();

            let cells = || self.record.iter().map(clean);
            let is_remark = cells().next().is_some_and(|cell| cell.starts_with("# ") || cell == "```");
            let flaw = if raw.contains('\0') || (may_be_damaged && raw.contains(char::REPLACEMENT_CHARACTER))
            {
                "the row is damaged or in an unknown encoding: save the file as UTF-8"
            } else if is_remark || cells().all(str::is_empty) || cells().eq(&self.header) {
                continue;
            } else if raw.trim_ascii().contains('\n') && raw.matches('"').count() % 2 == 1 {
                "a quotation mark opens here and never closes"
            } else if self.record.iter().skip(self.header.len()).any(|cell| !clean(cell).is_empty()) {
                "the row has more cells than the header: quote any cell that holds the separator"
            } else {
                return Ok(Some(Row(self)));
            };
            return Err(Row(self).fault(flaw));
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
        Fault::new(&self.0.reader.get_ref().path, message).at(format!("line {}", self.line()))
    }
}

/// Whether a spreadsheet has made a long code into a number such as `1.31E+10`, and lost its last digits.
pub fn is_rounded(cell: &str) -> bool {
    cell.contains(['E', 'e'])
        && cell.contains(['.', ',', '+'])
        && cell.replace(',', ".").parse::<f64>().is_ok()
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
