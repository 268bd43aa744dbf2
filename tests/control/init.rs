//! `bluelight init`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::control::Folder;

fn token(folder: &Folder) -> String {
    let keys: toml::Table = fs::read_to_string(folder.path("bluelight.toml")).unwrap().parse().unwrap();
    keys["tokens"][0]["token"].as_str().unwrap().to_owned()
}

#[test]
fn what_it_writes_passes_check_starts_and_has_a_token_of_its_own() {
    let (folder, other) = (Folder::new(), Folder::new());
    folder.districts(&["sip:west@127.0.0.1:9"]);
    let flags =
        ["--country", "JP", "--limit", "auto", "--default-route", "sip:default@127.0.0.1:9", "--boundaries"];
    assert!(
        folder
            .command("init")
            .args(flags)
            .arg(folder.path("districts.geojson"))
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(other.command("init").output().unwrap().status.success());
    assert_ne!(token(&folder), token(&other));
    for folder in [&folder, &other] {
        assert!(folder.command("check").arg("--strict").output().unwrap().status.success());
        assert_eq!(folder.start().http("GET /api/v1/calls", &token(folder), "").0, 200);
        assert_eq!(folder.path("bluelight.toml").metadata().unwrap().permissions().mode() & 0o007, 0);
    }
}

#[test]
fn it_overwrites_nothing_and_writes_nothing_wrong() {
    let folder = Folder::new();
    for (flags, words) in [
        (["--tap", "absent0"], "no Ethernet port named"),
        (["--boundaries", "absent.geojson"], "cannot read it"),
    ] {
        let output = folder.command("init").args(flags).output().unwrap();
        assert!(
            output.status.code() == Some(2) && String::from_utf8_lossy(&output.stderr).contains(words),
            "{output:?}"
        );
        assert!(!folder.path("bluelight.toml").exists());
    }
    assert_eq!(
        folder.write("bluelight.toml", "# mine").command("init").output().unwrap().status.code(),
        Some(2)
    );
    assert_eq!(fs::read_to_string(folder.path("bluelight.toml")).unwrap(), "# mine");
}

mod kernel {
    use std::io::Write;
    use std::process::Stdio;

    use bluelight_bench::lab::Namespace;
    use bluelight_testkit::{has_program, is_root};

    use super::*;
    use crate::control::BINARY;

    #[test]
    fn at_a_terminal_it_asks_again_after_a_wrong_answer_and_spares_the_management_port() {
        if !(is_root() && has_program("script")) {
            return;
        }
        let (host, folder) = (Namespace::new().unwrap(), Folder::new());
        for step in [
            "link add in0 type veth peer name out0",
            "link add lan0 type veth peer name far0",
            "link set lan0 up",
            "route add default dev lan0",
        ] {
            host.ip(step).unwrap();
        }
        let init = format!("{BINARY} init --config {}", folder.path("bluelight.toml").display());
        let mut terminal = host.command("script");
        let mut terminal = terminal
            .args(["-qec", &init, "/dev/null"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        terminal.stdin.as_ref().unwrap().write_all(b"\nlan0\nin0\nout0\nJapan\njp\n2000\n\n").unwrap();
        let _open = terminal.stdin.take();
        let output = terminal.wait_with_output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(
            output.status.success() && said.contains("lan0 carries this machine's default route"),
            "{said}"
        );
        let written = fs::read_to_string(folder.path("bluelight.toml")).unwrap();
        assert!(
            written.contains("access = \"in0\"\ncore = \"out0\"\ncountry = [\"JP\"]\nlimit = 2000\n"),
            "{written}"
        );
        assert!(folder.command("check").output().unwrap().status.success());
    }
}
