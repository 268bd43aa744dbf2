//! What a test needs of the machine. A need that isn't met skips the test and says so, unless
//! `BLUELIGHT_NO_SKIP` is set, as it is in CI: then the test fails.

use std::env;
use std::io::{Write, stderr};
use std::path::PathBuf;

/// The path of a file or folder in the corpus of public test data that `BLUELIGHT_CORPUS` names.
pub fn corpus(relative: &str) -> Option<PathBuf> {
    let Some(root) = env::var_os("BLUELIGHT_CORPUS").filter(|root| !root.is_empty()) else {
        skip("BLUELIGHT_CORPUS is not set");
        return None;
    };
    let path = PathBuf::from(root).join(relative);
    assert!(path.exists(), "{} is missing from the corpus", path.display());
    Some(path)
}

/// Whether the test may make namespaces and load BPF programs.
pub fn is_root() -> bool {
    rustix::process::geteuid().is_root() || skip("it needs root")
}

/// Whether `name` is on the `PATH`.
pub fn has_program(name: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).any(|folder| folder.join(name).is_file()) || skip(&format!("it needs {name}"))
}

pub(crate) fn skip(reason: &str) -> bool {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    assert!(env::var_os("BLUELIGHT_NO_SKIP").is_none(), "{test} may not be skipped here, but {reason}");
    // Not `eprintln!`, whose output the harness hides when a test passes.
    let _ = writeln!(stderr(), "skipped {test}: {reason}");
    false
}
