//! Tests in a network namespace with no way out: real-world samples, wildcard listeners, and a full disk.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use bluelight_bench::lab::Namespace;
use bluelight_sip::{Message, Name};
use bluelight_testkit::{corpus, eventually, is_root};

use crate::control::{BINARY, Control, Folder, OPERATOR, SOS};
use crate::phone::{Phone, Wire, text};
use crate::sockets::Udp;

const CENTRE: &str = "sip:psap@127.0.0.1:5070";

/// What becomes of each sample, by the start of its name: the status that its sender gets, and for one that is
/// routed, the service and the source of its location. The first line that fits counts. Those with
/// 403 are ordinary calls, belong to no known dialog, or need `--country BR` or a trusted source.
const SAMPLES: &str = "
ims-ecscf-sos-ack                            dropped
ims-ecscf-sos-cancel                         481
ims-vowifi-sos-cancel                        481
ims-volte-huawei-br-194                      403
ims-vowifi                                   200 sos value
ims                                          200 sos none
nena-i3-tamu-BCF                             200 sos none
nena-i3-tamu-CHE_005                         200 from <sip:psap@127.0.0.1:5070>
nena-i3-tamu-CHFE_014_Variation_1            200 sos none
nena-i3-tamu-ESRP_002_EMERGENCY_SINGLE_pass-f16 200 sos none
nena-i3-tamu-ESRP_002_incorrect              200 sos none
nena-i3-tamu-ESRP_002_location_garbled_PIDF-LO_body_pass-f37 200 sos none
nena-i3-tamu-ESRP_008_variation1_pass-f6     200 sos none
nena-i3                                      200 sos value
rfc6442                                      403
rfc7852                                      200 sos none
rfc8147-info                                 403
rfc8147-invite                               200 sos.ecall.automatic none
rfc8148                                      200 sos.ecall.automatic value
rfc8787                                      403
rfc8876-message-cap-sos                      200 sos value
rfc8876-message-cap-to-aggregator            403
";

fn phone(namespace: &Namespace, user: &str, address: &str, relay: &str) -> Phone<Udp> {
    Udp::phone(user, namespace.udp(address.parse::<SocketAddr>().unwrap()).unwrap(), relay.parse().ok())
}

fn start(namespace: &Namespace, folder: &Folder, sip: &str) -> Control {
    let config = folder.configure(CENTRE, "").path("bluelight.toml");
    Control::start(namespace.command(BINARY).args(["control", "--sip", sip, "--config"]).arg(config))
}

/// Sends a sample from an address of its own, and says what became of it.
fn outcome(sample: &[u8], caller: &mut Phone<Udp>, centre: &mut Phone<Udp>) -> String {
    caller.wire.send(sample);
    let sample = Message::parse(sample.to_vec().into()).unwrap();
    // Any response to the sample itself comes before the one to this.
    caller.aim("sip:127.0.0.1").send("OPTIONS");
    let first = Message::parse(caller.wire.receive().unwrap().into()).unwrap();
    let is_test = sample.uri().contains("test");
    let is_routed = first.status().unwrap().code() == 100 || (first.is("OPTIONS") && sample.is("MESSAGE"));
    if !is_routed {
        return if first.is("OPTIONS") { "dropped".to_owned() } else { first.status().unwrap().to_string() };
    }
    let offered = (!is_test).then(|| centre.serve(sample.method(), 200));
    let answer = std::iter::from_fn(|| caller.next()).find(|response| !response.is("OPTIONS")).unwrap();
    let Some(offered) = offered else {
        return format!("{} from {}", answer.status().unwrap(), answer.get(Name::OwnCentre).unwrap());
    };
    assert_eq!(offered.body(), sample.body());
    for field in sample.fields().filter(|field| field.name == Name::Other) {
        assert!(
            offered.fields().any(|passed| passed.raw == field.raw),
            "{} is not in\n{}",
            field.spelling,
            text(&offered)
        );
    }
    let source = offered.get(Name::OwnLocation).unwrap().trim_end_matches(";default-route");
    format!("{} {} {source}", answer.status().unwrap(), offered.uri().trim_start_matches("urn:service:"))
}

