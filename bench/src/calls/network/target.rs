//! The server that calls go to.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, ensure};
use bluelight_sip::flow::Transport;
use bluelight_sip::{Host, Uri};

/// Whether `text` can stand after the `@` of a URI: a host, and perhaps a port.
pub fn is_domain(text: &str) -> bool {
    (1..=255).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte))
}

/// A server's address, and what the user called it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Target {
    /// Its name, or its address as a URI has it.
    pub host: String,
    /// A name is looked up once, so that no later answer can move the calls elsewhere.
    pub address: SocketAddr,
    /// What carries the calls.
    pub transport: Transport,
}

impl Target {
    /// Reads an address or a name, with a port or else the transport's usual one.
    pub fn resolve(text: &str, transport: Transport) -> anyhow::Result<Self> {
        let wrong =
            || format!("{text:?} is not a target: write one such as 192.0.2.2:5060 or [2001:db8::2]:5060");
        let written = text.trim().strip_prefix("sip:").unwrap_or(text.trim());
        let uri = if written.parse::<std::net::Ipv6Addr>().is_ok() {
            format!("sip:[{written}]")
        } else {
            format!("sip:{written}")
        };
        let has_port = uri[4..].rsplit(']').next().is_some_and(|rest| rest.contains(':'));
        let uri = Uri::parse(&uri)
            .filter(|uri| is_domain(written) && uri.port.is_some() == has_port)
            .with_context(wrong)?;
        let port = uri.port.unwrap_or(transport.default_port());
        let (host, address) = match uri.host {
            Host::Address(IpAddr::V6(address)) => (format!("[{address}]"), address.into()),
            Host::Address(address) => (address.to_string(), address),
            Host::Name(name) => {
                ensure!(name.contains(char::is_alphabetic), wrong());
                let unknown = || format!("cannot find the address of the target {name}");
                let found =
                    (name, port).to_socket_addrs().with_context(unknown)?.map(|it| it.ip().to_canonical());
                // Most servers that have a name in both versions listen on IPv4.
                (name.to_owned(), found.min_by_key(IpAddr::is_ipv6).with_context(unknown)?)
            }
        };
        let is_broadcast = matches!(address, IpAddr::V4(address) if address.is_broadcast());
        ensure!(
            !address.is_unspecified() && !address.is_multicast() && !is_broadcast,
            "the target {address} is no single host: give the server's own address"
        );
        Ok(Self { host, address: (address, port).into(), transport })
    }

    /// The domain for URIs, when the user gives none: the target itself.
    pub fn domain(&self) -> String {
        match self.address.port() {
            port if port == self.transport.default_port() => self.host.clone(),
            port => format!("{}:{port}", self.host),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{} over {}", self.host, self.address.port(), self.transport.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_are_read_and_others_refused() {
        let read = |text| {
            Target::resolve(text, Transport::Tls).map(|target| (target.address.to_string(), target.domain()))
        };
        for (text, address, domain) in [
            ("192.0.2.2:5070", "192.0.2.2:5070", "192.0.2.2:5070"),
            (" sip:192.0.2.2 ", "192.0.2.2:5061", "192.0.2.2"),
            ("[2001:db8::2]:5070", "[2001:db8::2]:5070", "[2001:db8::2]:5070"),
            ("2001:db8::2", "[2001:db8::2]:5061", "[2001:db8::2]"),
            ("[::ffff:127.0.0.1]", "127.0.0.1:5061", "127.0.0.1"),
        ] {
            assert_eq!(read(text).unwrap(), (address.to_owned(), domain.to_owned()));
        }
        for text in [
            "",
            "5060",
            ":5060",
            "192.0.2.2:0",
            "192.0.2.2:65536",
            "192.0.2",
            "0.0.0.0",
            "224.0.1.75",
            "a@192.0.2.2",
        ] {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
