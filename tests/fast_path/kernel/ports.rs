//! Ports as operators have them: one alone, badly set up, or used without privilege.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use bluelight_bench::lab::{CALLER, Veth};
use bluelight_testkit::sip::{emergency, ordinary};

use crate::appliance::{Appliance, BLUELIGHT, call, paced};

#[test]
fn with_one_port_the_host_gets_marked_and_policed_sip() {
    let Some(mut appliance) = Appliance::idle(Veth::default(), "limit = 200") else { return };
    appliance.lab.appliance.ip("address add 192.0.2.2/24 dev access").unwrap();
    appliance.run_with("--access access --one-port");
    appliance.lab.callers.output("ping", "-c 1 -w 20 192.0.2.2").unwrap();
    let (server, caller) = (
        appliance.lab.appliance.udp(([192, 0, 2, 2], 5060)).unwrap(),
        appliance.lab.callers.udp((CALLER.v4, 5060)).unwrap(),
    );
    let time = paced(4000, 6000, |n| {
        caller
            .send_to(
                if n % 100 == 0 { emergency } else { ordinary }(&n.to_string()).as_bytes(),
                "192.0.2.2:5060",
            )
            .unwrap();
    });

    server.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    let mut buffer = [0; 1500];
    let received: Vec<bool> =
        std::iter::from_fn(|| server.recv(&mut buffer).ok().map(|_| buffer.starts_with(b"INVITE urn")))
            .collect();
    assert_eq!(received.iter().filter(|&&is_emergency| is_emergency).count(), 60);
    assert!(
        (0.8..1.2).contains(&(received.len() as f64 / (200.0 * time.as_secs_f64()))),
        "{}",
        received.len()
    );
    assert_eq!(appliance.metric(&["xdp_marked"]), 60);
}

#[test]
fn doctor_prints_commands_that_mend_its_findings() {
    let Some(appliance) = Appliance::idle(Veth::default(), "access = 'access'\ncore = 'core'") else {
        return;
    };
    let lab = &appliance.lab;
    lab.appliance.ip("link set core mtu 1400 down").unwrap();
    lab.appliance.output("ethtool", "-K access rxvlan on").unwrap();
    let report = || String::from_utf8(appliance.command("doctor").output().unwrap().stdout).unwrap();

    let before = report();
    for expected in
        ["the XDP program loads", "driver veth", "strips VLAN tags", "MTU of 1400", "it is down", "queue"]
    {
        assert!(before.contains(expected), "{before}");
    }
    for (program, arguments) in
        before.lines().filter_map(|line| line.trim().strip_prefix("$ ")?.split_once(' '))
    {
        lab.appliance.output(program, arguments).unwrap();
    }
    let after = report();
    assert!(after.lines().all(|line| line.starts_with("ok")), "{after}");
}

#[test]
fn a_veth_whose_peer_would_lose_native_frames_gets_generic_xdp() {
    let Some(mut appliance) = Appliance::idle(Veth::default(), "") else { return };
    appliance.lab.servers.output("ethtool", "-K eth0 gro off").unwrap();
    // Before Linux 6.3 the kernel doesn't say.
    if appliance
        .lab
        .appliance
        .enter(|| bluelight_ebpf::Port::named("core"))
        .unwrap()
        .unwrap()
        .xdp_support
        .is_some()
    {
        appliance.run();
        assert!(appliance.daemon().log().contains("core, generic XDP"));
        appliance.lab.callers.output("ping", "-c 1 -w 20 192.0.2.2").unwrap();
        assert_eq!(appliance.mark_of(&call(emergency("c"))), 40);
    }
}

#[test]
fn a_mode_that_the_driver_lacks_is_named() {
    let Some(appliance) = Appliance::idle(Veth::default(), "copy_mode = 'zero-copy'") else { return };
    let output = appliance.command("run --access access --core core").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("cannot bind queue 0 of access in zero-copy mode")
    );
}

#[test]
fn without_privilege_it_says_what_it_needs_and_touches_nothing() {
    let Some(appliance) = Appliance::idle(Veth::default(), "") else { return };
    // The build folder may be closed to other users.
    let binary = appliance.folder.path().join("bluelight");
    fs::hard_link(BLUELIGHT, &binary).or_else(|_| fs::copy(BLUELIGHT, &binary).map(drop)).unwrap();
    fs::set_permissions(appliance.folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
    for subcommand in ["run", "doctor"] {
        let mut command = appliance.lab.appliance.command("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(&binary);
        let output = command.args([subcommand, "--access", "access", "--core", "core"]).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            output.status.code() == Some(1) && text.contains("CAP_BPF") && text.contains("sudo"),
            "{text}"
        );
    }
    assert!(!appliance.lab.appliance.ip("link show").unwrap().contains("xdp"));
}

#[test]
fn an_idle_worker_sleeps_unless_told_to_poll() {
    for (polling, sleeps) in [("auto", true), ("sleep", true), ("busy", false)] {
        let Some(appliance) = Appliance::start(&format!("polling = '{polling}'")) else { return };
        assert_eq!(appliance.mark_of(&call(emergency("c"))), 40);
        let tasks = fs::read_dir(format!("/proc/{}/task", appliance.daemon().id()))
            .unwrap()
            .map(|task| task.unwrap().path());
        let worker = tasks
            .into_iter()
            .find(|task| fs::read_to_string(task.join("comm")).unwrap() == "worker-0\n")
            .unwrap();
        let status = |field: &str| {
            let status = fs::read_to_string(worker.join("status")).unwrap();
            status.lines().find_map(|line| line.strip_prefix(field)).unwrap().trim().to_owned()
        };
        assert!(status("Cpus_allowed_list:").parse::<usize>().is_ok(), "it is pinned to one processor");
        let asleep = (0..100).filter(|_| {
            std::thread::sleep(Duration::from_millis(2));
            status("State:").starts_with('S')
        });
        assert_eq!(asleep.count() > 50, sleeps, "{polling}");
    }
}
