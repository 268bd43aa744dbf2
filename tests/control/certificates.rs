//! Trust by certificate, on both kinds of listener and towards other servers.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};

use bluelight_sip::Name;
use bluelight_testkit::eventually;

use crate::authority::{Authority, Issued};
use crate::control::{Control, Folder, NOWHERE, OPERATOR, SOS, WEST};
use crate::phone::Phone;
use crate::sockets::{Stream, Udp, centre, http, state_of};
use crate::transports::{accept, listen};

const KEYS: &str = "sip_tls = '127.0.0.1:0'\nhttps = '127.0.0.1:0'\ntls_certificate = 'own.pem'\n\
    tls_key = 'own.key'\ntls_ca = 'ca.pem'\nservers_ca = 'ca.pem'\ntls_client_ca = 'ca.pem'\n\
    trusted_names = 'Border.Example'\n";

/// It is an emergency only if its sender is trusted.
const CLAIM: &str = "Priority: emergency\r\n";

struct Site {
    folder: Folder,
    authority: Authority,
    own: Issued,
}

impl Site {
    fn new() -> Self {
        let (folder, authority) = (Folder::new(), Authority::new("Emergency network"));
        let own = authority.issue("esrp.example");
        own.save(folder.write("ca.pem", authority.pem()), "own");
        Self { folder, authority, own }
    }

    fn start(&self, default_route: &str, keys: &str) -> Control {
        self.folder.configure(default_route, &format!("{KEYS}{keys}")).start()
    }

    fn phone(&self, control: &Control, own: Option<&Issued>) -> Phone<Stream> {
        let stream = self.authority.client(control.address("sip_tls"), own);
        let address = stream.sock.local_addr().unwrap();
        Phone::new("alice", Stream::new(stream, address, "TLS"))
    }

    /// Whether the relay takes the holder's word. It has no way to any centre, so a call that it takes fails.
    fn is_trusted(&self, control: &Control, own: Option<&Issued>) -> bool {
        let mut phone = self.phone(control, own);
        phone.dial("sip:desk@example.net", CLAIM);
        phone.next().unwrap().status().unwrap().code() != 403
    }

    /// Whether a listener responds at all.
    fn is_served(&self, control: &Control, listener: &str, own: Option<&Issued>) -> bool {
        let request = match listener {
            "https" => "GET /healthz HTTP/1.1\r\nHost: h\r\n\r\n",
            _ => "OPTIONS sip:h SIP/2.0\r\nContent-Length: 0\r\n\r\n",
        };
        let mut stream = self.authority.client(control.address(listener), own);
        stream.write_all(request.as_bytes()).and_then(|()| stream.read_exact(&mut [0])).is_ok()
    }

    /// A certificate of another authority that has the same name, and an expired one.
    fn bad(&self, name: &str) -> [Issued; 2] {
        [Authority::new("Emergency network").issue(name), self.authority.issue_until(name, 2020)]
    }

    fn check(&self, keys: &str) -> (bool, String) {
        let output = self.folder.configure(NOWHERE, keys).command("check").output().unwrap();
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }
}

#[test]
fn only_a_good_certificate_with_a_listed_name_is_trusted() {
    let site = Site::new();
    let control = site.start(NOWHERE, "");
    for (name, expected) in [
        ("BORDER.example", true),
        ("sip:border.example", true),
        ("sip:user@border.example", false),
        ("*.example", false),
        ("border.example.net", false),
    ] {
        assert_eq!(site.is_trusted(&control, Some(&site.authority.issue(name))), expected, "{name}");
    }
    let [wrong, expired] = site.bad("border.example");
    for own in [Some(&wrong), Some(&expired), None] {
        assert!(!site.is_trusted(&control, own));
    }
    control.wait_for_metric("bluelight_client_certificates_refused_total 2");
    let mut without_its_key = site.authority.issue("border.example");
    without_its_key.key = wrong.key;
    assert!(!site.is_served(&control, "sip_tls", Some(&without_its_key)));
}

#[test]
fn a_wrong_expired_or_missing_certificate_loses_no_emergency_call_when_only_asked_for() {
    let (site, mut psap) = (Site::new(), centre("psap"));
    let control = site.start(&psap.listed(), "");
    let [wrong, expired] = site.bad("border.example");
    let unreadable = site.authority.issue("border.example").in_version_1();
    for own in [Some(&wrong), Some(&expired), Some(&unreadable), None] {
        let mut caller = site.phone(&control, own);
        caller.dial(SOS, "Resource-Priority: esnet.4\r\n");
        assert_eq!(psap.pick_up(&mut caller).get(Name::ResourcePriority), Some("esnet.1"));
        psap.hang_up(&mut caller);
    }
}

