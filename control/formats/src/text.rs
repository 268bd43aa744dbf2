//! Names and values as people type them: in any width and letter case, and misspelt.

use std::borrow::Cow;

use bluelight_classifier::sip::Unescaped;
use unicode_normalization::UnicodeNormalization;

/// The text with each run of white space, line breaks included, made one space.
pub fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Turns full-width digits, letters and signs, and the dashes and spaces typed with them, into ASCII.
pub fn narrow(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return Cow::Borrowed(text);
    }
    let narrowed = text.chars().map(|c| match c {
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(c) - 0xfee0).unwrap_or(c),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => '-',
        '\u{2018}' | '\u{2019}' => '\'',
        '\u{a0}' | '\u{3000}' => ' ',
        _ => c,
    });
    Cow::Owned(narrowed.collect())
}

/// The form in which names are compared: NFKC, lower case, no full stops, single spaces.
pub fn fold(text: &str) -> String {
    let folded = narrow(text).nfkc().collect::<String>().to_lowercase().replace('ß', "ss").replace('.', "");
    one_line(&folded)
}

/// The form in which the names of columns and properties are compared: `Service URI` is `serviceuri`.
pub fn key(name: &str) -> String {
    name.nfkc().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The start of somebody else's text, quoted, for a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The candidate that `name` is probably a misspelling of.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name: String = name.to_lowercase().chars().take(200).collect();
    let scored =
        candidates.into_iter().map(|known| (strsim::osa_distance(&name, &known.to_lowercase()), known));
    let (distance, best) = scored.min_by_key(|(distance, _)| *distance)?;
    (distance <= (name.chars().count() / 3).clamp(1, 4)).then_some(best)
}

/// The end of a message about an unknown name, if it is probably a misspelling.
pub fn suggestion<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<String> {
    nearest(name, candidates).map(|near| format!("did you mean {near:?}?"))
}

/// Decodes `%41` escapes, and `=41` ones when `mark` is `=`. A broken escape stays as it is.
pub fn unescape(mut bytes: &[u8], mark: u8) -> Vec<u8> {
    std::iter::from_fn(|| Unescaped::next_of(&mut bytes, mark)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_compare_across_case_width_and_composition() {
        assert_eq!(fold("  ST.  Ｍary\u{2019}s "), "st mary's");
        assert_eq!(fold("Mu\u{308}nchen Straße"), fold("MÜNCHEN STRASSE"));
        assert_eq!(key("Service_URI "), "serviceuri");
        assert_eq!(unescape(b"%41%4%", b'%'), b"A%4%");
    }
}
