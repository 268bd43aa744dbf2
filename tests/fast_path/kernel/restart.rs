//! A restart keeps the attached program, and with it the marks of media in progress.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::PathBuf;
use std::process::Command;

use bluelight_bench::lab::Veth;
use bluelight_testkit::sip::{emergency, in_dialog, request, response, with_media};
use bluelight_testkit::wire::Ip;
use bluelight_testkit::{Daemon, Signal};

use crate::appliance::{Appliance, BLUELIGHT, answer, at, call};
use crate::hardware::outcome;

const NOBODY: u32 = 65_534;

fn rtp() -> Ip {
    Ip::udp(at("192.0.2.1:4000"), at("192.0.2.2:6000"), [0x80; 172])
}

fn place_a_call(appliance: &Appliance) {
    appliance.mark_of(&call(with_media(&emergency("c"), at("192.0.2.1:0").ip(), 4000)));
    appliance.pass_back(&answer(response(200, "INVITE", "c")).frame());
    assert_eq!(appliance.mark_of(&rtp()), 46);
}

fn programs(appliance: &Appliance) -> [u32; 2] {
    ["access", "core"].map(|name| appliance.port(name).program.unwrap().1)
}

/// The user, the capabilities and the folders that the package's unit gives `run`.
struct Service {
    binary: PathBuf,
    state: PathBuf,
}

impl Service {
    fn new(appliance: &Appliance) -> Self {
        let folder = appliance.folder.path();
        let (binary, state) = (folder.join("bluelight"), folder.join("state"));
        // The build folder may be closed to other users.
        fs::hard_link(BLUELIGHT, &binary).or_else(|_| fs::copy(BLUELIGHT, &binary).map(drop)).unwrap();
        fs::set_permissions(folder, Permissions::from_mode(0o755)).unwrap();
        fs::create_dir_all(state.join("bpf")).and_then(|()| chown(&state, Some(NOBODY), None)).unwrap();
        Self { binary, state }
    }

    fn mount_pins(&self) {
        let pins = self.state.join("bpf");
        assert_eq!(
            outcome(Command::new("mount").args(["-t", "bpf", "-o", "mode=700", "bpf"]).arg(&pins)).0,
            0
        );
        chown(pins, Some(NOBODY), None).unwrap();
    }

    fn start(&self, appliance: &Appliance, ports: &str) -> Daemon {
        let unit = include_str!("../../../images/package/bluelight-run.service");
        let capabilities = unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
        assert!(!capabilities.contains("SYS_ADMIN"));
        let list = capabilities.to_lowercase().replace("cap_", "+").replace(' ', ",");
        let mut command = appliance.lab.appliance.command("setpriv");
        command.args([
            format!("--reuid={NOBODY}"),
            format!("--inh-caps={list}"),
            format!("--ambient-caps={list}"),
        ]);
        command.arg(&self.binary).arg("run").args(ports.split(' ')).arg("--state").arg(&self.state);
        Daemon::ready(&mut command)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        outcome(Command::new("umount").arg("-l").arg(self.state.join("bpf")));
    }
}

#[test]
fn with_the_packages_capabilities_a_restart_keeps_the_program_and_the_media() {
    let Some(appliance) = Appliance::idle(Veth::default(), "") else { return };
    let (service, ports) = (Service::new(&appliance), "--access access --core core");
    service.mount_pins();
    let mut daemon = service.start(&appliance, ports);
    assert!(!daemon.log().contains("WARN"));
    place_a_call(&appliance);
    let first = programs(&appliance);
    for signal in [Some(Signal::TERM), Some(Signal::KILL), None] {
        if let Some(signal) = signal {
            daemon.signal(signal);
            daemon.wait();
        }
        std::mem::replace(&mut daemon, service.start(&appliance, ports)).wait();
        assert_eq!(programs(&appliance), first);
        assert_eq!(appliance.mark_of(&rtp()), 46);
    }

    // With the ports exchanged it takes a new program, which inherits the marks. The old one's pins go.
    let daemon = service.start(&appliance, "--access core --core access");
    assert!(daemon.log().contains("(taken over)") && programs(&appliance) != first);
    assert_eq!(appliance.mark_of(&rtp()), 46);
    let is_pinned = |program: u32| service.state.join(format!("bpf/{program}")).exists();
    assert!(is_pinned(programs(&appliance)[0]) && !is_pinned(first[0]));
}

#[test]
fn with_nowhere_to_pin_it_says_what_a_restart_will_cost_and_still_takes_over() {
    let Some(appliance) = Appliance::idle(Veth::default(), "") else { return };
    let service = Service::new(&appliance);
    let mut first = service.start(&appliance, "--access access --core core");
    assert!(first.log().contains("a restart will replace the program"));
    let _second = service.start(&appliance, "--access access --core core");
    assert!(first.wait().success());
    assert_eq!(appliance.mark_of(&call(emergency("c"))), 40);
}

#[test]
fn a_kept_program_takes_the_new_settings_and_counts_from_zero() {
    let Some(mut appliance) = Appliance::start("country = 'JP'") else { return };
    place_a_call(&appliance);
    let first = programs(&appliance);
    appliance.configure("country = 'GB'\n[dscp]\nmedia = 'AF41'");
    assert!(appliance.run().unwrap().wait().success());
    assert_eq!((programs(&appliance), appliance.metric(&["xdp_marked"])), (first, 0));
    assert_eq!(appliance.mark_of(&rtp()), 34);
    assert_eq!(appliance.mark_of(&call(emergency("d"))), 40);
    appliance.settle();

    appliance.daemon = None;
    let marks = ["tel:999", "tel:119"].map(|uri| appliance.mark_of(&call(request("INVITE", uri, uri))));
    assert_eq!(marks, [40, 0]);
}

#[test]
fn with_one_port_the_earlier_process_leaves_too() {
    let Some(mut appliance) = Appliance::idle(Veth::default(), "") else { return };
    appliance.run_with("--access access --one-port");
    let mut earlier = appliance.run_with("--access access --one-port").unwrap();
    assert!(earlier.wait().success() && appliance.daemon().log().contains("program kept"));
}

#[test]
#[ignore = "`make test-upgrade` builds the earlier version"]
fn an_upgrade_takes_over_in_place_and_detach_undoes_what_either_version_did() {
    let Some(mut appliance) = Appliance::idle(Veth::default(), "state = 'state'") else { return };
    let links = |appliance: &Appliance| appliance.lab.appliance.ip("link show").unwrap();
    let flaps = |it: &Appliance| {
        let ports = ["access", "core"].map(|name| it.port(name));
        it.lab.appliance.enter(|| ports.each_ref().map(|port| port.link_changes().unwrap())).unwrap()
    };
    let before = links(&appliance);
    let mut command = appliance.lab.bluelight_run(std::env::var_os("BLUELIGHT_EARLIER").unwrap());
    let mut earlier = Daemon::ready(command.arg("--state").arg(appliance.folder.path().join("state")));
    place_a_call(&appliance);
    let (first, flaps_before) = (programs(&appliance), flaps(&appliance));

    appliance.run();
    assert!(earlier.wait().success() && programs(&appliance) != first);
    assert_eq!(flaps(&appliance), flaps_before);
    assert_eq!(appliance.mark_of(&rtp()), 46);
    assert_eq!(appliance.mark_of(&call(in_dialog("BYE", "c"))), 40);
    appliance.detach();
    assert_eq!(links(&appliance), before);
}
