//! Holds the package's commented configuration and the manual's reference page against the keys that the
//! program reads.

use std::collections::BTreeSet;
use std::fs;

use serde::de::DeserializeOwned;

use crate::config::source::field_names;
use crate::config::{Config, control, engine, routing, run};

const PACKAGED: &str = include_str!("../../images/package/bluelight.toml");
const REFERENCE: &str = include_str!("../../docs/configuration.md");

/// Other spellings of keys that the file has.
const ALIASES: [&str; 1] = ["properties"];

/// A `#` with no space after it hides a setting; one with a space begins prose.
fn uncommented() -> String {
    let setting = |line: &'static str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' '));
    PACKAGED.lines().map(|line| format!("{}\n", setting(line).unwrap_or(line))).collect()
}

fn in_backticks(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// Every key of `T`, at any depth, as a dotted path.
fn keys_of<T: DeserializeOwned>() -> Vec<String> {
    let mut keys = Vec::new();
    // Each key comes with TOML in which `@` stands for its value.
    let mut to_visit: Vec<_> =
        field_names::<T>().iter().map(|key| (key.to_string(), format!("{key} = @"))).collect();
    while let Some((path, text)) = to_visit.pop() {
        for table in ["{ @ }", "[{ @ }]"].map(|shape| text.replace('@', shape)) {
            // A table that refuses an unknown key lists the keys that it has.
            if let Err(error) = toml::from_str::<T>(&table.replace('@', "unknown = 0"))
                && let Some(expected) = error.message().strip_prefix("unknown field `unknown`")
            {
                let inner = |key| (format!("{path}.{key}"), table.replace('@', &format!("{key} = @")));
                to_visit.extend(in_backticks(expected).map(inner));
            }
        }
        keys.push(path);
    }
    keys
}

fn keys_in_the_code() -> BTreeSet<String> {
    let parts = [
        keys_of::<engine::EngineKeys>(),
        keys_of::<run::RunKeys>(),
        keys_of::<control::ControlKeys>(),
        keys_of::<control::InterworkingKeys>(),
        keys_of::<routing::RoutingKeys>(),
    ];
    parts.into_iter().flatten().collect()
}

/// A row's keys belong to each table that its heading names, or else to the top level.
fn keys_in_the_reference() -> BTreeSet<String> {
    let mut keys = BTreeSet::new();
    for section in REFERENCE.split("\n#") {
        let Some((prose, rows)) = section.split_once("| key | type | default | meaning |") else { continue };
        let heading = prose.lines().next().unwrap();
        let tables: Vec<_> = in_backticks(heading).map(|table| table.trim_matches(['[', ']'])).collect();
        keys.extend(tables.iter().map(ToString::to_string));
        for key in rows.lines().filter_map(|row| row.split('|').nth(1)).flat_map(in_backticks) {
            if tables.is_empty() {
                keys.insert(key.to_owned());
            }
            keys.extend(tables.iter().map(|table| format!("{table}.{key}")));
        }
    }
    keys
}

#[test]
fn the_reference_has_every_key_and_no_other() {
    let (read, listed) = (keys_in_the_code(), keys_in_the_reference());
    let (missing, unread) = (&read - &listed, &listed - &read);
    assert!(missing.is_empty(), "add {missing:?} to docs/configuration.md");
    assert!(unread.is_empty(), "docs/configuration.md lists {unread:?}, which nothing reads");
}

#[test]
fn it_loads_as_shipped_and_with_every_setting_uncommented() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for text in [PACKAGED, &uncommented()] {
        fs::write(&file, text).unwrap();
        Config::load(Some(file.path())).unwrap();
    }
}

#[test]
fn it_shows_every_key() {
    let shown: toml::Table = uncommented().parse().unwrap();
    let mut missing = keys_in_the_code();
    missing.retain(|key| !key.contains('.') && !shown.contains_key(key) && !ALIASES.contains(&key.as_str()));
    assert!(missing.is_empty(), "add {missing:?} to images/package/bluelight.toml");
}
