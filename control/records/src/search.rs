//! Which records to find.

use bluelight_classifier::ServiceUrn;
use bluelight_formats::text::narrow;
use bluelight_sip::SipUri;
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};

use crate::{Outcome, RecordId};

/// A shorter number may be anybody's, so it is not looked for in its other forms.
const WHOLE_NUMBER: usize = 7;

/// Which records to find, the latest first.
#[derive(Clone, Debug, Default)]
pub struct Search {
    /// Only this one.
    pub id: Option<RecordId>,
    /// Only those that began before this one.
    pub before: Option<RecordId>,
    /// Only those that began at or after this time.
    pub since: Option<Timestamp>,
    /// Only those that began before this time.
    pub until: Option<Timestamp>,
    /// Only those whose caller's number holds this text, or is this number in national or international form.
    pub caller: Option<String>,
    /// Only those with this SIP Call-ID.
    pub call_id: Option<String>,
    /// Only those whose centre's URI holds this text.
    pub centre: Option<String>,
    /// Only those for this service, or one below it.
    pub service: Option<ServiceUrn>,
    /// Only those with this outcome.
    pub outcome: Option<Outcome>,
    /// Only those of the centre with these URIs, which can't find a withheld caller by searching.
    pub seen_by: Option<Vec<SipUri>>,
    /// The most to give.
    pub limit: usize,
}

impl Search {
    /// The text that a caller's number must hold, and the patterns that it may match instead. A pattern has digits,
    /// `+` and ranges such as `[1-9]`, and ends with the text's last seven digits.
    pub fn caller_forms(&self) -> Option<(String, Vec<String>)> {
        let caller = as_stored(self.caller.as_ref()?);
        let forms = other_forms(&caller);
        Some((caller, forms))
    }

    /// Whether finding a withheld caller's call would tell a centre who they are.
    pub fn skips_withheld(&self) -> bool {
        self.seen_by.is_some() && (self.caller.is_some() || self.call_id.is_some())
    }

    /// The condition in SQL, and the values of its parameters.
    pub(crate) fn to_sql(&self) -> (String, Vec<String>) {
        let first_at = |time| RecordId::first_at(time).to_string();
        let keys = |uris: &Vec<SipUri>| {
            serde_json::json!(uris.iter().map(SipUri::key).collect::<Vec<_>>()).to_string()
        };
        let filters = [
            ("id = ?", self.id.map(String::from)),
            ("id < ?", self.before.map(String::from)),
            ("id >= ?", self.since.map(first_at)),
            ("id < ?", self.until.map(first_at)),
            ("instr(record ->> 'centre', ?)", self.centre.clone()),
            ("record ->> 'call_id' = ?", self.call_id.clone()),
            ("instr((record ->> 'service') || '.', ? || '.') = 1", self.service.map(|urn| urn.to_string())),
            ("record ->> 'outcome' = ?", self.outcome.map(|outcome| outcome.as_str().to_owned())),
            ("centre IN (SELECT value FROM json_each(?))", self.seen_by.as_ref().map(keys)),
        ];
        let (mut sql, mut values) = ("true".to_owned(), Vec::new());
        for (condition, value) in filters {
            if let Some(value) = value {
                sql += &format!(" AND {condition}");
                values.push(value);
            }
        }
        if let Some((caller, forms)) = self.caller_forms() {
            sql += &format!(" AND (instr(caller, ?){})", " OR caller GLOB ?".repeat(forms.len()));
            values.extend([caller].into_iter().chain(forms));
        }
        if self.skips_withheld() {
            sql += " AND NOT is_withheld";
        }
        (sql, values)
    }
}

/// Part of a caller's number without its separators. A user name stays as it is.
fn as_stored(caller: &str) -> String {
    let number = narrow(caller).replace("(0)", "").replace(['-', '.', '(', ')', ' '], "");
    if is_number(&number) { number } else { caller.to_owned() }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+')
}

/// Patterns for the same number as another network writes it. A country code has one to three digits (E.164), and
/// at home a trunk prefix of 0 may stand in its place.
fn other_forms(number: &str) -> Vec<String> {
    if !is_number(number) || number.trim_start_matches(['+', '0']).len() < WHOLE_NUMBER {
        return Vec::new();
    }
    let mut forms = Vec::new();
    // Gateways write a country's code with no `+`. Few national numbers are so long.
    let bare = Some(number).filter(|number| number.len() > 10 && !number.starts_with('0'));
    if let Some(digits) = number.strip_prefix('+').or_else(|| number.strip_prefix("00")).or(bare) {
        forms.extend(["+", "00", ""].map(|prefix| format!("{prefix}{digits}")));
        for national in (1..=3).map(|code| &digits[code..]).filter(|rest| rest.len() >= WHOLE_NUMBER) {
            forms.extend(["0", ""].map(|trunk| format!("{trunk}{national}")));
        }
    } else if let Some(national) = number.strip_prefix('0') {
        for code in ["[1-9]", "[1-9][0-9]", "[1-9][0-9][0-9]"] {
            forms.extend(["+", "00", ""].map(|prefix| format!("{prefix}{code}{national}")));
        }
    }
    forms
}

/// Reads a time with an offset, a local date or time, or how long ago, such as `2h`.
pub fn parse_time(text: &str) -> Result<Timestamp, String> {
    let local = |time: DateTime| time.to_zoned(TimeZone::system()).map(|zoned| zoned.timestamp());
    let ago = |span: Span| jiff::Zoned::now().checked_sub(span.abs()).map(|zoned| zoned.timestamp());
    text.parse()
        .or_else(|_| text.parse().and_then(local))
        .or_else(|_| text.parse::<Date>().and_then(|date| local(date.into())))
        .or_else(|_| text.parse().and_then(ago))
        .map_err(|_| {
            format!(
                "{text:?} is not a time: write 2025-04-01, 2025-04-01T09:30:00+09:00, or 2h for that long ago"
            )
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_found_in_national_and_international_form_and_its_neighbours_are_not() {
        let database = rusqlite::Connection::open_in_memory().unwrap();
        let finds = |typed: &str, stored: &str| -> bool {
            let (sql, values) = Search { caller: Some(typed.into()), ..Search::default() }.to_sql();
            let query = format!("SELECT {sql} FROM (SELECT '{stored}' AS caller)");
            database.query_row(&query, rusqlite::params_from_iter(values), |row| row.get(0)).unwrap()
        };
        for (national, international) in [
            ("09000000001", "+819000000001"),
            ("02079460001", "+442079460001"),
            ("2025550101", "+12025550101"),
        ] {
            assert!(finds(national, international) && finds(international, national), "{national}");
            assert!(!finds(national, &format!("{}2", international.trim_end_matches('1'))), "{national}");
        }
        for typed in [
            "(090) 0000-0001",
            "+81 (0)90 0000 0001",
            "0081 90.0000.0001",
            "819000000001",
            "０９０００００",
            "0001",
        ] {
            assert!(finds(typed, "09000000001"), "{typed}");
        }
        assert!(!finds("+819000000001", "+449000000001") && !finds("+81110", "110") && !finds("a-b", "ab"));
    }

    #[test]
    fn times_are_read_as_people_write_them() {
        assert_eq!(parse_time("1970-01-01T09:00:01+09:00"), Ok(Timestamp::from_second(1).unwrap()));
        let age = parse_time("2h").unwrap().duration_until(Timestamp::now());
        assert!((7200..7300).contains(&age.as_secs()));
        assert!(parse_time("2025-04-01").is_ok() && parse_time("01/04/2025").is_err());
    }
}
