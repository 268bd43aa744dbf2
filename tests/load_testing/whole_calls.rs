//! `generate --target`: whole calls, to our own far end and to Bluelight's relay.

use std::fs;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::process::Stdio;
use std::sync::atomic::{AtomicU8, Ordering};

use bluelight_testkit::{Daemon, Signal};
use serde_json::json;

use crate::program::{
    CALLS, all_completed, bluelight, certificate, complaint, folder_with, json, junit, output, read_json,
};

/// A free port of a loopback address that no other test uses.
fn free_address() -> SocketAddr {
    static HOSTS: AtomicU8 = AtomicU8::new(1);
    let [.., high, low] = std::process::id().to_be_bytes();
    let host = [127, high | 0x80, low, HOSTS.fetch_add(1, Ordering::Relaxed)];
    TcpListener::bind(SocketAddr::from((host, 0))).unwrap().local_addr().unwrap()
}

#[test]
fn calls_complete_with_audio_over_every_transport_and_both_ends_count_alike() {
    let folder = folder_with(CALLS);
    certificate(folder.path(), "far", "far.example.net");
    let tls = "--tls-certificate far.pem --tls-key far.key --tls-ca far.pem --tls-name far.example.net --answer-tls";
    for options in ["udp --answer", "tcp --connections 3 --answer", &format!("tls {tls}")] {
        let address = free_address();
        let arguments = format!(
            "generate calls.toml --target {address} --transport {options} {address} --max-loss 0 --max-audio-loss 0"
        );
        let report = json(&mut bluelight(folder.path(), &arguments));
        let (calls, far_end, emergency) =
            (all_completed(&report), &report["far_end"], &report["calls"]["emergency"]);
        assert!(calls > 60 && report["calls"]["registration"]["completed"].as_u64() > Some(15), "{report}");
        assert_eq!((&far_end["calls"], &far_end["acknowledged"]), (&calls.into(), &calls.into()));
        assert_eq!(
            emergency["answered_by"],
            json!({ format!("sip:callee@{address}"): emergency["completed"] })
        );
        assert!(emergency["audio"]["both_ways"].as_u64() > Some(0) && emergency["setup_ms"]["p99"].is_f64());
    }
}

#[test]
fn callers_who_hang_up_or_give_up_cancel_and_only_the_second_kind_fails_the_threshold() {
    let folder = folder_with(
        "description = '<b>&'\nduration = 0.5\n[[traffic]]\nkind = 'call'\nrate = 40\nabandon = 1\n\
         [[traffic]]\nkind = 'emergency'\nrate = 40",
    );
    let address = free_address();
    let arguments = format!(
        "generate calls.toml --target {address} --answer {address} --ring 60 --timeout 3 --max-emergency-loss 0 \
         --min-rate 1 --json out.json --html out.html --junit out.xml"
    );
    let message = complaint(&mut bluelight(folder.path(), &arguments), 1);
    assert!(message.contains("--max-emergency-loss 0 is not met: 100 %"), "{message}");
    let report = read_json(&folder.path().join("out.json"));
    let (normal, emergency) = (&report["calls"]["normal"], &report["calls"]["emergency"]);
    assert_eq!(
        (&normal["abandoned"], &emergency["timed_out"]),
        (&normal["attempted"], &emergency["attempted"])
    );
    assert_eq!(report["far_end"]["cancelled"], report["dialling"]["calls"]);
    assert_eq!(
        junit(&folder.path().join("out.xml")),
        ["run passed", "max-emergency-loss failure", "min-rate passed"]
    );
    let page = fs::read_to_string(folder.path().join("out.html")).unwrap();
    assert!(
        page.contains("<h1>&lt;b&gt;&amp;</h1>")
            && page.contains("<th>timed out</th>")
            && page.contains("<polyline")
    );
}