#[test]
fn a_listener_that_requires_a_certificate_refuses_wrong_expired_and_missing_ones() {
    let site = Site::new();
    let ([wrong, expired], good) = (site.bad("border.example"), site.authority.issue("anyone.example"));
    for (key, strict, other) in [("sip", "sip_tls", "https"), ("https", "https", "sip_tls")] {
        let control = site.start(NOWHERE, &format!("{key}_client_certificate = 'require'"));
        assert!(site.is_served(&control, strict, Some(&good)) && site.is_served(&control, other, None));
        for own in [Some(&wrong), Some(&expired), None] {
            assert!(!site.is_served(&control, strict, own), "{strict}");
        }
        control.wait_for_metric("bluelight_client_certificates_refused_total 3");
    }
}

#[test]
fn a_name_stands_for_a_token_or_a_centre() {
    let (site, west, east) = (Site::new(), "sip:west@127.0.0.1:9", "sip:east@127.0.0.1:9");
    site.folder.districts(&[west, east]);
    let control = site.start(
        NOWHERE,
        &format!(
            "[[tokens]]\nname = 'audit'\ncertificate_names = 'audit.example'\n\
             [[centres]]\nuri = '{west}'\ncertificate_names = ['west.example']"
        ),
    );
    let status = |own, request: &str, token| {
        http(site.authority.client(control.address("https"), own), request, token, "{}").0
    };
    let [audit, centre, border] =
        ["audit", "west", "border"].map(|it| site.authority.issue(&format!("{it}.example")));
    let [wrong, expired] = site.bad("audit.example");
    assert_eq!(status(Some(&audit), "GET /api/v1/calls", ""), 200);
    assert_eq!(status(Some(&audit), "POST /api/v1/reload", ""), 403);
    assert_eq!(status(Some(&audit), "POST /api/v1/reload", OPERATOR), 204);
    assert_eq!(status(Some(&audit), "GET /api/v1/calls", "not-a-token"), 401);
    assert!(
        status(Some(&centre), &state_of(west), "") < 300 && status(Some(&centre), &state_of(east), "") > 400
    );
    for own in [Some(&wrong), Some(&expired), Some(&border), None] {
        assert_eq!(status(own, "GET /api/v1/calls", ""), 401);
    }
    let (mut browser, mut start) = (site.authority.client(control.address("https"), Some(&audit)), [0; 12]);
    browser
        .write_all(b"GET /api/v1/calls HTTP/1.1\r\nHost: h\r\nSec-Fetch-Site: cross-site\r\n\r\n")
        .unwrap();
    browser.read_exact(&mut start).unwrap();
    assert_eq!(&start, b"HTTP/1.1 401");
}

#[test]
fn a_centres_name_lets_it_subscribe_and_a_borders_makes_any_target_an_emergency() {
    // Anyone at a centre's address may subscribe, so this centre has an address to itself.
    let (site, mut psap) = (Site::new(), Udp::phone("psap", UdpSocket::bind("127.0.0.2:0").unwrap(), None));
    let keys = "borders = 'border.example'\n[[centres]]\nuri = 'sip:west@west.invalid'\ncertificate_names = 'west.example'";
    let control = site.start(&psap.listed(), keys);
    for (name, expected) in [("west.example", "200 SUBSCRIBE"), ("east.example", "403 SUBSCRIBE")] {
        let mut phone = site.phone(&control, Some(&site.authority.issue(name)));
        phone.aim("sip:esrp.example").request("SUBSCRIBE", "Event: emergency-QueueState\r\n", "", "");
        phone.expect(expected);
    }
    let mut border = site.phone(&control, Some(&site.authority.issue("border.example")));
    border.dial("urn:servic:so", "");
    assert_eq!(psap.pick_up(&mut border).uri(), SOS);
}

#[test]
fn a_peer_is_also_known_over_a_connection_that_the_relay_made() {
    let (site, (listener, address)) = (Site::new(), listen());
    let control = site.start(&format!("sips:psap@{address}"), "");
    let mut caller = control.caller("alice");
    caller.dial(SOS, "");
    let stream = site.authority.server(accept(&listener), &site.authority.issue("border.example"));
    assert_eq!(stream.conn.peer_certificates(), Some(&[site.own.der()][..]));
    let mut psap = Phone::new("psap", Stream::new(stream, address, "TLS"));
    psap.pick_up(&mut caller);
    psap.aim("urn:service:none").request("MESSAGE", CLAIM, "text/plain", "help");
    assert_eq!(psap.expect("MESSAGE").uri(), SOS);
}

