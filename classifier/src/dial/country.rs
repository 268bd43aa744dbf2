//! The table of countries in `data/numbers.tsv`.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize, Serializer};

use super::CallerId;
use crate::ServiceUrn;

static WORLD: LazyLock<World> = LazyLock::new(|| World::read(include_str!("../../data/numbers.tsv")));

/// A country or territory whose emergency numbers we know, written as its ISO 3166 code.
#[derive(Clone, Copy, Deserialize, Eq, Hash, PartialEq)]
#[serde(try_from = "String")]
pub struct Country(u16);

/// Text that names no [`Country`].
#[derive(Debug, Eq, PartialEq, thiserror::Error)]
#[error("{0:?} is not a known country: write a two-letter ISO 3166 code such as JP, US or GB")]
pub struct UnknownCountry(String);

impl Country {
    /// Every country, in the order of their codes.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..WORLD.rows.len() as u16).map(Self)
    }

    /// The ISO 3166 code, in capitals.
    pub fn code(self) -> &'static str {
        self.row().code
    }

    /// The E.164 calling code, without the plus.
    pub fn calling_code(self) -> &'static str {
        self.row().calling_code
    }

    /// The emergency and test numbers, each with its service.
    pub fn numbers(self) -> impl Iterator<Item = (&'static str, ServiceUrn)> {
        self.row().numbers.iter().map(|(number, service)| (number.as_str(), *service))
    }

    /// The prefixes that hide or show the caller's number.
    pub(super) fn caller_id_prefixes(self) -> impl Iterator<Item = (&'static str, CallerId)> {
        self.row().caller_id_prefixes.iter().copied()
    }

    /// Whether this is the country, or one whose numbers can't be told from its numbers, as Canada's from the USA's.
    pub(super) fn may_be(self, other: Self) -> bool {
        self == other || (!self.row().has_areas && self.calling_code() == other.calling_code())
    }

    /// The country of an international number, given as digits without the plus.
    pub(super) fn of_e164(digits: &[u8]) -> Option<Self> {
        (1..=digits.len()).rev().find_map(|length| WORLD.by_e164.get(&digits[..length]).copied())
    }

    /// The country with this three-digit mobile country code.
    pub(super) fn of_mcc(digits: &[u8]) -> Option<Self> {
        WORLD.by_mcc.get(digits).copied()
    }

    fn row(self) -> &'static Row {
        &WORLD.rows[usize::from(self.0)]
    }
}

struct Row {
    code: &'static str,
    calling_code: &'static str,
    has_areas: bool,
    numbers: Vec<(String, ServiceUrn)>,
    caller_id_prefixes: Vec<(&'static str, CallerId)>,
}

#[derive(Default)]
struct World {
    rows: Vec<Row>,
    by_e164: HashMap<Vec<u8>, Country>,
    by_mcc: HashMap<&'static [u8], Country>,
}

impl World {
    fn read(table: &'static str) -> Self {
        let mut world = Self::default();
        for line in table.lines().filter(|line| !line.starts_with('#')) {
            let [code, calling_code, areas, mccs, services] = line.split('\t').collect::<Vec<_>>()[..] else {
                continue;
            };
            let country = Country(world.rows.len() as u16);
            let list = |cell: &'static str| cell.split(',').filter(|item| *item != "-");
            for area in list(areas) {
                world.by_e164.insert([calling_code, area.trim_matches('*')].concat().into_bytes(), country);
            }
            world.by_mcc.extend(list(mccs).map(|mcc| (mcc.as_bytes(), country)));

            let mut row = Row {
                code,
                calling_code,
                has_areas: areas != "-",
                numbers: Vec::new(),
                caller_id_prefixes: Vec::new(),
            };
            for (name, numbers) in services.split(' ').filter_map(|group| group.split_once('=')) {
                list(numbers).for_each(|number| row.add(name, number));
            }
            world.rows.push(row);
        }
        world
    }
}

impl Row {
    fn add(&mut self, name: &str, number: &'static str) {
        let service = match name {
            "withhold" => return self.caller_id_prefixes.push((number, CallerId::Withheld)),
            "present" => return self.caller_id_prefixes.push((number, CallerId::Presented)),
            "sos" => ServiceUrn::SOS,
            "test" => ServiceUrn::TEST_SOS,
            _ => ServiceUrn::literal(&format!("urn:service:sos.{name}")),
        };
        let stem = number.trim_end_matches('x');
        match number.len() - stem.len() {
            0 => self.numbers.push((number.to_owned(), service)),
            width => self
                .numbers
                .extend((0..10_u32.pow(width as u32)).map(|n| (format!("{stem}{n:0width$}"), service))),
        }
    }
}

impl FromStr for Country {
    type Err = UnknownCountry;

    fn from_str(text: &str) -> Result<Self, UnknownCountry> {
        // ISO 3166 reserves UK for the United Kingdom, and people write it.
        let code = if text.trim().eq_ignore_ascii_case("UK") { "GB" } else { text.trim() };
        Self::all()
            .find(|country| country.code().eq_ignore_ascii_case(code))
            .ok_or_else(|| UnknownCountry(text.to_owned()))
    }
}

impl TryFrom<String> for Country {
    type Error = UnknownCountry;

    fn try_from(text: String) -> Result<Self, UnknownCountry> {
        text.parse()
    }
}

impl Serialize for Country {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.code())
    }
}

impl fmt::Display for Country {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.code())
    }
}

impl fmt::Debug for Country {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.code())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_of_the_table_is_read() {
        let lines = include_str!("../../data/numbers.tsv").lines().filter(|line| !line.starts_with('#'));
        assert_eq!(Country::all().count(), lines.count());
        let services = ["sos", "police", "fire", "ambulance", "marine", "mountain", "gas"];
        for country in Country::all() {
            assert!(country.numbers().count() > 0, "{country}");
            for (number, service) in country.numbers() {
                assert!(number.len() >= 2 && number.bytes().all(|byte| byte.is_ascii_digit()), "{country}");
                assert!(
                    services.contains(&service.path().rsplit('.').next().unwrap()),
                    "{country} {service}"
                );
            }
        }
    }

    #[test]
    fn shared_calling_codes_go_by_the_longest_prefix() {
        for (digits, code) in [("1202555", "US"), ("1246555", "BB"), ("7495123", "RU"), ("7701123", "KZ")] {
            assert_eq!(Country::of_e164(digits.as_bytes()), code.parse().ok());
        }
        assert_eq!(Country::of_e164(b"999"), None);
    }
}
