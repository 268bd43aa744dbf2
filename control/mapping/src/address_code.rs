//! Japan's address code (draft-arai-ecrit-japan-req-01, Appendix A).

use std::fmt;
use std::str::FromStr;

use bluelight_formats::{sheet, text};
use serde::{Deserialize, Serialize, Serializer};

/// The country that has these codes.
pub(crate) const COUNTRY: &str = "JP";

/// Where the prefecture, municipality, section and subsection codes end.
const LEVELS: [usize; 4] = [2, 5, 8, 11];

/// The index of the one character that may be a letter.
const LETTER: usize = 7;

/// Tokyo's special wards and the government-designated cities (JIS X 0402). Their wards are numbered upwards
/// from the city's code, so it is no prefix of theirs (A.2.2), and the steps are not always the draft's 30.
const CITIES_WITH_WARDS: [&str; 21] = [
    "01100", "04100", "11100", "12100", "13100", "14100", "14130", "14150", "15100", "22100", "22130",
    "23100", "26100", "27100", "27140", "28100", "33100", "34100", "40100", "40130", "43100",
];

/// The names under which tables hold an address code. `N03_007` is the municipality code in the national
/// boundary data, and `add_code` is the draft's tag.
pub(crate) const CODE_NAMES: &[&str] =
    &["AddressCode", "add_code", "N03_007", "住所コード", "市区町村コード"];

/// The names under which tables hold the successor of a discontinued code.
pub(crate) const SUCCESSOR_NAMES: &[&str] = &["Successor", "新住所コード", "移行先コード"];

/// An address code: prefecture (2 digits), municipality (3), section (3) and subsection (3), or the start of
/// one.
#[derive(Clone, Copy, Deserialize, Eq, Hash, PartialEq)]
#[serde(try_from = "String")]
pub struct AddressCode {
    /// Padded with the digit zero.
    digits: [u8; 11],
    length: u8,
}

/// Text that is not an [`AddressCode`].
#[derive(Debug, Eq, PartialEq, thiserror::Error)]
#[error("{} is not an address code: {reason}", text::excerpt(.text))]
pub struct CodeError {
    text: String,
    reason: &'static str,
}

impl AddressCode {
    /// The characters, with a dropped leading zero restored.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.digits[..usize::from(self.length)]).unwrap_or_default()
    }

    fn of(digits: &[u8]) -> Self {
        let mut code = Self { digits: [b'0'; 11], length: digits.len() as u8 };
        code.digits[..digits.len()].copy_from_slice(digits);
        code
    }

    /// The area that the code stands for: `13000` and `13000000000` are both the prefecture `13` (A.2.1).
    pub(crate) fn area(self) -> Self {
        let length = LEVELS.into_iter().find(|end| self.digits[*end..].iter().all(|digit| *digit == b'0'));
        Self::of(&self.digits[..length.unwrap_or(11)])
    }

    /// The areas that hold this one, from itself up to its prefecture.
    pub(crate) fn areas(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self.area()), |area| {
            let shorter = LEVELS.into_iter().rfind(|end| *end < usize::from(area.length))?;
            Some(area.city_of_ward().unwrap_or_else(|| Self::of(&area.digits[..shorter]).area()))
        })
    }

    /// The ranges of Table 1. Zeros to the end stand for the whole of the area before them.
    fn check(self) -> Result<Self, &'static str> {
        let text = str::from_utf8(&self.digits).unwrap_or_default();
        let (municipality, section, subsection) = (&text[2..5], &text[5..8], &text[8..]);
        let (length, letter) = (self.area().length, self.digits[LETTER]);
        if !("01"..="47").contains(&&text[..2]) {
            Err("its prefecture, the first two digits, must be 01 to 47")
        } else if length > 2 && !("100"..="799").contains(&municipality) {
            Err("its municipality, digits 3 to 5, must be 100 to 799, or 000 for the whole prefecture")
        } else if b"IOSZ".contains(&letter) {
            Err("the letters I, O, S and Z are not used, as they look like digits")
        } else if (length > 5 && section == "000") || (letter.is_ascii_uppercase() && section < "10A") {
            Err("its section, characters 6 to 8, must be 001 to 999 or 10A to 99Y")
        } else if matches!(subsection, "100" | "850" | "900") {
            Err("its subsection, digits 9 to 11, may not be 100, 850 or 900")
        } else {
            Ok(self)
        }
    }

    fn city_of_ward(self) -> Option<Self> {
        let code = Some(self.as_str()).filter(|code| code.len() == 5 && !CITIES_WITH_WARDS.contains(code))?;
        let city = CITIES_WITH_WARDS.into_iter().rfind(|city| city[..3] == code[..3] && *city < code)?;
        Some(Self::of(city.as_bytes()))
    }
}

