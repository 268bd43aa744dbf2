//! The manual pages and the shells' completions.

use std::fs;
use std::process::Command;

use crate::{BLUELIGHT, succeed};

#[test]
fn every_command_in_the_help_has_a_page_with_its_flags() {
    let folder = tempfile::tempdir().unwrap();
    succeed(Command::new(BLUELIGHT).arg("manual").arg(folder.path().join("man1")));
    let page =
        |name: &str| fs::read_to_string(folder.path().join(format!("man1/bluelight{name}.1"))).unwrap();

    let help = succeed(Command::new(BLUELIGHT).arg("-h"));
    let listed = help.lines().skip_while(|line| *line != "Commands:").take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|name| !["", "help"].contains(name)).collect();
    assert!(names.contains(&"control"), "{help}");
    for name in names {
        assert!(page("").contains(&format!("bluelight\\-{name}(1)")), "{name}");
        assert!(page(&format!("-{name}")).contains("\\-\\-log"), "{name}");
    }
    assert!(page("-run").contains("\\-\\-access"));
}

#[test]
fn bash_completes_commands_flags_and_values() {
    let complete = |typed: &str| {
        let script = r#"source <("$0" completions bash)
            COMP_WORDS=(bluelight "$@") COMP_CWORD=$#
            _bluelight bluelight "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
            echo -n "${COMPREPLY[*]}""#;
        succeed(Command::new("bash").args(["-c", script, BLUELIGHT]).args(typed.split(' ')))
    };
    assert_eq!(complete("doc"), "doctor");
    assert_eq!(complete("run --acc"), "--access");
    assert_eq!(complete("run --handoff o"), "observe");
}
