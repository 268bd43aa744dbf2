//! Two fast paths, each in one of two equal-cost links between Linux routers.

use std::net::Ipv4Addr;

use bluelight_bench::lab::{ACCESS, CORE, End, Namespace, Veth};
use bluelight_testkit::{Daemon, eventually, has_program, is_root};

use crate::BLUELIGHT;
use crate::exposition::Exposition;
use crate::phones::{Answerer, Phone};

const SERVER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
const METRICS: &str = "127.0.0.1:9560";
/// Enough that the routers' random hash never puts them all on one link.
const CALLERS: u8 = 40;

fn appliance(callers: &Namespace, servers: &Namespace, link: u8) -> (Daemon, Namespace) {
    let (host, name) = (Namespace::new().unwrap(), format!("link{link}"));
    for (number, router, port) in [(1, callers, ACCESS), (2, servers, CORE)] {
        let near = End { namespace: &host, name: port, mac: [2, 0, 0, 1, link, number] };
        let far = End { namespace: router, name: &name, mac: [2, 0, 0, 2, link, number] };
        Veth::default().join(near, far).unwrap();
        router.ip(&format!("address add 192.0.2.{}/30 dev {name}", 4 * link + number)).unwrap();
    }
    let arguments = ["run", "--access", ACCESS, "--core", CORE, "--metrics", METRICS];
    (Daemon::ready(host.command(BLUELIGHT).args(arguments)), host)
}

#[test]
fn each_of_two_equal_cost_links_follows_its_own_calls() {
    if !is_root() || !has_program("curl") {
        return;
    }
    let (callers, servers) = (Namespace::new().unwrap(), Namespace::new().unwrap());
    let appliances = [0, 1].map(|link| appliance(&callers, &servers, link));
    callers.ip("route add local 198.18.0.0/15 dev lo").unwrap();
    callers.ip(&format!("route add {SERVER} nexthop via 192.0.2.2 nexthop via 192.0.2.6")).unwrap();
    servers.ip(&format!("address add {SERVER} dev lo")).unwrap();
    servers.ip("route add 198.18.0.0/15 nexthop via 192.0.2.1 nexthop via 192.0.2.5").unwrap();

    let _server = Answerer::on(servers.udp((SERVER, 5060)).unwrap());
    for number in 1..=CALLERS {
        let phone = Phone(callers.udp((Ipv4Addr::new(198, 18, 0, number), 5060)).unwrap());
        phone.hang_up(&phone.call((SERVER, 5060).into(), &format!("call-{number}")));
    }

    // A response is an emergency only to the appliance that saw its request. A call has five messages.
    let seen = |class| {
        let series = format!("bluelight_seen_messages_total{{class=\"{class}\"}}");
        appliances.each_ref().map(|(_, host)| Exposition::scrape(host, METRICS).value(&series))
    };
    let total = |class| seen(class).iter().sum::<f64>();
    eventually("every message to be counted", || {
        total("emergency") + total("normal") >= 5.0 * f64::from(CALLERS)
    });
    assert_eq!(seen("normal"), [0.0, 0.0]);
    assert!(!seen("emergency").contains(&0.0));
}
