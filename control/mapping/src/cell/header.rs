//! `P-Access-Network-Info` (RFC 7315, section 5.4).

use bluelight_formats::text;
use bluelight_sip::{parameter, split_list};

use super::id::{Cell, Radio, mac_address};

/// The name of the header.
pub const HEADER: &str = "P-Access-Network-Info";

/// A call has one or two values. No more than this many are examined.
const MAX_VALUES: usize = 16;

/// The cells in the headers of one request, best first. An id that can't be read is added to `faults`.
///
/// What a trusted source marks `network-provided` was added by the P-CSCF, and comes before what the phone says.
/// From any other source that mark is a false claim, and its value comes last.
pub fn in_header(headers: &[&str], trusted: bool, faults: &mut Vec<String>) -> Vec<Cell> {
    let mut values: Vec<&str> =
        headers.iter().flat_map(|header| split_list(header)).take(MAX_VALUES).collect();
    values.sort_by_key(|value| parameter(value, "network-provided").is_some() != trusted);
    let mut cells = Vec::new();
    for value in values {
        // An access point may come under any type, such as `3GPP-WLAN`.
        let radio = Radio::of_access_type(value).unwrap_or(Radio::Wifi);
        let Some(digits) = parameter(value, radio.parameter()) else { continue };
        match Cell::new(radio, digits.trim_matches(['"', ' '])) {
            Some(cell) => cells.push(cell),
            None => faults.push(format!("{HEADER} has a {} that can't be read", radio.parameter())),
        }
    }
    cells
}

/// The header of a call from a cell that somebody has typed: as the header itself, as the digits in it, as a
/// table has it, or as a MAC address. Without a radio, the header has a value for each that the digits fit.
pub fn header_for(typed: &str) -> Result<String, String> {
    let narrowed = text::narrow(typed);
    let mut rest = narrowed.trim();
    if let Some((name, value)) = rest.split_once(':')
        && name.trim().eq_ignore_ascii_case(HEADER)
    {
        rest = value.trim();
    }
    let header = if rest.contains(';') { rest.to_owned() } else { values_for(rest).join(", ") };
    if header.contains(char::is_control) || in_header(&[&header], false, &mut Vec::new()).is_empty() {
        let forms = "LTE,MCC,MNC,AREA,CELL in decimal, the digits of utran-cell-id-3gpp, or a MAC address";
        return Err(format!("{} names no cell: write {forms}", text::excerpt(typed)));
    }
    Ok(header)
}

fn values_for(typed: &str) -> Vec<String> {
    // A record has the digits in brackets after the numbers.
    let id =
        typed.rsplit('=').next().unwrap_or(typed).split('(').next().unwrap_or(typed).trim_matches(['"', ' ']);
    let named = id.split_once([' ', ',']).and_then(|(name, rest)| Some((name.parse::<Radio>().ok()?, rest)));
    let (radios, id) = match named {
        Some((radio, rest)) => (vec![radio], rest.trim()),
        None => (Radio::MOBILE.into_iter().chain([Radio::Wifi]).collect(), id),
    };
    let numbers: Vec<&str> = id.split(['-', ',', ':', '/', ' ']).filter(|word| !word.is_empty()).collect();
    let value = |radio: Radio| {
        let digits = match numbers[..] {
            [mcc, mnc, area, cell] => digits_of(radio, [mcc, mnc, area, cell].map(|it| it.parse().ok()))?,
            _ if radio == Radio::Wifi => format!("{:012X}", mac_address(id)?),
            _ => id.to_owned(),
        };
        Cell::new(radio, &digits).map(|_| format!("{};{}={digits}", radio.names().1, radio.parameter()))
    };
    radios.into_iter().filter_map(value).collect()
}

/// `None` if a number is missing, or too large for the radio.
fn digits_of(radio: Radio, [mcc, mnc, area, cell]: [Option<u64>; 4]) -> Option<String> {
    let (mcc, mnc, area, cell) = (mcc.filter(|it| *it < 1_000)?, mnc.filter(|it| *it < 1_000)?, area?, cell?);
    let (areas, cell_width) = radio.digits();
    let area_width = *areas.iter().find(|width| area >> (4 * **width) == 0)?;
    (cell >> (4 * cell_width) == 0)
        .then(|| format!("{mcc:03}{mnc:02}{area:0area_width$X}{cell:0cell_width$X}"))
}
