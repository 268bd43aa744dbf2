//! The manual says only what is so.

use std::path::Path;

use bluelight_policy::Registries;

use crate::command::Examples;

const STANDARDS: &str = include_str!("../../docs/standards.md");
const PAGES: [&str; 3] = [
    include_str!("../../docs/routing.md"),
    include_str!("../../docs/lost.md"),
    include_str!("../../docs/policy.md"),
];

fn sources(folder: &Path) -> String {
    let read = |path: std::path::PathBuf| {
        if path.is_dir() { sources(&path) } else { std::fs::read_to_string(path).unwrap_or_default() }
    };
    folder.read_dir().unwrap().map(|entry| read(entry.unwrap().path())).collect()
}

fn blocks(language: &str) -> impl Iterator<Item = &'static str> {
    PAGES
        .into_iter()
        .flat_map(|page| page.split("```").skip(1).step_by(2))
        .filter_map(move |block| block.strip_prefix(language))
}

#[test]
fn every_test_and_registry_that_the_standards_page_should_name_is_there() {
    let code = ["control", "tests", "classifier"]
        .map(|folder| sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)))
        .concat();
    let names: Vec<&str> =
        STANDARDS.split('`').skip(1).step_by(2).filter(|name| name.matches('_').count() > 2).collect();
    assert!(names.len() > 40);
    for name in names {
        assert!(
            code.contains(&format!("fn {}(", name.rsplit("::").next().unwrap())),
            "no test is named {name}"
        );
    }
    for registry in Registries::default().iter().filter(|registry| !registry.section.is_empty()) {
        assert!(STANDARDS.contains(&format!("`{}`", registry.name)), "{} is not on the page", registry.name);
    }
}

#[test]
fn the_transcripts_are_what_the_commands_print() {
    let examples = Examples::new();
    let transcripts: Vec<_> =
        blocks("console").filter_map(|block| block.rsplit_once("$ bluelight ")?.1.split_once('\n')).collect();
    assert_eq!(transcripts.len(), 2);
    for (command, printed) in transcripts {
        examples.expect(command, 0, &[printed.trim_end_matches("...\n")]);
    }
}

#[test]
fn the_sample_tables_and_keys_are_valid() {
    let examples = Examples::new();
    for table in blocks("csv") {
        examples.write("sample.csv", table);
        examples.expect("check sample.csv", 0, &["sample.csv: CSV"]);
    }
    // `registry` reads the whole configuration, and with this flag none of the files that it names.
    for keys in blocks("toml") {
        examples.write("sample.toml", keys);
        examples.expect("registry --config sample.toml --registry route-cause.csv", 0, &["Route Cause"]);
    }
}
