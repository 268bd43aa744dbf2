//! The report tells what a known link did.

mod kernel {
    use std::fs;
    use std::sync::atomic::{AtomicBool, Ordering};
    use std::thread;
    use std::time::Duration;

    use bluelight_bench::lab::{ACCESS, CORE, ETH0, Lab, Veth};
    use bluelight_testkit::wire::{Ip, pcap};
    use bluelight_testkit::{Daemon, Signal, eventually, is_root, sip};
    use serde_json::Value;
    use tempfile::tempdir;

    use crate::program::{across, bluelight, complaint, json, junit, output, read_json, total};

    #[test]
    fn a_perfect_link_loses_nothing_through_either_socket() {
        if !is_root() {
            return;
        }
        let folder = tempdir().unwrap();
        output(&mut bluelight(folder.path(), "generate steady --count 500 --write calls.pcap"));
        // AF_XDP has no room for jumbo frames, so the second lab gets AF_PACKET unasked.
        for (mtu, driver) in [(1500, "af-xdp"), (9000, "af-packet")] {
            let lab = Lab::with(Veth { mtu, queues: 1 }).unwrap();
            lab.bridge().unwrap();
            let arguments = "replay calls.pcap --loop 3 --pps 5000 --timeout 30 --max-loss 0";
            let report = json(&mut across(&lab, folder.path(), arguments));
            assert_eq!((&report["driver"], &report["sending"]["frames"]), (&driver.into(), &1500.into()));
            assert_eq!((total(&report, "delivered"), total(&report, "marked")), (1500, 0));
            assert!(report["classes"]["emergency"]["offered"].as_u64().unwrap() > 0);
            // However busy the machine, no frame leaves early.
            assert!(report["sending"]["pps"].as_f64().unwrap() <= 5000.0);
        }
    }

    #[test]
    fn a_link_that_drops_every_tenth_frame_is_reported_so_and_fails_the_threshold() {
        if !is_root() {
            return;
        }
        let (lab, folder, done) = (Lab::new().unwrap(), tempdir().unwrap(), AtomicBool::new(false));
        lab.callers.sysctl(&format!("ipv6/conf/{ETH0}/disable_ipv6"), "1").unwrap();
        let (inlet, outlet) = (lab.appliance.tap(ACCESS).unwrap(), lab.appliance.tap(CORE).unwrap());
        let arguments = "generate steady --count 2000 --pps 5000 --timeout 3 --max-emergency-loss 0 --max-loss 10% --json out.json --junit out.xml";
        let ended = thread::scope(|scope| {
            scope.spawn(|| {
                let mut count = 0;
                while !done.load(Ordering::Relaxed) {
                    let Some(frame) = inlet.receive(Duration::from_millis(20)).unwrap() else { continue };
                    count += 1;
                    if count % 10 != 0 {
                        outlet.send(&frame).unwrap();
                    }
                }
            });
            let ended = across(&lab, folder.path(), arguments).output();
            done.store(true, Ordering::Relaxed);
            ended.unwrap()
        });
        let message = String::from_utf8_lossy(&ended.stderr);
        assert!(
            ended.status.code() == Some(1) && message.contains("--max-emergency-loss 0 is not met"),
            "{message}"
        );
        let report: Value =
            serde_json::from_slice(&fs::read(folder.path().join("out.json")).unwrap()).unwrap();
        assert_eq!(
            (total(&report, "offered"), total(&report, "lost"), total(&report, "reordered")),
            (2000, 200, 0)
        );
        assert_eq!(
            (&report["receiving"]["lost_by_device"], &report["thresholds"][1]["passed"]),
            (&200.into(), &true.into())
        );
        assert_eq!(
            junit(&folder.path().join("out.xml")),
            ["run passed", "max-emergency-loss failure", "max-loss passed"]
        );
    }

    #[test]
    fn the_testers_own_drops_and_limits_are_not_blamed_on_the_device() {
        if !is_root() {
            return;
        }
        let (lab, folder) = (Lab::new().unwrap(), tempdir().unwrap());
        lab.bridge().unwrap();
        let text =
            output(&mut across(&lab, folder.path(), "generate steady --count 5000 --pps 1e9 --timeout 30"));
        assert!(text.contains("could not reach the rate asked for"), "{text}");

        // The veth itself drops what its peer has no room for.
        lab.appliance.ip("link set access mtu 600").unwrap();
        let report =
            json(&mut across(&lab, folder.path(), "generate steady --count 200 --pps 5000 --timeout 1"));
        assert!(total(&report, "lost") > 0 && total(&report, "delivered") > 0);
        assert_eq!(report["sending"]["dropped"], total(&report, "lost"));
        assert_eq!(report["receiving"]["lost_by_device"], 0);
    }

