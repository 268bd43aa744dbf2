//! The Debian package, as far as it can be judged without booting it. `image` does the rest.

use std::fs;
use std::path::Path;
use std::process::Command;

use bluelight_testkit::has_program;

use crate::{BLUELIGHT, project, succeed};

#[test]
fn it_holds_a_working_binary_and_the_files_that_the_manual_names() {
    if !has_program("dpkg-shlibdeps") || !has_program("man") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let package = succeed(Command::new(project("images/package/build")).arg(BLUELIGHT).arg(folder.path()));
    let root = folder.path().join("root");
    succeed(Command::new("dpkg-deb").args(["--raw-extract", package.trim()]).arg(&root));

    let field = |name| succeed(Command::new("dpkg-deb").args(["--field", package.trim(), name]));
    assert_eq!(field("Version").trim(), concat!(env!("CARGO_PKG_VERSION"), "-1"));
    assert!(field("Depends").contains("libc6 (>= "));
    succeed(Command::new("md5sum").args(["--check", "--quiet", "DEBIAN/md5sums"]).current_dir(&root));

    let conffile = fs::read_to_string(root.join("DEBIAN/conffiles")).unwrap();
    let configuration = root.join(conffile.trim().trim_start_matches('/'));
    succeed(Command::new(root.join("usr/bin/bluelight")).arg("check").arg(configuration));
    let page = succeed(Command::new("man").arg("-M").arg(root.join("usr/share/man")).arg("bluelight-run"));
    assert!(page.contains("--access"), "{page}");

    let texts = ["docs/deployment.md", "docs/monitoring.md", "images/monitoring/prometheus.yml"];
    let texts = texts.map(crate::project_text).concat();
    let words = texts.split(|c: char| c.is_whitespace() || c == '`');
    let named: Vec<_> = words.filter(|word| word.starts_with("/usr/share/")).collect();
    assert!(!named.is_empty());
    for path in named {
        assert!(root.join(Path::new(path).strip_prefix("/").unwrap()).exists(), "{path}");
    }
}

#[test]
fn systemd_rates_both_units_as_well_confined() {
    if !has_program("systemd-analyze") {
        return;
    }
    // On a scale of 100, where a unit with no confinement gets 96.
    for (unit, exposure) in [("run", 30), ("control", 20)] {
        let mut analyze = Command::new("systemd-analyze");
        analyze.args(["security", "--offline=yes", &format!("--threshold={exposure}")]);
        succeed(analyze.arg(project(&format!("images/package/bluelight-{unit}.service"))));
    }
}
