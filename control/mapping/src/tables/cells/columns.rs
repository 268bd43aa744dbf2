//! The columns of a cell table, and how their values are written.

use std::borrow::Cow;
use std::path::Path;

use bluelight_formats::sheet::{self, Column, Row, Sheet};
use bluelight_formats::text;

use crate::address_code::CODE_NAMES;
use crate::cell::{CellId, Radio, mac_address};
use crate::location::{Position, PositionError};

/// OpenCelliD's names come first. `name` is not a name for the centre, since in a list of cells it is the cell's.
pub(super) const COLUMNS: &[Column] = &[
    Column::optional("radio", &["RAT", "technology"]),
    Column::optional("mcc", &[]),
    Column::optional("net", &["mnc"]),
    Column::optional("area", &["tac", "lac", "tracking area", "tracking area code", "tac_dec", "lac_dec"]),
    Column::optional("area_hex", &["tac_hex", "lac_hex", "hex_area", "hex_tac", "hex_lac"]),
    Column::optional(
        "cell",
        &["cell_id", "eci", "nci", "cid", "ci", "cell identity", "cell_id_dec", "eci_dec", "nci_dec"],
    ),
    Column::optional(
        "cell_hex",
        &["cell_id_hex", "eci_hex", "nci_hex", "cid_hex", "ci_hex", "hex_cell", "hex_cell_id"],
    ),
    Column::optional("utran-cell-id-3gpp", &["cgi-3gpp"]),
    Column::optional("mac", &["bssid", "mac_address", "access_point", "i-wlan-node-id"]),
    Column::optional("lat", &["latitude"]),
    Column::optional("lon", &["longitude", "lng", "long"]),
    Column::optional("range", &["radius"]),
    Column::optional("address_code", CODE_NAMES),
    Column::optional("ServiceURI", &["URI", "centre", "center"]),
    Column::optional("ServiceURN", &["URN", "Service"]),
    Column::optional("ServiceNum", &["ServiceNumber"]),
    Column::optional("DsplayName", &["DisplayName"]),
    Column::optional("Alternates", &["Alternate", "AlternateURI", "AltURI"]),
];

const RADIO: usize = 0;
const MCC: usize = 1;
const MNC: usize = 2;
/// Each is followed by its twin in hexadecimal.
const AREA: usize = 3;
const CELL: usize = 5;
const DIGITS: usize = 7;
const MAC: usize = 8;
const LATITUDE: usize = 9;
const LONGITUDE: usize = 10;
const RANGE: usize = 11;
pub(super) const CODE: usize = 12;

/// The columns from this one on describe a centre, as in any table. These are their keys.
pub(super) const CENTRE: usize = 13;
pub(super) const CENTRE_KEYS: [&str; 5] =
    ["serviceuri", "serviceurn", "servicenum", "dsplayname", "alternates"];

/// The keys of OpenCelliD's other columns, which mean nothing to routing.
pub(super) const UNUSED: [&str; 6] = ["unit", "samples", "changeable", "created", "updated", "averagesignal"];

/// Half way round the globe.
const MAX_METRES: f64 = 2e7;

/// Whether a file is headed like a cell table.
pub fn is_cell_table(path: &Path) -> bool {
    Sheet::open(path, COLUMNS).is_ok_and(|sheet| names_cells(&sheet))
}

pub(super) fn names_cells(sheet: &Sheet) -> bool {
    (sheet.has(MCC) && sheet.has(MNC)) || sheet.has(DIGITS) || sheet.has(MAC)
}

/// A column that seems to tell cells apart, in a table that is read as one of whole tracking areas.
pub(super) fn unread_cell_column(sheet: &Sheet) -> Option<&String> {
    let seems_to = |name: &&String| {
        let key = text::key(name);
        ["cell", "cgi", "nodeb", "sector"].iter().any(|word| key.contains(word))
            || ["eci", "nci", "enb", "gnb"].iter().any(|word| key.starts_with(word))
    };
    let has_cells = [CELL, CELL + 1, DIGITS, MAC].into_iter().any(|column| sheet.has(column));
    sheet.header().iter().find(seems_to).filter(|_| !has_cells)
}

/// SIP names no cell of this radio in a form that we read, but a whole country's list has some.
pub(super) fn is_cdma(row: &Row<'_>) -> bool {
    row.get(RADIO).eq_ignore_ascii_case("CDMA")
}

/// Empty for a wildcard too.
fn value<'a>(row: &Row<'a>, column: usize) -> &'a str {
    Some(row.get(column)).filter(|value| *value != "*").unwrap_or_default()
}

