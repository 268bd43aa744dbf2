//! What names a cell: its radio, its network, its area and its own number.

use std::fmt;
use std::str::FromStr;

use bluelight_formats::text;

/// A kind of radio. Each numbers its cells by itself.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Radio {
    Lte,
    Nr,
    Umts,
    Gsm,
    Wifi,
}

impl Radio {
    /// In the order in which an emergency call over SIP is likely to use them.
    pub const MOBILE: [Self; 4] = [Self::Lte, Self::Nr, Self::Umts, Self::Gsm];

    /// Its name in OpenCelliD, how its access types start, and its other names.
    pub fn names(self) -> (&'static str, &'static str, &'static [&'static str]) {
        match self {
            Self::Lte => ("LTE", "3GPP-E-UTRAN", &["4G", "E-UTRAN", "NBIOT"]),
            Self::Nr => ("NR", "3GPP-NR", &["5G", "5GNR"]),
            Self::Umts => ("UMTS", "3GPP-UTRAN", &["3G", "UTRAN", "WCDMA"]),
            Self::Gsm => ("GSM", "3GPP-GERAN", &["2G", "GERAN"]),
            Self::Wifi => ("Wi-Fi", "IEEE-802.11", &["WIFI", "WLAN", "802.11"]),
        }
    }

    /// The parameter of the header that holds the id.
    pub fn parameter(self) -> &'static str {
        match self {
            Self::Lte | Self::Nr | Self::Umts => "utran-cell-id-3gpp",
            Self::Gsm => "cgi-3gpp",
            Self::Wifi => "i-wlan-node-id",
        }
    }

    /// How many hexadecimal digits the area may have, and how many the cell has (TS 24.229, 7.2A.4). LTE has the
    /// longer area on a 5G core.
    pub fn digits(self) -> (&'static [usize], usize) {
        match self {
            Self::Lte => (&[4, 6], 7),
            Self::Nr => (&[6], 9),
            Self::Umts => (&[4], 7),
            Self::Gsm => (&[4], 4),
            Self::Wifi => (&[], 12),
        }
    }

    /// The radio of an access type such as `3GPP-E-UTRAN-FDD`.
    pub fn of_access_type(written: &str) -> Option<Self> {
        let starts =
            |prefix: &str| written.get(..prefix.len()).is_some_and(|it| it.eq_ignore_ascii_case(prefix));
        Self::MOBILE.into_iter().chain([Self::Wifi]).find(|radio| starts(radio.names().1))
    }
}

impl FromStr for Radio {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let plain = text::narrow(written).replace(['-', ' '], "");
        let is_it = |name: &&str| {
            name.bytes().filter(|byte| *byte != b'-').eq(plain.bytes().map(|it| it.to_ascii_uppercase()))
        };
        let mut all = Self::MOBILE.into_iter().chain([Self::Wifi]);
        let named = all.find(|radio| is_it(&radio.names().0) || radio.names().2.iter().any(is_it));
        named.or_else(|| Self::of_access_type(written)).ok_or_else(|| {
            format!("the radio {} is unknown: write LTE, NR, UMTS, GSM or WIFI", text::excerpt(written))
        })
    }
}

/// A cell, or in a table all the cells that have what is given. An access point has its MAC address as `cell`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct CellId {
    pub radio: Option<Radio>,
    pub mcc: u16,
    /// As a number, since tables write `01` and `001` alike as 1.
    pub mnc: u16,
    pub area: Option<u32>,
    pub cell: Option<u64>,
}

impl CellId {
    pub fn access_point(mac: u64) -> Self {
        Self { radio: Some(Radio::Wifi), mcc: 0, mnc: 0, area: None, cell: Some(mac) }
    }

    /// Reads the digits of a header's parameter. The length of the MNC follows from the total.
    pub fn from_digits(radio: Radio, digits: &str) -> Option<Self> {
        if radio == Radio::Wifi {
            return mac_address(digits).map(Self::access_point);
        }
        if !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return None;
        }
        let (areas, cell) = radio.digits();
        let (rest, cell) = digits.split_at_checked(digits.len().checked_sub(cell)?)?;
        let area = areas.iter().find(|area| (5 + *area..=6 + *area).contains(&rest.len()))?;
        let (network, area) = rest.split_at(rest.len() - area);
        Some(Self {
            radio: Some(radio),
            mcc: network[..3].parse().ok()?,
            mnc: network[3..].parse().ok()?,
            area: Some(u32::from_str_radix(area, 16).ok()?),
            cell: Some(u64::from_str_radix(cell, 16).ok()?),
        })
    }
}

/// Twelve hexadecimal digits, with any of the usual separators.
pub(crate) fn mac_address(written: &str) -> Option<u64> {
    let digits = text::narrow(written).replace([':', '-', '.', ' '], "");
    let is_sound = digits.len() == 12 && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    u64::from_str_radix(&digits, 16).ok().filter(|_| is_sound)
}

/// The one cell or access point that a call names. It displays as a table and as the header have it:
/// `LTE 440-10-1-411 (440100001000019B)`, or `Wi-Fi 00:11:22:33:44:55`.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Cell {
    pub(crate) id: CellId,
    digits: String,
}

impl Cell {
    pub(crate) fn new(radio: Radio, digits: &str) -> Option<Self> {
        Some(Self { id: CellId::from_digits(radio, digits)?, digits: digits.to_ascii_uppercase() })
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let CellId { radio, mcc, mnc, area, cell } = self.id;
        let (name, cell) = (radio.map_or("", |radio| radio.names().0), cell.unwrap_or_default());
        if let Some(area) = area {
            return write!(f, "{name} {mcc}-{mnc}-{area}-{cell} ({})", self.digits);
        }
        let octets: Vec<String> =
            cell.to_be_bytes()[2..].iter().map(|octet| format!("{octet:02x}")).collect();
        write!(f, "{name} {}", octets.join(":"))
    }
}
