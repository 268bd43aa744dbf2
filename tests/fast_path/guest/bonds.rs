//! A bond is no port, but Bluelight can sit in each of its cables.

use bluelight_bench::lab::{ACCESS, CORE, End, Namespace, Veth};
use bluelight_testkit::sip::emergency;
use bluelight_testkit::{Daemon, eventually};

use crate::appliance::{Appliance, BLUELIGHT};
use crate::hardware::outcome;

fn bond(host: &Namespace, options: &str, members: [&str; 2]) {
    host.ip(&format!("link add bond0 type bond {options}")).unwrap();
    for member in members {
        host.ip(&format!("link set {member} down")).unwrap();
        host.ip(&format!("link set {member} master bond0")).unwrap();
    }
    host.ip("link set bond0 up").unwrap();
}

#[test]
#[ignore = "it runs in the guest"]
fn a_bond_is_refused_as_a_port_of_a_wire_by_its_members_names() {
    let mut appliance = Appliance::idle(Veth::default(), "").unwrap();
    bond(&appliance.lab.appliance, "mode balance-xor", ["core", "mgmt"]);
    for (subcommand, expected_status) in [("run", 2), ("doctor", 1)] {
        let (status, text) =
            outcome(&mut appliance.command(&format!("{subcommand} --access access --core bond0")));
        assert!(status == expected_status && text.contains("bond0 is a bond of core, mgmt"), "{text}");
    }
    assert!(!appliance.lab.appliance.ip("link show").unwrap().contains("xdp"));

    // Alone, it protects the host.
    appliance.run_with("--access bond0 --one-port");
    appliance.servers.send(&crate::appliance::call(emergency("c")).frame()).unwrap();
    eventually("a mark", || appliance.metric(&["xdp_marked"]) == 1);
}

#[test]
#[ignore = "it runs in the guest"]
fn lacp_crosses_two_appliances_and_moves_the_calls_off_one_that_loses_a_link() {
    let [callers, servers] = [(); 2].map(|()| Namespace::new().unwrap());
    let appliances = [0, 1].map(|link: u8| {
        let (host, name) = (Namespace::new().unwrap(), format!("link{link}"));
        for (side, router, port) in [(1, &callers, ACCESS), (2, &servers, CORE)] {
            let near = End { namespace: &host, name: port, mac: [2, 0, 0, 1, link, side] };
            Veth::default()
                .join(near, End { namespace: router, name: &name, mac: [2, 0, 0, 2, link, side] })
                .unwrap();
        }
        let arguments = ["run", "--access", ACCESS, "--core", CORE, "--propagate-link"];
        (Daemon::ready(host.command(BLUELIGHT).args(arguments)), host)
    });
    // At LACP's slow rate only the carrier can tell the servers of a failure within a minute.
    for (router, address) in [(&callers, "192.0.2.1/24"), (&servers, "192.0.2.2/24")] {
        bond(router, "mode 802.3ad miimon 100 lacp_rate slow xmit_hash_policy layer2+3", ["link0", "link1"]);
        router.ip(&format!("address add {address} dev bond0")).unwrap();
    }
    callers.ip("route add local 198.18.0.0/15 dev lo").unwrap();
    servers.ip("route add 198.18.0.0/15 via 192.0.2.1").unwrap();
    let await_members = |count: usize| {
        let members = |router: &Namespace| {
            let state = router.ip("-details link show up master bond0").unwrap();
            let is_active = |member: &&str| {
                member.contains("mii_status UP") && member.matches("distributing").count() == 2
            };
            state.split("\n    bond_slave").skip(1).filter(is_active).count()
        };
        eventually("LACP to settle", || [&callers, &servers].map(members) == [count; 2]);
        std::thread::sleep(std::time::Duration::from_millis(500));
        callers.output("ping", "-c 1 -w 20 192.0.2.2").unwrap();
    };

    let server = servers.udp(([192, 0, 2, 2], 5060)).unwrap();
    server.set_read_timeout(Some(std::time::Duration::from_secs(5))).unwrap();
    let call_and_answer = |round: &str| {
        for number in 1..=20 {
            let caller = callers.udp(([198, 18, 0, number], 5060)).unwrap();
            caller.set_read_timeout(server.read_timeout().unwrap()).unwrap();
            caller.send_to(emergency(&format!("{round}-{number}")).as_bytes(), "192.0.2.2:5060").unwrap();
            let (_, from) = server.recv_from(&mut [0; 1500]).unwrap();
            server.send_to(b"\r\n", from).and_then(|_| caller.recv(&mut [0; 1500])).unwrap();
        }
    };

    await_members(2);
    let taps = ["link0", "link1"].map(|name| servers.tap(name).unwrap());
    call_and_answer("both");
    let marked = taps.map(|tap| {
        let is_marked = |frame: &[u8]| frame[12..16] == [8, 0, 0x45, 40 << 2];
        std::iter::from_fn(|| tap.receive_if(std::time::Duration::ZERO, is_marked).unwrap()).count()
    });
    assert!(marked.iter().sum::<usize>() == 20 && !marked.contains(&0), "{marked:?}");

    callers.ip("link set link0 down").unwrap();
    appliances[0].0.wait_for("core is held down");
    await_members(1);
    call_and_answer("one");
    callers.ip("link set link0 up").unwrap();
    await_members(2);
    call_and_answer("both again");
}
