//! What `cargo install --git` needs of the checkout.

use std::fs;
use std::path::{Path, PathBuf};

use crate::project;

/// Cargo reads every manifest, in the workspace or not, but for those under hidden folders and `target`.
fn packages_with_binaries(folder: &Path, found: &mut Vec<PathBuf>) {
    if let Ok(manifest) = fs::read_to_string(folder.join("Cargo.toml"))
        && (manifest.contains("[[bin]]")
            || ["src/main.rs", "src/bin"].iter().any(|path| folder.join(path).exists()))
    {
        found.push(folder.to_owned());
    }
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name();
        if entry.file_type().unwrap().is_dir() && name != "target" && !name.to_string_lossy().starts_with('.')
        {
            packages_with_binaries(&entry.path(), found);
        }
    }
}

#[test]
fn only_one_package_has_a_binary_so_that_the_url_is_enough() {
    let mut found = Vec::new();
    packages_with_binaries(&project(""), &mut found);
    assert_eq!(found, [project("")]);
}
