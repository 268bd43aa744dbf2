//! The kinds of value in the control process's settings.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use bluelight_policy::Package;
use serde::de::{self, Deserialize, Deserializer, Visitor};

/// A length of time: a number with `ms`, `s`, `m`, `h` or `d`, or a number of seconds.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CENTURY: f64 = 100.0 * 366.0 * 86400.0;
        let text = text.trim().to_ascii_lowercase();
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit = match unit {
            "ms" => Some(0.001),
            "" | "s" | "sec" | "second" | "seconds" => Some(1.0),
            "m" | "min" | "minute" | "minutes" => Some(60.0),
            "h" | "hour" | "hours" => Some(3600.0),
            "d" | "day" | "days" => Some(86400.0),
            _ => None,
        };
        let seconds = number.trim().parse::<f64>().ok().zip(unit).map(|(number, unit)| number * unit);
        let period = seconds.filter(|seconds| (0.0..CENTURY).contains(seconds)).map(Duration::from_secs_f64);
        period.map(Self).ok_or_else(|| {
            format!("{text:?} is not a length of time: write one such as 500ms, 2s, 30m or 90d")
        })
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct TextOrSeconds;

        impl Visitor<'_> for TextOrSeconds {
            type Value = Period;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("a length of time such as \"30s\"")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Period, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_i64<E: de::Error>(self, seconds: i64) -> Result<Period, E> {
                self.visit_str(&seconds.to_string())
            }

            fn visit_f64<E: de::Error>(self, seconds: f64) -> Result<Period, E> {
                self.visit_str(&seconds.to_string())
            }
        }

        deserializer.deserialize_any(TextOrSeconds)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_are_read_in_each_unit() {
        for (text, milliseconds) in [("250ms", 250), ("1.5", 1500), ("2 Min", 120_000), ("1d", 86_400_000)] {
            assert_eq!(text.parse(), Ok(Period(Duration::from_millis(milliseconds))));
        }
        for text in ["", "-1s", "soon", "3w", "99999999999d"] {
            assert!(text.parse::<Period>().is_err(), "{text}");
        }
    }
}
