//! One value of a Via field (RFC 3261 section 20.42).

use std::net::SocketAddr;

use crate::syntax::{parameter, parameters, split_at_first};
use crate::uri::{Host, host_and_port};

/// Who sent a request, by their own account.
#[derive(Clone, Copy, Debug)]
pub struct Via<'a> {
    /// The protocol and the sender's address, as written.
    pub sent: &'a str,
    parameters: &'a str,
}

impl<'a> Via<'a> {
    /// Reads one value.
    pub fn parse(text: &'a str) -> Self {
        let (sent, parameters) = split_at_first(text, b';');
        Self { sent: sent.trim_ascii(), parameters }
    }

    /// The branch; empty from a sender older than RFC 3261.
    pub fn branch(&self) -> &'a str {
        parameter(self.parameters, "branch").unwrap_or_default()
    }

    /// The host and port at which the sender says it listens.
    pub fn sent_by(&self) -> (Host<'a>, Option<u16>) {
        let after_version = self.sent.rsplit('/').next().unwrap_or_default().trim_start();
        host_and_port(after_version.split_once([' ', '\t']).map_or("", |(_, address)| address.trim_start()))
    }

    /// Whether responses must go to the port that the request came from: the sender asks for that
    /// (RFC 3581), or isn't where it believes it is, and so sits behind a NAT.
    pub fn wants_source_port(&self, source: SocketAddr) -> bool {
        parameter(self.parameters, "rport").is_some() || self.sent_by().0 != Host::Address(source.ip())
    }

    /// Where RFC 3261 section 18.2.2 and RFC 3581 send the response to a datagram from `source`.
    pub fn response_address(&self, source: SocketAddr) -> SocketAddr {
        let port = self.sent_by().1.unwrap_or(5060);
        match parameter(self.parameters, "maddr").map(|host| host_and_port(host).0) {
            Some(Host::Address(address)) if address.is_ipv4() == source.is_ipv4() => (address, port).into(),
            _ if parameter(self.parameters, "rport").is_some() => source,
            _ => (source.ip(), port).into(),
        }
    }

    /// The value with `received` and `rport` filled in, or `None` if it needs neither.
    pub fn stamped(&self, source: SocketAddr) -> Option<String> {
        self.wants_source_port(source).then(|| {
            let mut value = self.sent.to_owned();
            for (name, whole) in parameters(self.parameters) {
                if !name.eq_ignore_ascii_case("received") && !name.eq_ignore_ascii_case("rport") {
                    value.extend([";", whole]);
                }
            }
            format!("{value};received={};rport={}", source.ip(), source.port())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_behind_a_nat_is_stamped_with_its_real_address() {
        let source = "192.0.2.1:4000".parse().unwrap();
        assert_eq!(Via::parse("SIP / 2.0 / UDP 192.0.2.1 : 5070;branch=a").stamped(source), None);
        assert_eq!(
            Via::parse("SIP/2.0/UDP 10.0.0.1;rport;received=203.0.113.9;branch=a").stamped(source).unwrap(),
            "SIP/2.0/UDP 10.0.0.1;branch=a;received=192.0.2.1;rport=4000"
        );
    }
}
