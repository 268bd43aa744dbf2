//! Whole calls to other people's servers, whose counts must equal ours.

mod peers {
    use std::fs;
    use std::path::Path;
    use std::process::Stdio;

    use bluelight_bench::lab::Namespace;
    use bluelight_testkit::{Daemon, Kamailio, Sipp, eventually, has_program, is_root};
    use serde_json::{Value, json};

    use crate::program::{CALLS, all_completed, complaint, folder_with, json, on};

    fn wait_for_port(host: &Namespace, protocol: &str, port: u16) {
        let sockets = || {
            host.enter(|| fs::read_to_string(format!("/proc/thread-self/net/{protocol}"))).unwrap().unwrap()
        };
        eventually("the port to open", || sockets().contains(&format!(":{port:04X} ")));
    }

    /// SIPp's own server, at port 5070.
    fn sipp(host: &Namespace, transport: &str) -> Sipp {
        let mode = if transport == "udp" { "u1" } else { "t1" };
        let options = format!("-sn uas -i 127.0.0.1 -p 5070 -rtp_echo -timeout 120 -t {mode}");
        let sipp = Sipp::start(host.command("sipp"), &options, &[]);
        wait_for_port(host, transport, 5070);
        sipp
    }

    /// Its successful and its failed calls, once it has let them all end.
    fn sipps_counts(mut sipp: Sipp) -> [u64; 2] {
        sipp.finish();
        ["SuccessfulCall(C)", "FailedCall(C)"].map(|column| sipp.count(column))
    }

    #[test]
    fn sipps_server_completes_the_same_calls_and_echoes_their_audio() {
        if !(is_root() && has_program("sipp")) {
            return;
        }
        // It takes no registrations.
        let folder = folder_with(CALLS.rsplit_once("[[traffic]]").unwrap().0);
        for transport in ["udp", "tcp"] {
            let host = Namespace::new().unwrap();
            let sipp = sipp(&host, transport);
            let arguments = format!(
                "generate calls.toml --target 127.0.0.1:5070 --transport {transport} --loop 2 --max-audio-loss 0"
            );
            let calls = all_completed(&json(&mut on(&host, folder.path(), &arguments)));
            assert!(calls > 120);
            assert_eq!(sipps_counts(sipp), [calls, 0], "{transport}");
        }
    }

    fn kamailio(host: &Namespace, folder: &Path, algorithm: &str) -> Kamailio {
        fs::write(folder.join("kamailio.cfg"), include_str!("digest.cfg").replace("ALGORITHM", algorithm))
            .unwrap();
        let mut command = host.command("kamailio");
        let kamailio = Kamailio(Daemon::spawn(
            command
                .args(["-DD", "-E", "-f", "kamailio.cfg", "-Y"])
                .arg(folder)
                .current_dir(folder)
                .stdout(Stdio::null()),
        ));
        ["udp", "tcp"].into_iter().for_each(|protocol| wait_for_port(host, protocol, 5060));
        kamailio
    }

    fn accounts(folder: &Path, password: impl Fn(u32) -> String) {
        let rows: String = (100..110).map(|user| format!("{user};{}\r\n", password(user))).collect();
        fs::write(folder.join("accounts.csv"), format!("\u{feff}User;Password\r\n{rows}")).unwrap();
    }

    const THROUGH_KAMAILIO: &str = "generate calls.toml --target 127.0.0.1 --accounts accounts.csv";

    #[test]
    fn a_kamailio_that_challenges_every_request_passes_the_same_calls_on() {
        if !(is_root() && has_program("sipp") && has_program("kamailio")) {
            return;
        }
        let folder = folder_with(CALLS);
        accounts(folder.path(), |user| format!("secret-{user}"));
        for (transport, algorithm) in [("udp", "MD5"), ("tcp", "SHA-256")] {
            let host = Namespace::new().unwrap();
            let (sipp, kamailio) = (sipp(&host, "udp"), kamailio(&host, folder.path(), algorithm));
            let report =
                json(&mut on(&host, folder.path(), &format!("{THROUGH_KAMAILIO} --transport {transport}")));
            let (calls, classes) = (all_completed(&report), report["calls"].as_object().unwrap());
            assert!(calls > 60 && classes.values().all(|class| class["challenged"] == class["attempted"]));
            assert_eq!(sipps_counts(sipp), [calls, 0], "{transport}");

            let log = kamailio.0.log();
            let passed = |method: &str| {
                let ids = log.lines().filter_map(|line| line.split_once(&format!("passed {method} ")));
                ids.map(|(_, id)| id).collect::<std::collections::BTreeSet<_>>().len()
            };
            let ours = [calls.into(), calls.into(), classes["registration"]["completed"].clone()];
            assert_eq!(["INVITE", "BYE", "REGISTER"].map(|method| Value::from(passed(method))), ours);
        }
    }

    #[test]
    fn a_wrong_password_gives_one_clear_message_and_one_wrong_account_only_a_warning() {
        if !(is_root() && has_program("kamailio")) {
            return;
        }
        let (host, folder) =
            (Namespace::new().unwrap(), folder_with("duration = 60\n[[traffic]]\nkind = 'call'\nrate = 100"));
        let kamailio = kamailio(&host, folder.path(), "MD5");
        accounts(folder.path(), |_| "hunter2".to_owned());
        for (arguments, cause) in [
            (THROUGH_KAMAILIO, "refused the password of \"10"),
            ("generate calls.toml --target 127.0.0.1 --count 9", "give --accounts"),
        ] {
            let message = complaint(&mut on(&host, folder.path(), arguments), 1);
            assert!(
                message.lines().count() == 1 && message.contains(cause) && !message.contains("hunter2"),
                "{message}"
            );
        }

        accounts(folder.path(), |user| format!("secret-{}", user.min(108)));
        let report = json(&mut on(
            &host,
            folder.path(),
            &format!("{THROUGH_KAMAILIO} --count 100 --answer 127.0.0.1:5070"),
        ));
        let calls = &report["calls"]["normal"];
        assert_eq!(
            (&calls["refused_by_status"], &calls["completed"]),
            (&json!({ "407": calls["refused"] }), &report["far_end"]["calls"])
        );
        // SIPp's server returns no Record-Route, and ours does.
        let completed = calls["completed"].as_u64().unwrap() as usize;
        eventually("every BYE to have had its route", || {
            kamailio.0.log().matches("routed ").count() >= completed
        });
        assert!(report["dialling"]["credentials"].as_str().unwrap().contains("\"109\""), "{report}");
    }
}
