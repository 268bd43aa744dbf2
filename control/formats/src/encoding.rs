//! Reads a text file in whichever encoding it was saved.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Fault;

/// The largest table that is read.
pub const MAX_FILE: u64 = 1 << 30;

pub(crate) fn unreadable(path: &Path) -> impl Fn(io::Error) -> Fault {
    move |error| Fault::new(path, format!("cannot read it: {error}; check the name and its permissions"))
}

/// The bytes of a file of at most `limit` bytes.
pub fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>, Fault> {
    let too_large = || Fault::new(path, format!("it is larger than the limit of {} MiB", limit >> 20));
    let (file, mut bytes) = (File::open(path).map_err(unreadable(path))?, Vec::new());
    if file.metadata().map_err(unreadable(path))?.len() > limit {
        return Err(too_large());
    }
    file.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable(path))?;
    if bytes.len() as u64 > limit { Err(too_large()) } else { Ok(bytes) }
}

/// The text of a file of at most `limit` bytes, in any encoding that [`decode`] knows.
pub fn read(path: &Path, limit: u64) -> Result<String, Fault> {
    let bytes = read_bytes(path, limit)?;
    decode(&bytes).map(|(text, _)| text.into_owned()).map_err(|message| Fault::new(path, message))
}

/// The encoding that a byte-order mark or the zero bytes of UTF-16 show, and the bytes after the mark.
pub fn marked(bytes: &[u8]) -> Option<(&'static Encoding, &[u8])> {
    if let Some((encoding, length)) = Encoding::for_bom(bytes) {
        return Some((encoding, &bytes[length..]));
    }
    let zeros = |skip| bytes.iter().take(512).skip(skip).step_by(2).filter(|byte| **byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > 2 * even + 1 => Some((UTF_16LE, bytes)),
        (even, odd) if even > 2 * odd + 1 => Some((UTF_16BE, bytes)),
        _ => None,
    }
}

/// Decodes UTF-8, UTF-16, Shift_JIS or Windows-1252, and says which it was.
pub fn decode(bytes: &[u8]) -> Result<(Cow<'_, str>, &'static Encoding), String> {
    let encoding = detect(bytes)?;
    match encoding.decode_with_bom_removal(bytes) {
        (text, false) => Ok((text, encoding)),
        (text, true) => Err(damage_after(text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default())),
    }
}

/// The encoding of a file, from all of it or from some whole lines.
pub(crate) fn detect(bytes: &[u8]) -> Result<&'static Encoding, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("this is a workbook or an archive, not text: save or unpack it as CSV or GeoJSON".into());
    }
    let mark = marked(bytes);
    let (encoding, bytes) =
        mark.map_or((UTF_8, bytes), |(encoding, rest)| (encoding, &rest[..rest.len().min(512)]));
    let (text, damaged) = encoding.decode_without_bom_handling(bytes);
    if text.trim_end_matches('\0').contains('\0') {
        return Err("this is not a text file: export it as CSV, GeoJSON or GeoPackage".into());
    }
    let Some((sound, _)) = text.split_once(char::REPLACEMENT_CHARACTER).filter(|_| damaged && mark.is_none())
    else {
        return Ok(encoding);
    };
    let broken = text.matches(char::REPLACEMENT_CHARACTER).count();
    let mostly_sound = text.chars().filter(|c| !c.is_ascii()).count() > 4 * broken;
    code_page(bytes).filter(|_| !mostly_sound).ok_or_else(|| damage_after(sound))
}

pub(crate) fn damage_after(sound: &str) -> String {
    let line = sound.matches('\n').count() + 1;
    format!("line {line} is damaged or in an unknown encoding: save the file as UTF-8")
}

fn code_page(bytes: &[u8]) -> Option<&'static Encoding> {
    let is_shift_jis = |text: Cow<'_, str>| {
        // Kana and kanji come in runs, while a Western accent stands among ASCII letters.
        let pairs = || text.chars().zip(text.chars().skip(1));
        let runs = pairs().filter(|(a, b)| !a.is_ascii() && !b.is_ascii()).count();
        let accents = pairs().filter(|(a, b)| a.is_ascii_lowercase() && !b.is_ascii()).count();
        // Kana and the common kanji start with bytes that Chinese, Korean and Cyrillic text hardly has.
        let has_common = bytes.iter().any(|byte| (0x81..=0x9f).contains(byte));
        let is_half_width = text.chars().all(|c| c.is_ascii() || ('\u{ff65}'..='\u{ff9f}').contains(&c));
        runs > 0 && runs >= accents && (has_common || is_half_width)
    };
    if SHIFT_JIS.decode_without_bom_handling_and_without_replacement(bytes).is_some_and(is_shift_jis) {
        return Some(SHIFT_JIS);
    }
    let is_western = !bytes.windows(4).any(|run| run.iter().all(|byte| !byte.is_ascii()));
    is_western.then_some(WINDOWS_1252)
}

/// A warning if [`decode`] had to guess. Western code pages can't be told apart, and Korean can pass for
/// half-width kana.
pub fn doubt(path: &Path, encoding: &'static Encoding) -> Option<Fault> {
    let name =
        [(SHIFT_JIS, "Shift_JIS"), (WINDOWS_1252, "Windows-1252")].iter().find(|it| it.0 == encoding)?.1;
    let message = format!("it is not Unicode and was read as {name}: if names look wrong, save it as UTF-8");
    Some(Fault::new(path, message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unmarked_encodings_are_told_apart() {
        for (text, encoding) in [
            ("code,name\n13104,新宿区\n", SHIFT_JIS),
            ("code,name\n13104,ｼﾝｼﾞｭｸ\n", SHIFT_JIS),
            ("code,name\n１３１０４,ｼﾝｼﾞｭｸ\n", SHIFT_JIS),
            ("A3\nMünchen\nOrléans\nGröße\n", WINDOWS_1252),
            ("A3\nMünchen,新宿区\n", UTF_8),
        ] {
            assert_eq!(decode(&encoding.encode(text).0), Ok((text.into(), encoding)));
        }
        let wide: Vec<u8> = "a,b\n区".encode_utf16().flat_map(u16::to_be_bytes).collect();
        assert_eq!(decode(&wide), Ok(("a,b\n区".into(), UTF_16BE)));
    }

    #[test]
    fn damage_is_named_and_not_taken_for_a_code_page() {
        let damaged = ["name\n東京都新宿区西新宿\nx".as_bytes(), b"\xff\n"].concat();
        assert!(decode(&damaged).unwrap_err().starts_with("line 3 "));
        for (text, encoding) in [
            ("Москва", encoding_rs::WINDOWS_1251),
            ("北京市朝阳区", encoding_rs::GBK),
            ("서울특별시", encoding_rs::EUC_KR),
        ] {
            assert!(
                decode(&encoding.encode(text).0).unwrap_err().ends_with("save the file as UTF-8"),
                "{text}"
            );
        }
        assert!(decode(b"PK\x03\x04...").unwrap_err().contains("workbook"));
    }
}