#[test]
fn every_emergency_sample_has_its_stated_outcome() {
    let Some(samples) = corpus("emergency-sip").filter(|_| is_root()) else { return };
    let (namespace, folder) = (Namespace::new().unwrap(), Folder::new());
    let _control = start(&namespace, &folder, "127.0.0.1:5060");
    let mut centre = phone(&namespace, "psap", "127.0.0.1:5070", "");
    let mut files: Vec<_> = fs::read_dir(samples).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.retain(|path| path.extension().is_some_and(|extension| extension == "sip"));
    files.sort();
    let mut wrong = Vec::new();
    for (path, host) in files.iter().zip(1..) {
        let mut caller = phone(&namespace, "a", &format!("127.0.1.{host}:5062"), "127.0.0.1:5060");
        let (name, found) = (
            path.file_stem().unwrap().to_str().unwrap(),
            outcome(&fs::read(path).unwrap(), &mut caller, &mut centre),
        );
        let stated = SAMPLES
            .lines()
            .filter_map(|line| line.split_once(' '))
            .find(|(start, _)| name.starts_with(start));
        wrong.extend(
            (stated.map(|(_, outcome)| outcome.trim()) != Some(&found)).then(|| format!("{name} {found}")),
        );
    }
    assert!(files.len() >= 42 && wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn the_torture_messages_reach_no_centre_and_calls_go_on() {
    let Some(folders) = corpus("rfc4475").zip(corpus("rfc5118")).filter(|_| is_root()) else { return };
    let (namespace, folder) = (Namespace::new().unwrap(), Folder::new());
    let _control = start(&namespace, &folder, "127.0.0.1:5060");
    let torturer = phone(&namespace, "a", "127.0.1.1:5062", "127.0.0.1:5060");
    let (mut paths, mut sent) = (vec![folders.0, folders.1], 0);
    while let Some(path) = paths.pop() {
        match fs::read_dir(&path) {
            Ok(entries) => paths.extend(entries.map(|entry| entry.unwrap().path())),
            Err(_) => {
                sent +=
                    torturer.wire.socket.send_to(&fs::read(path).unwrap(), "127.0.0.1:5060").map_or(0, |_| 1)
            }
        }
    }
    assert!(sent >= 60);
    let mut caller = phone(&namespace, "alice", "127.0.1.2:5062", "127.0.0.1:5060");
    let mut centre = phone(&namespace, "psap", "127.0.0.1:5070", "");
    caller.dial(SOS, "");
    assert_eq!(centre.pick_up(&mut caller).call_id(), caller.call_id);
}

#[test]
fn a_listener_on_every_address_answers_from_the_one_that_was_called() {
    if !is_root() {
        return;
    }
    for (listener, own, called) in [
        ("0.0.0.0:5060", "127.0.0.1:0", "127.0.0.7:5060"),
        ("[::]:5060", "127.0.0.1:0", "127.0.0.7:5060"),
        ("[::]:5060", "[::1]:0", "[::1]:5060"),
    ] {
        let (namespace, folder) = (Namespace::new().unwrap(), Folder::new());
        let _control = start(&namespace, &folder, listener);
        let (mut caller, mut centre) =
            (phone(&namespace, "alice", own, called), phone(&namespace, "psap", "127.0.0.1:5070", ""));
        caller.dial(SOS, "");
        centre.pick_up(&mut caller);
        assert!(
            caller.route[0].starts_with(&format!("<sip:{called};"))
                && centre.route[0].starts_with("<sip:127.0.0.1:5060;")
        );
        centre.hang_up(&mut caller);
        assert_eq!(caller.wire.peer, called.parse().ok());
    }
}

#[test]
fn a_full_disk_raises_the_alarm_stops_no_call_and_loses_no_record() {
    if !is_root() {
        return;
    }
    let (folder, mut centre) = (Folder::new(), crate::sockets::centre("psap"));
    let (state, config) =
        (folder.path("state"), folder.configure(&centre.listed(), "").path("bluelight.toml"));
    // The small file system exists only in the process's own mount namespace.
    let script = "mkdir $1 && mount -t tmpfs -o size=2m none $1 && exec $0 control --sip 127.0.0.1:0 --http 127.0.0.1:0 --config $2";
    let control = Control::start(
        Command::new("unshare").args(["--mount", "sh", "-c", script, BINARY]).args([&state, &config]),
    );
    let filler = format!("/proc/{}/root{}/filler", control.daemon.id(), state.display());
    assert!(fs::write(&filler, vec![1; 4 << 20]).is_err());
    let mut caller = control.caller("alice");
    for _ in 0..20 {
        caller.dial(SOS, "");
        centre.pick_up(&mut caller);
        caller.hang_up(&mut centre);
    }
    control.wait_for_metric("bluelight_records_failing 1");
    fs::remove_file(filler).unwrap();
    control.wait_for_metric("bluelight_records_failing 0");
    eventually("every record", || {
        control.json("/api/v1/calls?outcome=answered", OPERATOR)["calls"].as_array().unwrap().len() == 20
    });
}
