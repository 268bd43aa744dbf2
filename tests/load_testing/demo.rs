//! `bluelight demo`.

mod kernel {
    use std::fs;
    use std::io::{Read, Write};
    use std::net::TcpStream;
    use std::os::unix::fs::PermissionsExt;
    use std::os::unix::process::CommandExt;
    use std::process::Command;

    use bluelight_testkit::{Daemon, Signal, eventually, is_root};
    use serde_json::{Value, json};
    use tempfile::tempdir;

    use crate::program::{BINARY, bluelight, complaint};

    #[test]
    fn emergencies_reach_their_centres_only_with_bluelight_and_ctrl_c_leaves_nothing() {
        if !is_root() {
            return;
        }
        let (folder, scratch) = (tempdir().unwrap(), tempdir().unwrap());
        let results = folder.path().join("results.json");
        let mut command =
            bluelight(folder.path(), "demo --duration 1.5 --format json --status-page 127.0.0.1:0");
        let mut demo =
            Daemon::spawn(command.env("TMPDIR", scratch.path()).stdout(fs::File::create(&results).unwrap()));
        demo.wait_for("flooding with Bluelight");
        demo.wait_for("The status page is ready");

        let results: Value = serde_json::from_slice(&fs::read(results).unwrap()).unwrap();
        let (without, with) = (&results["without"]["emergency"], &results["with"]["emergency"]);
        assert_eq!(
            (&with["completed"], &with["placed"]),
            (&without["placed"], &without["placed"]),
            "{results}"
        );
        assert!(without["completed"].as_u64() < without["placed"].as_u64());
        let ordinary = |round: &str| results[round]["ordinary"]["completed"].as_u64().unwrap();
        assert!(ordinary("with") > ordinary("without"), "{results}");
        for (district, other) in [("west", "east centre"), ("east", "west centre")] {
            let answerers = &results["with"]["districts"][district];
            assert!(
                answerers[format!("{district} centre")].is_u64() && answerers[other] == json!(null),
                "{results}"
            );
        }

        let (log, mut page) = (demo.log(), String::new());
        let mut browser =
            TcpStream::connect(log.split("http://").nth(1).unwrap().split('/').next().unwrap()).unwrap();
        browser.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
        browser.read_to_string(&mut page).unwrap();
        assert!(page.contains("bluelight_"), "{page}");

        let children = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path());
        let parent = format!("PPid:\t{}\n", demo.id());
        let children: Vec<_> = children
            .filter(|it| fs::read_to_string(it.join("status")).is_ok_and(|it| it.contains(&parent)))
            .collect();
        assert_eq!(children.len(), 2);
        demo.signal(Signal::INT);
        assert!(demo.wait().success());
        eventually("the children to end", || children.iter().all(|child| !child.exists()));
        assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
    }

    #[test]
    fn without_privileges_it_says_what_it_needs() {
        if !is_root() {
            return;
        }
        // The build's own folder may be closed to other users.
        let folder = tempdir().unwrap();
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let copy = folder.path().join("bluelight");
        assert!(Command::new("cp").arg(BINARY).arg(&copy).status().unwrap().success());
        assert!(complaint(Command::new(copy).arg("demo").uid(65_534).gid(65_534), 1).contains("use sudo"));
    }
}
