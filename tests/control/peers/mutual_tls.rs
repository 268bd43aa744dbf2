//! Kamailio as the border before the relay and as the centre's proxy after it, with mutual TLS on both hops.

use std::net::SocketAddr;
use std::time::Duration;

use bluelight_bench::lab::Namespace;
use bluelight_sip::Name;
use bluelight_testkit::{Daemon, Kamailio, eventually, has_program, is_root};

use crate::authority::{Authority, Issued};
use crate::control::{BINARY, Control, Folder};
use crate::phone::Phone;
use crate::sockets::Udp;

const RELAY: &str = "sip:127.0.0.1:5061;transport=tls";

const KEYS: &str = "sip_tls = '127.0.0.1:5061'\ntls_certificate = 'own.pem'\ntls_key = 'own.key'\ntls_ca = 'ca.pem'\n\
    tls_fallback = false\ntls_client_ca = 'ca.pem'\nsip_client_certificate = 'require'\n\
    trusted_names = 'border.example'\nidentifiers_need_tls = true";

struct Lab {
    namespace: Namespace,
    folder: Folder,
}

impl Lab {
    /// A phone whose proxy is at `host`.
    fn phone(&self, user: &str, address: &str, host: &str) -> Phone<Udp> {
        let socket = self.namespace.udp(address.parse::<SocketAddr>().unwrap()).unwrap();
        Udp::phone(user, socket, format!("{host}:5060").parse().ok())
    }

    /// Starts a proxy at `host` that sends new calls to `next`.
    fn kamailio(&self, host: &str, own: &Issued, next: &str) -> Kamailio {
        own.save(&self.folder, host);
        let (here, file) = (self.folder.path(""), format!("{host}.cfg"));
        let config =
            include_str!("mutual_tls.cfg").replace("HOST", host).replace("STEM", host).replace("NEXT", next);
        self.folder.write(&file, config.replace("FOLDER", here.to_str().unwrap()));
        let mut command = self.namespace.command("kamailio");
        command.args(["-DD", "-E", "-f"]).arg(self.folder.path(&file)).arg("-Y").arg(here);
        let (kamailio, mut probe) =
            (Kamailio(Daemon::spawn(&mut command)), self.phone("probe", "127.0.0.1:0", host));
        probe.wire.socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        eventually("Kamailio to answer", || {
            probe.aim(&format!("sip:{host}")).send("OPTIONS");
            probe.next().is_some()
        });
        kamailio
    }
}

#[test]
fn kamailio_completes_calls_through_the_relay_over_mutual_tls() {
    if !is_root() || !has_program("kamailio") {
        return;
    }
    let (lab, authority) =
        (Lab { namespace: Namespace::new().unwrap(), folder: Folder::new() }, Authority::new("Network"));
    authority.issue("esrp.example").save(lab.folder.write("ca.pem", authority.pem()), "own");
    let config = lab.folder.configure("sip:psap@127.0.0.3:5061;transport=tls", KEYS).path("bluelight.toml");
    let control = Control::start(lab.namespace.command(BINARY).args(["control", "--config"]).arg(config));
    let _proxies = [
        lab.kamailio("127.0.0.2", &authority.issue("border.example"), RELAY),
        lab.kamailio("127.0.0.3", &authority.issue("127.0.0.3"), "sip:127.0.0.13:5070"),
        lab.kamailio("127.0.0.4", &authority.issue("stranger.example"), RELAY),
        lab.kamailio("127.0.0.5", &authority.issue_until("border.example", 2020), RELAY),
    ];
    let mut psap = lab.phone("psap", "127.0.0.13:5070", "127.0.0.3");
    let mut caller = lab.phone("alice", "127.0.0.12:5070", "127.0.0.2");
    // Only a trusted source's word makes these calls emergencies, and no address is trusted.
    let (dialled, claim) = ("sip:desk@example.net", "Resource-Priority: esnet.2\r\n");
    for call in 0..10 {
        caller.dial(dialled, claim);
        let invite = psap.pick_up(&mut caller);
        assert_eq!(invite.get(Name::ResourcePriority), Some("esnet.2"));
        assert_eq!(invite.spelt(&["X-Verified"]), Some("1 esrp.example"));
        assert_eq!(invite.list(Name::CallInfo).count(), 2);
        let bye = if call % 2 == 0 { caller.hang_up(&mut psap) } else { psap.hang_up(&mut caller) };
        assert_eq!(bye.spelt(&["X-Verified"]), Some("1 esrp.example"));
    }
    let mut stranger = lab.phone("bob", "127.0.0.14:5070", "127.0.0.4");
    stranger.dial(dialled, claim);
    stranger.expect("403 INVITE");
    lab.phone("carol", "127.0.0.15:5070", "127.0.0.5").dial(dialled, claim);
    control.daemon.wait_for("certificate expired");
    eventually("ten whole calls", || {
        let records = lab.folder.records();
        records.len() == 10 && records.iter().all(|it| it["transport"] == "tls" && it["ended"].is_string())
    });
}