#[test]
fn a_wrong_target_or_certificate_gives_one_clear_message() {
    let folder = folder_with("duration = 60\n[[traffic]]\nkind = 'call'\nrate = 50");
    certificate(folder.path(), "far", "far.example.net");
    certificate(folder.path(), "other", "far.example.net");
    let [closed, silent, plain, secure] = [(); 4].map(|()| free_address());
    let _silent = UdpSocket::bind(silent).unwrap();
    let far_end = format!(
        "generate --answer {plain} --answer-tls {secure} --tls-certificate far.pem --tls-key far.key"
    );
    let _far_end = Daemon::ready(&mut bluelight(folder.path(), &far_end));
    for (options, status, cause) in [
        (format!("{closed}"), 1, "nothing listens there"),
        (format!("{silent}"), 1, "nothing came back in 1 s"),
        (format!("{closed} --transport tcp"), 1, "Connection refused"),
        (format!("{secure} --transport tcp"), 1, "it closed the connection; check --target and --transport"),
        (format!("{plain} --transport tls --tls-no-verify"), 1, "does not speak TLS"),
        (
            format!("{secure} --transport tls --tls-ca other.pem --tls-name far.example.net"),
            1,
            "no known authority",
        ),
        (format!("{secure} --transport tls --tls-ca far.pem"), 1, "--tls-name"),
        (
            format!("{secure} --transport tls --tls-ca calls.toml"),
            2,
            "calls.toml: cannot use it as certificates",
        ),
        (format!("{plain} --accounts calls.toml"), 2, "no column is named \"user\""),
        ("127.0.0.1:99999".to_owned(), 2, "is not a target"),
    ] {
        let arguments = format!("generate calls.toml --timeout 1 --junit out.xml --target {options}");
        let message = complaint(&mut bluelight(folder.path(), &arguments), status);
        assert!(message.lines().count() == 1 && message.contains(cause), "{options}: {message}");
        assert_eq!(junit(&folder.path().join("out.xml")), ["run error"]);
        fs::remove_file(folder.path().join("out.xml")).unwrap();
    }
    let arguments = format!(
        "generate calls.toml --count 3 --max-loss 0 --target {secure} --transport tls --tls-no-verify"
    );
    output(&mut bluelight(folder.path(), &arguments));
}

#[test]
fn calls_go_on_over_a_new_connection_when_the_target_restarts_and_ctrl_c_keeps_the_figures() {
    let (folder, address) =
        (folder_with("duration = 120\n[[traffic]]\nkind = 'call'\nrate = 50"), free_address());
    let answer = || {
        Daemon::ready(bluelight(folder.path(), &format!("generate --answer {address}")).stdout(Stdio::null()))
    };
    let has_calls = |far_end: &Daemon| {
        bluelight_testkit::eventually("a call", || {
            far_end
                .log()
                .lines()
                .any(|it| it.ends_with(" calls") && it.starts_with("answering") && !it.contains(" 0 "))
        });
    };
    let first = answer();
    let arguments =
        format!("generate calls.toml --target {address} --transport tcp --timeout 5 --json out.json");
    let mut callers = Daemon::spawn(bluelight(folder.path(), &arguments).stdout(Stdio::null()));
    has_calls(&first);
    drop(first);
    let second = answer();
    has_calls(&second);
    callers.signal(Signal::INT);
    assert_eq!(callers.wait().code(), Some(1));
    let report = read_json(&folder.path().join("out.json"));
    let ends = ["completed", "refused", "timed_out", "broken", "abandoned", "unfinished"];
    let ended: u64 = ends.map(|end| report["calls"]["normal"][end].as_u64().unwrap()).iter().sum();
    assert!(
        report["interrupted"] == true && report["dialling"]["connections_lost"].as_u64() > Some(0),
        "{report}"
    );
    assert_eq!(report["dialling"]["calls"], ended);
}

#[test]
fn a_search_finds_what_a_server_of_known_capacity_takes_and_an_interrupted_one_reports_its_trials() {
    use bluelight_bench::calls::{FarEnd, Sockets, Transport};

    let (folder, address) =
        (folder_with("duration = 1\n[[traffic]]\nkind = 'emergency'\nrate = 50"), free_address());
    // A hundred calls a second, of three requests each.
    let server = FarEnd::new(Sockets::listen(&[(Transport::Udp, address)], None).unwrap());
    let _server = server.costing(std::time::Duration::from_secs(1) / 300).start();
    let arguments =
        format!("generate calls.toml --target {address} --search --duration 2.5 --timeout 1 --json out.json");
    let mut search = Daemon::spawn(bluelight(folder.path(), &arguments).stdout(Stdio::null()));
    search.wait_for("trying 100 calls/s");
    search.signal(Signal::INT);
    assert_eq!(search.wait().code(), Some(1));
    let report = read_json(&folder.path().join("out.json"));
    let found = &report["search"]["no_emergency_loss"];
    assert!(
        report["interrupted"] == true && report["search"]["trials"][1]["calls"]["emergency"].is_object(),
        "{report}"
    );
    assert!(
        found["limited_by"] == "device" && (40.0..110.0).contains(&found["cps"].as_f64().unwrap()),
        "{found}"
    );
}

mod kernel {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;
    use std::process::Command;

    use bluelight_bench::lab::{CENTRE, ETH0, Lab, SERVER};
    use bluelight_testkit::{Daemon, is_root};
    use serde_json::json;