impl FromStr for AddressCode {
    type Err = CodeError;

    fn from_str(written: &str) -> Result<Self, CodeError> {
        let error = |reason| Err(CodeError { text: written.to_owned(), reason });
        let narrowed = text::narrow(written);
        let number = narrowed.trim();
        if sheet::is_rounded(number) {
            return error(
                "a spreadsheet has rounded it; format the column as text and enter the codes again",
            );
        }
        let whole = number.split_once('.').filter(|(_, decimals)| matches!(*decimals, "0" | "00"));
        let plain = whole.map_or(number, |(whole, _)| whole).replace(['-', ' ', ',', 'ー'], "");
        let mut digits = plain.to_ascii_uppercase().into_bytes();
        let is_allowed =
            |(at, c): (usize, &u8)| c.is_ascii_digit() || (at == LETTER && c.is_ascii_uppercase());
        if digits.is_empty() || !digits.iter().enumerate().all(is_allowed) {
            return error(
                "it must be digits, such as 13104 or 13104070001, and only the eighth may be a letter",
            );
        }
        // Only the zero of prefectures 01 to 09 can be dropped, and no valid length is one less than another.
        if LEVELS.contains(&(digits.len() + 1)) && digits[0] != b'0' && digits.iter().all(u8::is_ascii_digit)
        {
            digits.insert(0, b'0');
        }
        match digits.len() {
            6 => error("a sixth digit is a check digit; leave it out"),
            length if !LEVELS.contains(&length) => error("it must have 2, 5, 8 or 11 characters"),
            _ => Self::of(&digits).check().or_else(error),
        }
    }
}

impl TryFrom<String> for AddressCode {
    type Error = CodeError;

    fn try_from(text: String) -> Result<Self, CodeError> {
        text.parse()
    }
}

impl Serialize for AddressCode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl fmt::Display for AddressCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for AddressCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn areas(code: &str) -> Vec<String> {
        code.parse::<AddressCode>().unwrap().areas().map(|area| area.to_string()).collect()
    }

    #[test]
    fn codes_read_as_people_and_spreadsheets_write_them() {
        for (text, code) in [
            ("１３１０４－０７０－００１", "13104070001"),
            ("1101001001", "01101001001"),
            ("1,101,001,001", "01101001001"),
            ("1101.0", "01101"),
            ("1", "01"),
            ("1310410e001", "1310410E001"),
        ] {
            assert_eq!(text.parse::<AddressCode>().unwrap().as_str(), code);
        }
    }

    #[test]
    fn a_bad_code_names_its_cause() {
        for (text, cause) in [
            ("1.3104E+10", "rounded"),
            ("131041", "check digit"),
            ("131", "2, 5, 8 or 11"),
            ("0110", "2, 5, 8 or 11"),
            ("48101", "01 to 47"),
            ("00", "01 to 47"),
            ("13099", "100 to 799"),
            ("13000070", "100 to 799"),
            ("13800", "100 to 799"),
            ("1310410O001", "I, O, S and Z"),
            ("1310409A001", "10A to 99Y"),
            ("13104000001", "001 to 999"),
            ("13104070850", "850"),
            ("13104A70001", "only the eighth"),
            ("新宿", "must be digits"),
            ("", "must be digits"),
        ] {
            assert!(text.parse::<AddressCode>().unwrap_err().to_string().contains(cause), "{text}");
        }
    }

    #[test]
    fn areas_run_from_the_longest_prefix_through_the_city_of_a_ward() {
        assert_eq!(areas("13104070001"), ["13104070001", "13104070", "13104", "13100", "13"]);
        assert_eq!(areas("14131000000"), ["14131", "14130", "14"]);
        assert_eq!(areas("14130"), ["14130", "14"]);
        assert_eq!(areas("1320110A000"), ["1320110A", "13201", "13"]);
        assert_eq!(areas("13000"), ["13"]);
    }

    #[test]
    fn every_real_code_is_valid_and_every_ward_finds_its_city() {
        let Some(path) = bluelight_testkit::corpus("geo/jis-x-0402.csv") else { return };
        let mut city = (String::new(), String::new());
        let mut wards = 0;
        for row in csv::Reader::from_path(path).unwrap().records().map(Result::unwrap) {
            let above = areas(&row[0]).get(1).cloned().unwrap_or_default();
            match &row[2] {
                "ward" if row[5].starts_with(&city.1) => {
                    assert_eq!(above, city.0, "{}", &row[5]);
                    wards += 1;
                }
                _ => city = (row[0].to_owned(), row[5].to_owned()),
            }
        }
        assert!(wards > 170, "{wards}");
    }
}