    #[test]
    fn a_stalled_sender_shows_in_the_latency_and_ctrl_c_keeps_the_figures() {
        if !is_root() {
            return;
        }
        let (lab, folder) = (Lab::new().unwrap(), tempdir().unwrap());
        lab.bridge().unwrap();
        let tap = lab.servers.tap(ETH0).unwrap();
        let arrives = || {
            while tap.receive(Duration::ZERO).unwrap().is_some() {}
            assert!(tap.receive_if(Duration::from_secs(30), |frame| frame.len() > 400).unwrap().is_some());
        };
        let mut command =
            across(&lab, folder.path(), "generate steady --loop 0 --duration 120 --json out.json");
        let mut tester = Daemon::spawn(command.stdout(std::process::Stdio::null()));
        arrives();
        tester.signal(Signal::STOP);
        thread::sleep(Duration::from_millis(700));
        tester.signal(Signal::CONT);
        (0..3).for_each(|_| arrives());
        tester.signal(Signal::INT);
        assert_eq!(tester.wait().code(), Some(1));
        let report: Value =
            serde_json::from_slice(&fs::read(folder.path().join("out.json")).unwrap()).unwrap();
        assert_eq!(report["sending"]["interrupted"], true);
        assert!(report["classes"]["normal"]["latency_ms"]["max"].as_f64().unwrap() > 300.0, "{report}");
        // The stall may catch one batch after its time was taken, but not the hundreds of frames that were due in it.
        let p99 = |delays: &Value| delays["p99"].as_f64().unwrap();
        assert!(
            p99(&report["device_latency_ms"]["normal"]) < p99(&report["classes"]["normal"]["latency_ms"]),
            "{report}"
        );
    }

    #[test]
    fn an_interrupted_search_reports_its_trials() {
        if !is_root() {
            return;
        }
        let (lab, folder) = (Lab::new().unwrap(), tempdir().unwrap());
        // Nothing joins the two ports, so every trial fails.
        let arguments =
            "generate steady --search --pps 4000 --duration 3 --timeout 0.1 --json out.json --junit out.xml";
        let mut search =
            Daemon::spawn(across(&lab, folder.path(), arguments).stdout(std::process::Stdio::null()));
        eventually("a second trial", || {
            search.log().lines().any(|it| it.starts_with("trying") && !it.contains("4000 f"))
        });
        search.signal(Signal::INT);
        assert_eq!(search.wait().code(), Some(1));
        let report = read_json(&folder.path().join("out.json"));
        assert!(
            report["interrupted"] == true && total(&report["search"]["trials"][0], "lost") > 0,
            "{report}"
        );
        assert_eq!(junit(&folder.path().join("out.xml")), ["run error"]);
    }

    #[test]
    fn a_hurried_replay_holds_each_answer_until_its_request_has_crossed() {
        if !is_root() {
            return;
        }
        let (lab, folder) = (Lab::new().unwrap(), tempdir().unwrap());
        let (caller, server) = (([198, 18, 0, 1], 5060).into(), ([192, 0, 2, 2], 5060).into());
        let frames = [
            Ip::udp(caller, server, sip::emergency("one")),
            Ip::udp(server, caller, sip::response(200, "INVITE", "one")),
            Ip::udp(caller, server, sip::in_dialog("BYE", "another")),
        ];
        fs::write(folder.path().join("call.pcap"), pcap(&frames.map(|packet| packet.frame()))).unwrap();
        let (inlet, outlet) = (lab.appliance.tap(ACCESS).unwrap(), lab.appliance.tap(CORE).unwrap());
        let next = |patience| {
            inlet.receive_if(patience, |frame| frame.windows(7).any(|text| text == b"SIP/2.0")).unwrap()
        };
        for pace in ["--topspeed", "--pps 100000"] {
            let arguments = format!("replay call.pcap {pace} --timeout 30 --max-loss 0 --junit out.xml");
            let mut replay =
                Daemon::spawn(across(&lab, folder.path(), &arguments).stdout(std::process::Stdio::null()));
            let early = [(); 2].map(|()| next(Duration::from_secs(30)).unwrap());
            assert!(early[1].windows(7).any(|text| text == b"another"), "{pace}: the answer came first");
            early.iter().for_each(|frame| outlet.send(frame).unwrap());
            outlet.send(&next(Duration::from_secs(30)).unwrap()).unwrap();
            assert!(replay.wait().success());
            assert_eq!(junit(&folder.path().join("out.xml")), ["run passed", "max-loss passed"]);
        }
    }

    #[test]
    fn a_threshold_with_nothing_to_judge_is_not_met() {
        if !is_root() {
            return;
        }
        let (lab, folder) = (Lab::new().unwrap(), tempdir().unwrap());
        lab.bridge().unwrap();
        fs::write(folder.path().join("calm.toml"), "duration = 0.1\n[[traffic]]\nkind = 'call'\nrate = 100")
            .unwrap();
        let message =
            complaint(&mut across(&lab, folder.path(), "generate calm.toml --max-emergency-loss 0"), 1);
        assert!(message.contains("no frames to judge"), "{message}");
    }
}
