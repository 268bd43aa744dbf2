//! `--lab`: the tester against the live appliance.

mod kernel {
    use std::fs::File;
    use std::path::PathBuf;
    use std::time::Duration;

    use bluelight_bench::lab::{ETH0, Lab, NOBODY};
    use bluelight_bench::link::Mac;
    use bluelight_bench::traffic::{Category, Framing, Recorder, Rewrite, Variation};
    use bluelight_classifier::Rules;
    use bluelight_classifier::wire::{Content, Dscp, LinkType, Packet};
    use bluelight_testkit::{Daemon, is_root};
    use tempfile::tempdir;

    use crate::program::{BINARY, bluelight, classify, json, public_captures, total};

    #[test]
    fn under_overload_emergencies_all_arrive_marked_and_ordinary_calls_are_shed() {
        if !is_root() {
            return;
        }
        let folder = tempdir().unwrap();
        let arguments = "generate steady --lab --limit 100 --duration 2 --max-emergency-loss 0";
        let classes = &json(&mut bluelight(folder.path(), arguments))["classes"];
        assert_eq!(classes["emergency"]["dscp"]["40"], classes["emergency"]["offered"]);
        assert!(classes["emergency-media"]["dscp"]["46"].as_u64().unwrap() > 0);
        assert!(classes["normal"]["lost"].as_u64() > classes["normal"]["delivered"].as_u64());
        assert_eq!((&classes["normal"]["marked"], &classes["other"]["lost"]), (&0.into(), &0.into()));
    }

    #[test]
    fn the_public_captures_all_cross_the_appliance() {
        let Some(captures) = public_captures().filter(|_| is_root()) else { return };
        let folder = tempdir().unwrap();
        let report = json(bluelight(folder.path(), "replay --lab --pps 4000 --timeout 30").args(captures));
        let classes = &report["classes"];
        assert_eq!((total(&report, "lost"), &report["sending"]["skipped"]), (0, &0.into()));
        assert!(classes["emergency"]["dscp"]["40"].as_u64().unwrap() > 250, "{classes}");
    }

    #[test]
    fn at_top_speed_every_frame_of_the_public_captures_emergencies_is_marked() {
        let Some(captures) = public_captures().filter(|_| is_root()) else { return };
        let folder = tempdir().unwrap();
        let has_emergency =
            |capture: &&PathBuf| classify(capture).iter().any(|message| message["class"] == "emergency");
        let captures = captures.iter().filter(has_emergency);
        let report = json(bluelight(folder.path(), "replay --lab --topspeed --timeout 30").args(captures));
        let emergency = &report["classes"]["emergency"];
        assert!(
            emergency["offered"].as_u64() > Some(250) && emergency["dscp"]["40"] == emergency["offered"],
            "{emergency}"
        );
    }

    /// One frame at a time: with minutes pressed into microseconds, a message could overtake the one that
    /// gives its call a class.
    #[test]
    fn the_public_captures_get_the_classes_that_classify_gives() {
        let Some(captures) = public_captures().filter(|_| is_root()) else { return };
        let (dscp, destination_mac) = (Dscp::try_from(0).ok(), Some(Mac(NOBODY)));
        let rewrite = Rewrite { into_lab: true, dscp, destination_mac, ..Rewrite::default() };
        let mut recorder = Recorder::new(Framing::default(), rewrite);
        captures.iter().for_each(|file| drop(recorder.add(File::open(file).unwrap()).unwrap()));
        let ports = recorder.classify(Rules::default());
        let recording = recorder.finish(Variation::None).unwrap();

        let lab = Lab::new().unwrap();
        let ports = ports.iter().map(|port| format!("--sip-ports={port}"));
        let _appliance = Daemon::ready(lab.bluelight_run(BINARY).args(ports));
        let (near, far) = (lab.callers.tap(ETH0).unwrap(), lab.servers.tap(ETH0).unwrap());
        for (number, frame) in recording.frames().iter().enumerate() {
            let Some(packet) = Packet::parse(LinkType::Ethernet, &frame.bytes) else { continue };
            near.send(&frame.bytes).unwrap();
            // A fragment waits for the rest of its datagram.
            if frame.category == Category::Other || matches!(packet.content, Content::Fragment(_)) {
                continue;
            }
            let payload = &frame.bytes[packet.layers().last().unwrap().payload as usize..];
            let arrived =
                far.receive_if(Duration::from_secs(30), |it| it.ends_with(payload)).unwrap().unwrap();
            let dscp = Dscp::of(&arrived[packet.layers()[0].header as usize..]).unwrap();
            assert_eq!(dscp == Dscp::CS5, frame.category == Category::Emergency, "frame {number}");
        }
    }

    #[test]
    fn a_search_tells_the_rate_that_is_safe_for_emergencies_from_the_rate_that_is_safe_for_all() {
        if !is_root() {
            return;
        }
        let folder = tempdir().unwrap();
        let arguments =
            "generate earthquake --lab --limit 300 --search --pps 2000 --duration 0.3 --timeout 0.7";
        let search = &json(&mut bluelight(folder.path(), arguments))["search"];
        let [for_emergencies, for_all] =
            ["no_emergency_loss", "no_loss"].map(|name| search[name]["pps"].as_f64());
        assert!(for_all.is_some() && for_emergencies >= for_all, "{search}");
        assert!(search["trials"].as_array().unwrap().len() > 1);
    }
}
