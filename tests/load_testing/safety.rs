//! No emergency call leaves by a way that the user didn't choose.

use tempfile::tempdir;

use crate::program::{bluelight, complaint};

#[test]
fn no_interface_is_ever_picked() {
    let folder = tempdir().unwrap();
    for arguments in ["replay any.pcap", "generate steady"] {
        assert!(complaint(&mut bluelight(folder.path(), arguments), 2).contains("--interface"));
    }
}

mod kernel {
    use std::fs;
    use std::io::ErrorKind;
    use std::time::Duration;

    use bluelight_bench::lab::{ACCESS, ETH0, Lab, SERVER};
    use bluelight_testkit::is_root;
    use socket2::{Domain, SockAddr, Socket, Type};
    use tempfile::tempdir;

    use crate::program::{BINARY, CALLS, bluelight, complaint, folder_with, on, output};

    /// The lab's servers stand for a target beyond it: to the tester they are one more address.
    #[test]
    fn beyond_loopback_emergency_calls_go_to_the_test_urn_unless_real_numbers_are_allowed() {
        if !is_root() {
            return;
        }
        let fakes = "[[traffic]]\nkind = 'fake-emergency'\nrate = 20\ndial = ['tel:112']";
        let (lab, folder) = (Lab::new().unwrap(), folder_with(&format!("{CALLS}{fakes}")));
        lab.bridge().unwrap();
        let _far_end = lab.servers.far_end(SERVER, 5060).unwrap().start();
        let tap = lab.servers.tap(ETH0).unwrap();
        // What the tester said first, and how many messages of each of the two classes the classifier finds.
        let call = |options: &str, status| {
            let arguments = format!("generate calls.toml --log error --timeout 1 --target {options}");
            let said = complaint(&mut on(&lab.callers, folder.path(), &arguments), status);
            let frames: Vec<_> = std::iter::from_fn(|| tap.receive(Duration::ZERO).unwrap()).collect();
            fs::write(folder.path().join("seen.pcap"), bluelight_testkit::wire::pcap(&frames)).unwrap();
            let seen = crate::program::classify(&folder.path().join("seen.pcap"));
            let count = |class: &str| seen.iter().filter(|message| message["class"] == class).count();
            (said.lines().next().unwrap().to_owned(), count("emergency"), count("test"))
        };
        for (options, status) in [
            ("192.0.2.2", 0),
            ("[2001:db8::2]:5060", 0),
            ("192.0.2.2 --interface eth0", 0),
            // These frames do leave, whatever their address says.
            ("127.0.0.1 --interface eth0 --destination-mac 02:00:00:00:00:02", 1),
        ] {
            let (said, real, test) = call(options, status);
            assert!(
                said.contains("go to the test URN") && real == 0 && test > 20,
                "{options}: {said} {real} {test}"
            );
        }
        let (said, real, test) = call("192.0.2.2 --callee 119", 2);
        assert!(said.contains("is an emergency number") && real + test == 0, "{said}");
        let (said, real, test) = call("192.0.2.2 --allow-real-numbers", 0);
        assert!(said.contains("dial real emergency numbers") && real > 20 && test == 0, "{said}");
        assert!(call("127.0.0.1 --answer 127.0.0.1:5060", 0).0.contains("since the target is on loopback"));
    }

    /// These default routes lead only to the lab's own appliance, which forwards nothing.
    #[test]
    fn an_interface_with_any_kind_of_default_route_is_refused() {
        if !is_root() {
            return;
        }
        let lab = Lab::new().unwrap();
        let tap = lab.appliance.tap(ACCESS).unwrap();
        let send = |interface: &str| {
            let mut command = lab.callers.command(BINARY);
            command.args(["generate", "steady", "--count", "1", "--interface", interface]);
            command
        };
        for route in [
            "default via 192.0.2.2",
            "default via 2001:db8::2",
            "default via 192.0.2.2 table 7",
            "128.0.0.0/1 dev eth0",
            "default nexthop via 192.0.2.2 nexthop via 192.0.2.3",
        ] {
            lab.callers.ip(&format!("route add {route}")).unwrap();
            assert!(complaint(&mut send(ETH0), 2).contains("eth0 carries a default route"), "{route}");
            lab.callers.ip(&format!("route delete {route}")).unwrap();
        }
        for change in [
            "link add up0 type bridge",
            "link set eth0 master up0",
            "link set up0 up",
            "route add default dev up0",
        ] {
            lab.callers.ip(change).unwrap();
        }
        assert!(complaint(&mut send(ETH0), 2).contains("through up0"));
        assert!(complaint(&mut send("eth9"), 1).contains("no interface \"eth9\""));

        let is_sip = |frame: &[u8]| frame.windows(7).any(|text| text == b"SIP/2.0");
        assert_eq!(tap.receive_if(Duration::ZERO, is_sip).unwrap(), None);
        output(send(ETH0).arg("--allow-default-route"));
        assert!(tap.receive_if(Duration::from_secs(30), is_sip).unwrap().is_some());
    }

    #[test]
    fn the_lab_never_hands_calls_to_the_control_process_of_a_configuration() {
        if !is_root() {
            return;
        }
        let folder = tempdir().unwrap();
        let control = Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
        control.bind(&SockAddr::unix(folder.path().join("control.sock")).unwrap()).unwrap();
        control.listen(8).and_then(|()| control.set_nonblocking(true)).unwrap();
        fs::write(folder.path().join("live.toml"), "control = 'control.sock'").unwrap();
        let arguments = "generate steady --lab --config live.toml --duration 0.5 --max-emergency-loss 0";
        output(&mut bluelight(folder.path(), arguments));
        assert_eq!(control.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    }
}
