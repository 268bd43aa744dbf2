//! Tables and numbers for people to read.

use std::fmt;

use bluelight_formats::escape::printable;

/// Rows of text under a heading. Columns of words lean left and columns of numbers right.
#[derive(Clone, Debug)]
pub struct Table {
    pub(super) rows: Vec<Vec<String>>,
}

impl Table {
    /// A table with these column headings.
    pub fn new(headings: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(headings);
        table
    }

    /// Adds a row. A cell may hold a peer's text, so what would drive a terminal is made visible.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        self.rows.push(cells.into_iter().map(|cell| printable(&cell.to_string()).into_owned()).collect());
    }

    pub(super) fn is_numeric(&self, column: usize) -> bool {
        let mut cells = self.rows.iter().skip(1).filter_map(|row| row.get(column));
        column > 0 && cells.all(|cell| !cell.starts_with(char::is_alphabetic))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let layout = |column| {
            let widths =
                self.rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count());
            widths.max().map(|width| (width, self.is_numeric(column)))
        };
        let columns: Vec<(usize, bool)> = (0..).map_while(layout).collect();
        for row in &self.rows {
            let cells = row.iter().zip(&columns).map(|(cell, &(width, is_numeric))| {
                if is_numeric { format!("{cell:>width$}") } else { format!("{cell:<width$}") }
            });
            writeln!(f, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

/// A whole number with its thousands marked.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// `part` of `whole`, rounded so that only all is 100% and only none is 0%.
pub fn percent(part: u64, whole: u64) -> String {
    match part {
        _ if whole == 0 => "-".to_owned(),
        0 => "0%".to_owned(),
        _ if part == whole => "100%".to_owned(),
        _ => format!("{:.2}%", (part as f64 * 100.0 / whole as f64).clamp(0.01, 99.99)),
    }
}

/// So many a second.
pub fn rate(rate: f64) -> String {
    if rate < 100.0 { format!("{rate:.1}") } else { grouped(rate.round() as u64) }
}

/// A time to three significant figures, or to the microsecond.
pub fn milliseconds(time: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().take_while(|&&bound| time < bound).count();
    format!("{time:.decimals$} ms")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_loss_in_a_million_is_not_rounded_away() {
        assert_eq!([999_999, 1, 1_000_000].map(|part| percent(part, 1_000_000)), ["99.99%", "0.01%", "100%"]);
    }

    #[test]
    fn numbers_line_up_on_the_right() {
        let mut table = Table::new(["class", "offered", "p99", "note"]);
        table.row(["emergency", &grouped(12), &milliseconds(0.0412), "fine"]);
        table.row(["normal", &grouped(1_234_567), &milliseconds(412.3), ""]);
        let lines = [
            "class        offered       p99  note",
            "emergency         12  0.041 ms  fine",
            "normal     1,234,567    412 ms",
        ];
        assert_eq!(table.to_string().lines().collect::<Vec<_>>(), lines);
    }
}