#[test]
fn location_lost_and_logging_servers_are_shown_our_certificate_and_its_successor() {
    let (site, servers) = (Site::new(), [listen(), listen(), listen()]);
    let [held, lost, log] = servers.each_ref().map(|(_, address)| format!("https://{address}/"));
    let keys = format!(
        "held_server = '{held}'\nlost_server = '{lost}'\ndefault_location = '1,1'\n\
         [held]\ndeadline_ms = 30000\n[lost]\ndeadline_ms = 30000\n[log_events]\nurl = '{log}'"
    );
    let (control, theirs) = (site.start(NOWHERE, &keys), site.authority.issue("server.example"));
    let shown = |listener: &TcpListener, authority: &Authority| {
        authority.server(accept(listener), &theirs).conn.peer_certificates().map(|chain| chain[0].clone())
    };
    let call = || control.caller("alice").dial(SOS, &format!("Geolocation: <{held}a>\r\n"));
    call();
    for (listener, _) in &servers {
        assert_eq!(shown(listener, &site.authority), Some(site.own.der()));
    }
    let renewed = site.authority.issue("esrp.example");
    renewed.save(&site.folder, "own");
    assert_eq!(control.http("POST /api/v1/reload", OPERATOR, "").0, 204);
    call();
    assert_eq!(shown(&servers[0].0, &site.authority), Some(renewed.der()));
    // A server that names other authorities would end the handshake at ours.
    assert_eq!(shown(&servers[1].0, &Authority::new("Another network")), None);
    eventually("the log's retry", || shown(&servers[2].0, &site.authority) == Some(renewed.der()));
}

#[test]
fn certificates_reload_under_a_call_and_a_bad_file_changes_nothing() {
    let (site, mut psap) = (Site::new(), centre("psap"));
    let control = site.start(&psap.listed(), "");
    let border = site.authority.issue("border.example");
    let mut caller = site.phone(&control, Some(&border));
    caller.dial_from(SOS, WEST, "");
    psap.serve("INVITE", 200);
    caller.expect("200 INVITE");
    caller.send("ACK");
    psap.expect("ACK");
    let expiry = "bluelight_certificate_expiry_timestamp_seconds{key=\"tls_certificate\"}";
    control.wait_for_metric(&format!("{expiry} 7258118400"));

    let renewed = site.authority.issue_until("esrp.example", 2100);
    let shown = || {
        let mut stream = site.authority.client(control.address("sip_tls"), None);
        stream.conn.complete_io(&mut stream.sock).unwrap();
        stream.conn.peer_certificates().unwrap()[0].clone()
    };
    site.folder.write("own.pem", &renewed.pem);
    control.wait_for_metric("bluelight_reload_failing 1");
    assert_eq!(shown(), site.own.der());
    site.folder.write("ca.pem", Authority::new("Successor").pem());
    renewed.save(&site.folder, "own");
    control.wait_for_metric(&format!("{expiry} 4102444800"));
    assert_eq!(shown(), renewed.der());
    assert!(!site.is_trusted(&control, Some(&border)));
    psap.hang_up(&mut caller);
}

#[test]
fn check_warns_of_expiry_and_refuses_trust_that_cannot_work() {
    let site = Site::new();
    // As Notepad saves it.
    site.folder.write(
        "ca.pem",
        format!("\u{feff}{}", site.authority.pem().replace("\r\n", "\n").replace('\n', "\r\n")),
    );
    assert_eq!(site.check(KEYS), (true, "ok\n".to_owned()));
    let own = "tls_certificate = 'own.pem'\ntls_key = 'own.key'\n";
    for (keys, cause) in [
        ("tls_client_ca = 'absent.pem'", "absent.pem"),
        ("tls_client_ca = 'own.key'", "it holds none"),
        ("sip_client_certificate = 'require'", "tls_client_ca"),
        ("trusted_names = 'border.example'", "tls_client_ca"),
        (
            "tls_client_ca = 'ca.pem'\ntrusted_names = 'a.example'\nsip_client_certificate = 'ignore'",
            "to ask",
        ),
        ("trusted_names = '*.example'", "no wildcard"),
        ("borders = 'border.example'", "add it to trusted_names"),
        ("borders = '192.0.2.0/24'", "add it to trusted"),
        ("borders = '192.0.2.300'", "neither a network nor a name"),
        ("sip_location_servers = 'sip:a@lis.example'", "no user"),
        ("identifiers_need_tls = true\n[log_events]\nurl = 'http://127.0.0.1:9/'", "use https"),
    ] {
        let (is_ok, said) = site.check(&format!("{own}{keys}"));
        assert!(!is_ok && said.contains(cause), "{keys}: {said}");
    }
    site.authority.issue_until("esrp.example", 2020).save(&site.folder, "own");
    let (is_ok, said) = site.check(KEYS);
    assert!(is_ok && said.contains("own.pem: the certificate expired at 2020-01-01"), "{said}");
}
