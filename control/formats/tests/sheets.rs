//! Sheets that are larger than a block, and what a sheet warns of.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

use std::path::Path;

use bluelight_formats::Faults;
use bluelight_formats::sheet::{Column, Sheet};
use encoding_rs::{EUC_KR, SHIFT_JIS};

const COLUMNS: &[Column] = &[Column::required("number", &["phone"]), Column::optional("terminal", &[])];

fn sheet(bytes: &[u8]) -> Sheet {
    Sheet::parse(Path::new("t.csv"), bytes, COLUMNS).unwrap()
}

fn warnings(bytes: &[u8]) -> Vec<String> {
    sheet(bytes).warnings().into_iter().map(|warning| warning.message).collect()
}

#[test]
fn rows_and_their_lines_survive_wherever_a_block_ends() {
    const ROWS: usize = 9_000;
    let name = format!("{}\r\nう", "あい".repeat(30));
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.csv");
    let rows: String = (0..ROWS).map(|n| format!("{n:04},\"{name}\"\r\n")).collect();
    let saved = |title: &str| {
        let text = format!("{title}\r\nnumber,terminal\r\n{rows}");
        let wide: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        [SHIFT_JIS.encode(&text).0.into_owned(), wide, text.into_bytes()]
    };
    for (form, (width, plain)) in [1, 2, 1].into_iter().zip(saved("")).enumerate() {
        // The title moves a carriage return to the end of the first block, and then a part of a character.
        let block = &plain[..1 << 20];
        let to_return = (block.len() - block.iter().rposition(|byte| *byte == b'\r').unwrap()) / width - 1;
        for shift in [to_return, to_return + 3] {
            std::fs::write(&path, &saved(&"x".repeat(shift))[form]).unwrap();
            let (mut faults, mut count) = (Faults::default(), 0);
            Sheet::open(&path, COLUMNS).unwrap().read_rows(&mut faults, |row| {
                assert_eq!((row.line(), row.get(0)), (3 + 2 * count, format!("{count:04}").as_str()));
                assert_eq!(row.get(1), name.replace('\r', ""));
                count += 1;
                Ok(())
            });
            assert_eq!(faults.or(count), Ok(ROWS));
        }
    }
}

#[test]
fn an_encoding_is_found_and_damage_is_named_however_late_it_comes() {
    let plain = format!("number,terminal\n{}", format!("1,{}\n", "a".repeat(500)).repeat(3_000));
    let mut late = sheet(&SHIFT_JIS.encode(&format!("{plain}2,携帯電話\n")).0);
    assert!(late.warnings()[0].message.contains("Shift_JIS"));
    let mut last = String::new();
    late.read_rows(&mut Faults::default(), |row| {
        last = row.get(1).to_owned();
        Ok(())
    });
    assert_eq!(last, "携帯電話");

    for damage in [&b"2,\xff\n"[..], b"\0\0\0,a\n", b"2,\xe5\x8c"] {
        let mut faults = Faults::default();
        sheet(&[plain.replace("a\n", "区\n").as_bytes(), damage].concat()).read_rows(&mut faults, |_| Ok(()));
        assert!(faults.to_string().starts_with("t.csv, line 3002: the row is damaged"), "{faults}");
    }
}

#[test]
fn korean_that_passes_for_kana_draws_a_warning_that_names_the_guess() {
    assert!(warnings(&EUC_KR.encode("number,terminal\n1,강남구\n").0)[0].contains("read as Shift_JIS"));
    assert_eq!(warnings("number,terminal\n1,강남구\n".as_bytes()), [""; 0]);
}

#[test]
fn each_ignored_column_is_named_with_the_nearest_that_is_known() {
    assert_eq!(
        warnings(b"Phone,number,,termnal,Terminal kind of line\n"),
        [
            r#"the column "Phone" is ignored; "number" is read in its place"#,
            r#"the column "termnal" is ignored; did you mean "terminal"?"#,
            r#"the column "Terminal kind of line" is ignored; the nearest known name is "terminal""#,
        ]
    );
}

#[test]
fn reading_stops_at_a_hundred_errors_and_says_so() {
    let (mut faults, mut read) = (Faults::default(), 0);
    sheet(format!("number\n{}", "x\n".repeat(5_000)).as_bytes()).read_rows(&mut faults, |_| {
        read += 1;
        Err("wrong".into())
    });
    assert_eq!((read, faults.0.len()), (100, 100));
    assert_eq!(faults.0[99].to_string(), "t.csv, line 101: wrong (reading stopped here, after 100 errors)");
    assert!(faults.to_string().contains("95 more before reading stopped"));
}
