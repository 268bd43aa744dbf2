//! The kinds of value in the control process's settings.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use bluelight_policy::Package;

/// A length of time: a number with `ms`, `s`, `m`, `h` or `d`, or a number of seconds.
#[derive(Clone, Copy, Debug, serde::Deserialize, Eq, PartialEq)]
#[serde(try_from = "toml::Value")]
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        bluelight_formats::duration::parse(text).map(Self)
    }
}

impl TryFrom<toml::Value> for Period {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse)
    }
}

/// An address and port to listen on.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Listener(pub SocketAddr);

impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
        address.map(Self).map_err(|_| {
            format!("{text:?} is not an address and port: write one such as 192.0.2.1:5060 or [::]:5060")
        })
    }
}

impl TryFrom<String> for Listener {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// A domain name or an address, in the form that a URI needs.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct HostName(pub String);

impl FromStr for HostName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_label =
            |label: &str| !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
        match text.trim_matches(['[', ']']).parse() {
            Ok(IpAddr::V6(address)) => Ok(Self(format!("[{address}]"))),
            _ if text.len() < 254 && text.split('.').all(is_label) => Ok(Self(text.to_ascii_lowercase())),
            _ => {
                Err(format!("{text:?} is not a host name: write one such as esrp.example.net, with no port"))
            }
        }
    }
}

impl TryFrom<String> for HostName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// A domain name that a certificate may bear, in lower case.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct CertificateName(pub String);

impl TryFrom<String> for CertificateName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.parse() {
            // No top-level domain is a number, so this also refuses a mistyped address.
            Ok(HostName(name))
                if !name.starts_with('[') && name.bytes().any(|byte| byte.is_ascii_alphabetic()) =>
            {
                Ok(Self(name))
            }
            _ => Err(format!(
                "{text:?} is not a domain name: write one such as border.example.net, with no wildcard"
            )),
        }
    }
}

/// The event packages to subscribe to: `true` for all three about state, `false` for none, or their names.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Subscriptions(pub Vec<Package>);

impl TryFrom<toml::Value> for Subscriptions {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let named = |name: &toml::Value| {
            Package::named(name.as_str()?).filter(|found| Package::STATES.contains(found))
        };
        let packages = match &value {
            toml::Value::Boolean(all) => Some(if *all { Package::STATES.to_vec() } else { Vec::new() }),
            toml::Value::Array(names) => names.iter().map(named).collect(),
            name => named(name).map(|package| vec![package]),
        };
        packages.map(Self).ok_or_else(|| {
            format!("write true, false, or some of {}", Package::STATES.map(Package::event).join(", "))
        })
    }
}