/// The cell, the tracking area or the access point that a row is for.
pub(super) fn id(row: &Row<'_>) -> Result<CellId, String> {
    let [radio, digits, mac] = [RADIO, DIGITS, MAC].map(|column| value(row, column));
    let radio = (!radio.is_empty()).then(|| radio.parse::<Radio>()).transpose()?;
    if radio == Some(Radio::Wifi) || !mac.is_empty() {
        if radio.map_or(!value(row, CELL).is_empty(), |radio| radio != Radio::Wifi) {
            return Err("it has both a cell and a MAC address: give each a row of its own".into());
        }
        let written = if mac.is_empty() { value(row, CELL) } else { mac };
        let error = || unreadable("the MAC address", written, "twelve hexadecimal digits");
        return mac_address(written).map(CellId::access_point).ok_or_else(error);
    }
    // No country's code begins with 1 (ITU-T E.212), but a test network's does once `001` is taken for a number.
    if digits.starts_with('1') && !sheet::is_rounded(digits) {
        let quoted = text::excerpt(digits);
        return Err(format!(
            "the id {quoted} has lost its leading zeros: format the column as text and enter it again"
        ));
    }
    if !digits.is_empty() {
        let mut radios = Radio::MOBILE.into_iter().filter(|it| radio.is_none_or(|own| own == *it));
        let id = radios.find_map(|radio| CellId::from_digits(radio, &text::narrow(digits)));
        let error =
            || unreadable("the id", digits, "the MCC, MNC, area and cell, as in P-Access-Network-Info");
        return id.map(|id| CellId { radio, ..id }).ok_or_else(error);
    }
    let (areas, cell) = radio.unwrap_or(Radio::Nr).digits();
    let largest = |digits: usize| (1 << (4 * digits)) - 1;
    let network = |name, column| match number(name, value(row, column), 10, 999)? {
        Some(number) => Ok(number as u16),
        None => Err(format!("it has no {name}: give a row mcc and net, or a MAC address")),
    };
    let (mcc, mnc) = (network("mcc", MCC)?, network("net", MNC)?);
    let area = in_either_base(row, "area", AREA, largest(areas.last().copied().unwrap_or_default()))?;
    match (area, in_either_base(row, "cell", CELL, largest(cell))?) {
        (None, None) => Err("it has no area and no cell: give one or both".into()),
        (None, _) if radio == Some(Radio::Gsm) => Err("it has no area, which a GSM cell is known by".into()),
        (area, cell) => Ok(CellId { radio, mcc, mnc, area: area.map(|area| area as u32), cell }),
    }
}

/// The number in a column, or in its twin in hexadecimal.
fn in_either_base(row: &Row<'_>, name: &str, column: usize, largest: u64) -> Result<Option<u64>, String> {
    let decimal = number(name, value(row, column), 10, largest)?;
    let hex = number(name, value(row, column + 1), 16, largest)?;
    match (decimal, hex) {
        (Some(a), Some(b)) if a != b => {
            Err(format!("its {name} is {a} in one column and {b} (hex {b:X}) in another"))
        }
        _ => Ok(decimal.or(hex)),
    }
}

fn number(name: &str, written: &str, base: u32, largest: u64) -> Result<Option<u64>, String> {
    if written.is_empty() {
        return Ok(None);
    }
    let plain = ungrouped(written);
    // A column of numbers with gaps is exported as decimals.
    let whole =
        plain.split_once('.').filter(|(_, rest)| matches!(*rest, "0" | "00")).map_or(&*plain, |it| it.0);
    let (digits, base) = match whole.strip_prefix("0x").or_else(|| whole.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (whole, base),
    };
    match u64::from_str_radix(digits, base) {
        Ok(number) if number <= largest => Ok(Some(number)),
        Ok(_) => Err(format!(
            "its {name} {written} is too large: for this radio the most is {largest} (hex {largest:X})"
        )),
        Err(_) if base == 16 => Err(unreadable(&format!("its {name}"), written, "hexadecimal digits")),
        Err(_) if largest > 999 && u64::from_str_radix(digits, 16).is_ok() => {
            Err(format!("its {name} {written} looks hexadecimal: name the column {name}_hex"))
        }
        Err(_) => Err(unreadable(&format!("its {name}"), written, "a whole number")),
    }
}

/// In ASCII, and without the separators of `1,500` or `50 405 653`.
fn ungrouped(written: &str) -> Cow<'_, str> {
    const SEPARATORS: [char; 4] = [',', ' ', '\'', '\u{202f}'];
    let plain = text::narrow(written);
    let whole = plain.split('.').next().unwrap_or_default();
    let is_grouped =
        whole.contains(SEPARATORS) && whole.split(SEPARATORS).skip(1).all(|group| group.len() == 3);
    if is_grouped { plain.replace(SEPARATORS, "").into() } else { plain }
}

fn unreadable(what: &str, written: &str, cure: &str) -> String {
    let quoted = text::excerpt(written);
    if sheet::is_rounded(written) {
        return format!(
            "{what} {quoted} was rounded by a spreadsheet: format the column as text and enter it again"
        );
    }
    format!("{what} {quoted} can't be read: write {cure}")
}

/// The position of a row, and its range in metres.
pub(super) fn circle(row: &Row<'_>) -> Result<Option<(Position, f64)>, String> {
    let [north, east, range] = [LATITUDE, LONGITUDE, RANGE].map(|column| row.get(column));
    if north.is_empty() && east.is_empty() {
        return Ok(None);
    }
    let decimal = |text: Cow<'_, str>| text.replace(',', ".").parse::<f64>().ok();
    let degrees =
        |name, text| decimal(text::narrow(text)).ok_or_else(|| unreadable(name, text, "decimal degrees"));
    let position = Position::new(degrees("its lat", north)?, degrees("its lon", east)?);
    let position = position.map_err(|error| match error {
        PositionError::Swapped => "its lat is beyond 90 degrees: lat and lon look swapped".into(),
        error => error.to_string(),
    })?;
    if position.is_unset() {
        return Err("its position is 0,0, which stands for none: give the real one, or remove the row".into());
    }
    // `1.500` and `1,500` are each other's opposite, and the degrees show which sign the row has for decimals.
    let has_decimal_commas = north.contains(',') || east.contains(',');
    let swap = |sign| match sign {
        ',' if has_decimal_commas => '.',
        '.' if has_decimal_commas => ',',
        other => other,
    };
    let metres = if range.is_empty() {
        Some(0.0)
    } else {
        decimal(ungrouped(&range.chars().map(swap).collect::<String>()))
    };
    match metres {
        Some(metres @ 0.0..=MAX_METRES) => Ok(Some((position, metres))),
        _ => Err(unreadable("its range", range, "a number of metres")),
    }
}