    use crate::program::{BINARY, CALLS, all_completed, bluelight, complaint, folder_with, json, on};

    #[test]
    fn it_needs_no_privilege() {
        if !is_root() {
            return;
        }
        use std::os::unix::process::CommandExt;
        let (folder, address) = (folder_with(CALLS), super::free_address().to_string());
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let copy = folder.path().join("bluelight");
        assert!(Command::new("cp").arg(BINARY).arg(&copy).status().unwrap().success());
        let mut command = Command::new(copy);
        command.args(["generate", "calls.toml", "--target", &address, "--answer", &address]);
        assert!(all_completed(&json(command.current_dir(&folder).uid(65_534).gid(65_534))) > 60);
    }

    /// The servers' kernel must find each caller by ARP or neighbour discovery, and fragments what it sends.
    #[test]
    fn with_an_interface_calls_come_from_many_addresses_that_the_target_can_find() {
        if !is_root() {
            return;
        }
        let (lab, folder) = (
            Lab::new().unwrap(),
            folder_with(&format!(
                "{CALLS}[addresses]\ncallers = '203.0.113.0/24'\ncallers_ipv6 = '2001:db8:7::/64'"
            )),
        );
        lab.bridge().unwrap();
        lab.servers.ip("route add 203.0.113.0/24 dev eth0 mtu 300").unwrap();
        lab.servers.ip("route add 2001:db8:7::/64 dev eth0").unwrap();
        let _far_end = lab.servers.far_end(SERVER, 5060).unwrap().start();
        for (target, prefix) in [("192.0.2.2", "203.0.113."), ("2001:db8::2", "2001:db8:7:")] {
            let arguments =
                format!("generate calls.toml --interface {ETH0} --target {target} --max-audio-loss 0");
            let report = json(&mut on(&lab.callers, folder.path(), &arguments));
            assert!(
                all_completed(&report) > 60 && report["path"].as_str().unwrap().contains("AF_XDP"),
                "{report}"
            );
            let neighbours = lab.servers.ip("neighbour show").unwrap();
            assert!(
                neighbours.lines().filter(|it| it.starts_with(prefix) && it.contains("lladdr")).count() > 50
            );
        }
        let message = complaint(
            &mut on(&lab.callers, folder.path(), "generate calls.toml -i eth0 --target 192.0.2.77"),
            1,
        );
        assert!(message.contains("no host on eth0 has the address 192.0.2.77"), "{message}");
    }

    #[test]
    fn in_the_lab_emergency_calls_complete_while_ordinary_ones_time_out() {
        if !is_root() {
            return;
        }
        let folder = folder_with(
            "duration = 2\nlimit = 100\n[[traffic]]\nkind = 'call'\nrate = 300\nipv6 = 0.5\n\
             [[traffic]]\nkind = 'emergency'\nrate = 10\ntalk = 0.3\nrtp = 1\nipv6 = 0.5\nsources = 20\nregistered = true",
        );
        let arguments =
            "generate calls.toml --lab --calls --timeout 3 --max-emergency-loss 0 --max-audio-loss 0";
        let report = json(&mut bluelight(folder.path(), arguments));
        assert!(
            report["real_numbers"] == true && report["calls"]["normal"]["timed_out"].as_u64() > Some(100),
            "{report}"
        );
    }

    #[test]
    fn the_relay_says_which_centre_a_test_call_would_reach_and_a_real_one_is_answered_there() {
        if !is_root() {
            return;
        }
        let (lab, folder) =
            (Lab::new().unwrap(), folder_with("duration = 0.5\n[[traffic]]\nkind = 'emergency'\nrate = 40"));
        let centre = lab.centres.far_end(CENTRE, 5070).unwrap().start();
        let control = "control --default-route sip:north@198.51.100.2:5070 --sip 198.51.100.1:5060 --http 127.0.0.1:8080 \
                       --state . --control control.sock";
        let _control = Daemon::ready(&mut on(&lab.appliance, folder.path(), control));
        for (option, answerer, reach_the_centre) in [("", "north", 0), ("--allow-real-numbers", "callee", 1)]
        {
            let arguments = format!("generate calls.toml --target 198.51.100.1 {option}");
            let report = json(&mut on(&lab.centres, folder.path(), &arguments));
            let calls = all_completed(&report);
            assert_eq!(
                report["calls"]["emergency"]["answered_by"],
                json!({ format!("sip:{answerer}@198.51.100.2:5070"): calls })
            );
            assert_eq!(centre.counts().calls, calls * reach_the_centre);
        }
    }
}
