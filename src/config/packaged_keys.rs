//! Holds the package's commented configuration against the keys that the program reads.

use std::fs;

use crate::config::source::field_names;
use crate::config::{Config, control, engine, routing, run};

const PACKAGED: &str = include_str!("../../images/package/bluelight.toml");

/// Other spellings of keys that the file has.
const ALIASES: [&str; 1] = ["properties"];

/// A `#` with no space after it hides a setting; one with a space begins prose.
fn uncommented() -> String {
    let setting = |line: &'static str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' '));
    PACKAGED.lines().map(|line| format!("{}\n", setting(line).unwrap_or(line))).collect()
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
    let keys = [
        field_names::<engine::EngineKeys>(),
        field_names::<run::RunKeys>(),
        field_names::<control::ControlKeys>(),
        field_names::<routing::RoutingKeys>(),
    ];
    let mut missing = keys.concat();
    missing.retain(|key| !shown.contains_key(*key) && !ALIASES.contains(key));
    assert!(missing.is_empty(), "add {missing:?} to images/package/bluelight.toml");
}
