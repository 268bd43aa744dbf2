//! The elements of an address that route, and how their values are written and compared.

use bluelight_formats::{sheet, text};

use super::houses;
use crate::CivicAddress;

/// The elements that can route, from coarse to fine, and the other names that a column may have.
pub(crate) const ELEMENTS: [(&str, &[&str]); 25] = [
    ("country", &[]),
    ("A1", &["State", "Prefecture", "都道府県"]),
    ("A2", &["County"]),
    ("PCN", &["PostalCommunity", "Post_Comm"]),
    ("A3", &["City", "Municipality", "Inc_Muni", "市区町村"]),
    ("A4", &[]),
    ("A5", &[]),
    ("PC", &["PostalCode", "Postcode", "Post_Code", "ZIP", "郵便番号"]),
    ("A6", &[]),
    ("RD", &["Street", "Road", "St_Name"]),
    ("PRM", &[]),
    ("PRD", &[]),
    ("STS", &[]),
    ("POD", &[]),
    ("POM", &[]),
    ("RDSEC", &[]),
    ("RDBR", &[]),
    ("RDSUBBR", &[]),
    ("HNO", &["HouseNumber"]),
    ("HNS", &[]),
    ("LMK", &[]),
    ("BLD", &[]),
    ("FLR", &[]),
    ("UNIT", &[]),
    ("ROOM", &[]),
];

pub(super) const COUNTRY: usize = 0;
pub(super) const COUNTY: usize = 2;
pub(super) const POSTAL_COMMUNITY: usize = 3;
pub(super) const JURISDICTION: usize = 4;
pub(super) const POSTAL_CODE: usize = 7;
const OLD_STREET: usize = 8;
const STREET: usize = 9;
pub(super) const HOUSE: usize = 18;

/// A set of elements. Finer ones have higher bits, so the greater set is the more specific.
pub(super) type Elements = u32;

/// What ArcGIS and database dumps write for an empty cell, and our own wildcard.
const BLANKS: [&str; 3] = ["*", "<Null>", "\\N"];

/// What may be an empty cell, a failed formula or a name, so that neither reading is safe.
const PLACEHOLDERS: [&str; 9] =
    ["NULL", "N/A", "NaN", "#N/A", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#DIV/0!"];

/// The element that a column of this name holds. Several columns may hold the same.
pub(crate) fn element_of(column: &str) -> Option<usize> {
    let is_it = |name: &&str| text::key(name) == text::key(column);
    ELEMENTS.iter().position(|(name, aliases)| is_it(name) || aliases.iter().any(is_it))
}

/// The address in a row, from each cell with its element.
pub(crate) fn of_cells<'a>(cells: impl Iterator<Item = (usize, &'a str)>) -> Result<CivicAddress, String> {
    let mut address = CivicAddress::default();
    for (element, written) in cells {
        let (name, value) = (ELEMENTS[element].0, cell(element, written)?);
        let differs = |other: &&str| !value.is_empty() && text::fold(other) != text::fold(&value);
        if let Some(other) = address.get(name).filter(differs) {
            let (other, value) = (text::excerpt(other), text::excerpt(&value));
            return Err(format!("two columns give {name}, as {other} and as {value}: keep one"));
        }
        address.set(name, &value);
    }
    Ok(address)
}

/// The value that a cell means; empty for any. One that no address could match is an error.
fn cell(element: usize, written: &str) -> Result<String, String> {
    let refuse = |cure: &str| Err(format!("{} {} {cure}", ELEMENTS[element].0, text::excerpt(written)));
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    // A column of numbers with gaps is exported as decimals.
    let whole =
        written.split_once('.').filter(|(whole, rest)| is_number(whole) && rest.bytes().all(|b| b == b'0'));
    let value = whole.map_or(written, |(whole, _)| whole);
    if BLANKS.iter().any(|blank| blank.eq_ignore_ascii_case(value)) {
        Ok(String::new())
    } else if PLACEHOLDERS.contains(&value) {
        refuse("is a placeholder: give the value, or leave the cell empty")
    } else if sheet::is_rounded(value) {
        refuse("was rounded by a spreadsheet: format the column as text and enter it again")
    } else if element == HOUSE {
        houses::cell(value).or_else(refuse)
    } else {
        Ok(value.to_owned())
    }
}

/// The form in which an element's values are compared.
pub(super) fn fold(element: usize, value: &str) -> String {
    let folded = text::fold(value);
    match element {
        // A spreadsheet drops the zeros of 02134, and 160-0023 is also written 1600023.
        POSTAL_CODE => folded.replace(['-', ' ', '〒'], "").trim_start_matches('0').into(),
        HOUSE => folded.trim_start_matches(['#', ' ']).into(),
        _ => folded,
    }
}

/// An element of an address, folded.
pub(super) fn value(address: &CivicAddress, element: usize) -> Option<String> {
    address.get(ELEMENTS[element].0).map(|value| fold(element, value))
}

/// A value of an address that can match an element of the table.
pub(super) struct Probe {
    /// The element of the address that it is from.
    pub from: usize,
    pub value: String,
    /// Whether it is only the ZIP of a ZIP+4.
    pub is_shortened: bool,
}

pub(super) fn probes(address: &CivicAddress, element: usize) -> Vec<Probe> {
    // Senders confuse the two community names, and RFC 4119 put the street in A6.
    let stand_in = match element {
        POSTAL_COMMUNITY => JURISDICTION,
        JURISDICTION => POSTAL_COMMUNITY,
        OLD_STREET => STREET,
        STREET => OLD_STREET,
        other => other,
    };
    let given = [element, stand_in].into_iter().find_map(|from| Some((from, address.get(ELEMENTS[from].0)?)));
    let Some((from, value)) = given else { return Vec::new() };
    let probe = |value: &str, is_shortened| Probe { from, value: fold(element, value), is_shortened };
    let mut probes = vec![probe(value, false)];
    if element == POSTAL_CODE {
        let digits = text::narrow(value).replace(['-', ' '], "");
        let is_zip_4 = digits.len() == 9 && digits.bytes().all(|byte| byte.is_ascii_digit());
        probes.extend(digits.get(..5).filter(|_| is_zip_4).map(|zip| probe(zip, true)));
    }
    probes
}
