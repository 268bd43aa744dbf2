//! What the tests of ports as hardware ask of the appliance.

use std::process::{Command, Output};

use bluelight_bench::lab::{ETH0, Namespace};
use bluelight_ebpf::Port;
use bluelight_testkit::wire::Ip;

use crate::appliance::{Appliance, at};

pub fn port(namespace: &Namespace, name: &str) -> Port {
    namespace.enter(|| Port::named(name)).unwrap().unwrap()
}

/// The exit status of a command, and all that it printed.
pub fn outcome(command: &mut Command) -> (i32, String) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    (status.code().unwrap(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

/// A datagram that is not SIP, in an IP packet of this length.
pub fn bulk(length: usize) -> Ip {
    Ip::udp(at("192.0.2.1:9"), at("192.0.2.2:9"), vec![7; length - 28])
}

impl Appliance {
    pub fn port(&self, name: &str) -> Port {
        port(&self.lab.appliance, name)
    }

    /// Lets the callers and the servers send and receive longer frames than the appliance's ports are set for.
    pub fn widen_the_ends(&self) {
        for end in [&self.lab.callers, &self.lab.servers] {
            end.ip(&format!("link set {ETH0} mtu 1600")).unwrap();
        }
    }

    pub fn doctor(&self) -> (i32, String) {
        outcome(&mut self.command("doctor --access access --core core"))
    }

    pub fn detach(&self) {
        let (status, text) = outcome(&mut self.command("detach --access access --core core"));
        assert_eq!(status, 0, "{text}");
    }
}
