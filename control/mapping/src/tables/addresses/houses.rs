//! Ranges of house numbers.

use bluelight_formats::text;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

/// What people put between the ends of a range.
const THROUGH: [&str; 6] = ["through", "thru", "to", "..", "~", "〜"];

/// The sides of a street, and the remainder that their numbers leave.
const SIDES: [(&str, Option<u32>); 4] = [("odd", Some(1)), ("even", Some(0)), ("both", None), ("all", None)];

/// House numbers, written `1-99`, `1-99 odd` or `2-100 even`. They sort by their lowest.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Houses {
    pub low: u32,
    pub high: u32,
    /// 2 for one side of the street, and otherwise 1. Both ends are among the numbers.
    step: u32,
}

impl Houses {
    pub fn parse(written: &str) -> Option<Self> {
        let text = text::narrow(written).to_lowercase().replace(['(', ')'], " ");
        let text = THROUGH.iter().fold(text, |text, word| text.replace(word, "-"));
        let side = SIDES.iter().find_map(|(name, rest)| Some((text.trim_end().strip_suffix(name)?, *rest)));
        let (range, remainder) = side.unwrap_or((&text, None));
        let (low, high) = range.trim_end_matches([' ', ',']).split_once('-')?;
        let (low, high): (u32, u32) = (low.trim().parse().ok()?, high.trim().parse().ok()?);
        let off_side = |number: u32| u32::from(remainder.is_some_and(|rest| number % 2 != rest));
        let (low, high) = (low.checked_add(off_side(low))?, high.checked_sub(off_side(high))?);
        (low <= high).then_some(Self { low, high, step: if remainder.is_some() { 2 } else { 1 } })
    }

    /// The number of a house such as `9B`.
    pub fn number(house: &str) -> Option<u32> {
        house.trim_end_matches(|c: char| !c.is_ascii_digit()).parse().ok()
    }

    pub fn holds(self, number: u32) -> bool {
        (self.low..=self.high).contains(&number) && (number - self.low).is_multiple_of(self.step)
    }

    pub fn count(self) -> u32 {
        ((self.high - self.low) / self.step).saturating_add(1)
    }

    fn includes(self, other: Self) -> bool {
        self.holds(other.low) && self.holds(other.high) && (self.step <= other.step || other.count() == 1)
    }

    /// Whether they share a number, and neither is the narrower part of the other.
    pub fn crosses(self, other: Self) -> bool {
        let first = self.low.max(other.low);
        let shares = [first, first.saturating_add(1)].into_iter().any(|n| self.holds(n) && other.holds(n));
        shares && self.includes(other) == other.includes(self)
    }
}

/// Checks that a cell is a range or could be one house's number. The error says what to do.
pub(super) fn cell(written: &str) -> Result<String, &'static str> {
    let text = text::narrow(written).to_lowercase();
    let has_word = |word: &str| text.split(|c: char| !c.is_alphabetic()).any(|own| own == word);
    let widths: Vec<usize> = text.split('-').map(str::len).collect();
    let is_date = MONTHS.into_iter().any(has_word)
        || text.contains('月')
        || text.matches('/').count() > 1
        || widths.starts_with(&[4, 2]) && widths.len() > 2;
    let is_several = THROUGH.iter().chain(SIDES.iter().map(|(side, _)| side)).any(|word| has_word(word))
        || text.contains([',', ';', '<', '>', '+', '~', '〜'])
        || text.contains("..")
        || text.ends_with('-');
    match Houses::parse(written) {
        None if is_date => {
            Err("looks like a date that a spreadsheet made: format the column as text and enter it again")
        }
        None if is_several => Err("is no house number or range: write one such as 7, 1-99 or 1-99 odd"),
        _ => Ok(written.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_cross_when_they_share_a_number_and_neither_holds_the_other() {
        for (a, b, crosses) in [
            ("1-100", "51-150", true),
            ("1-100", "100-150", true),
            ("1-99 odd", "10-20", true),
            ("1-100", "51-60", false),
            ("1-99", "1-99 odd", false),
            ("1-99 odd", "2-150 even", false),
            ("1-100 odd", "100-150", false),
            ("0-4294967295", "4294967295-4294967295", false),
        ] {
            let (a, b) = (Houses::parse(a).unwrap(), Houses::parse(b).unwrap());
            assert_eq!((a.crosses(b), b.crosses(a)), (crosses, crosses), "{a:?} {b:?}");
        }
    }
}
