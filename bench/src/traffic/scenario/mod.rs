//! Scenario files. Every value is checked as it is read, so that an error can name its line.

mod rate;
mod values;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use anyhow::Context;
use bluelight_classifier::{Network, NetworkSet};
pub(super) use rate::Rate;
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserializer, IntoDeserializer, MapAccess, Visitor};
pub(crate) use values::Dialled;
use values::{Kilometres, Position, Range, Seconds, Share};

use super::Random;
use crate::hosts;

const MOST_STREAMS: usize = 1000;
/// There are so many placeholder numbers.
pub(super) const NUMBERS: u32 = 70_000;
const MOST_REGISTERED: u64 = 1_000_000;
const MOST_CALLS_IN_PROGRESS: f64 = 10e6;

/// What the generator sends.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    /// One line for the report.
    #[serde(default)]
    pub description: String,
    pub(crate) duration: Seconds,
    /// The same seed gives the same frames.
    #[serde(default)]
    pub seed: u64,
    /// The SIP messages a second that the servers can take, for Bluelight in the lab.
    pub limit: Option<NonZeroU32>,
    /// What else the lab has.
    #[serde(default)]
    pub lab: LabKeys,
    #[serde(default)]
    pub(crate) addresses: Addresses,
    #[serde(deserialize_with = "streams")]
    pub(crate) traffic: Vec<Stream>,
}

impl Scenario {
    /// The names and the text of the scenarios that are built in.
    pub const BUILT_IN: [(&str, &str); 9] = [
        ("steady", include_str!("../../../../examples/scenarios/steady.toml")),
        ("earthquake", include_str!("../../../../examples/scenarios/earthquake.toml")),
        ("registration-storm", include_str!("../../../../examples/scenarios/registration-storm.toml")),
        ("fake-emergencies", include_str!("../../../../examples/scenarios/fake-emergencies.toml")),
        ("one-host-redials", include_str!("../../../../examples/scenarios/one-host-redials.toml")),
        ("trunk-redials", include_str!("../../../../examples/scenarios/trunk-redials.toml")),
        ("forged-addresses", include_str!("../../../../examples/scenarios/forged-addresses.toml")),
        ("botnet", include_str!("../../../../examples/scenarios/botnet.toml")),
        ("centre-flooded", include_str!("../../../../examples/scenarios/centre-flooded.toml")),
    ];

    /// Reads a scenario's text.
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        toml::from_str(text).context("the scenario is wrong")
    }

    /// Sends from and to the lab's hosts, whatever the file says.
    pub fn use_lab_addresses(&mut self) {
        self.addresses = Addresses::default();
    }

    /// Sends every call to `server`, from addresses of its IP version.
    pub fn aim_at(&mut self, server: SocketAddr) {
        match server.ip() {
            IpAddr::V4(address) => self.addresses.server = address,
            IpAddr::V6(address) => self.addresses.server_ipv6 = address,
        }
        self.addresses.port = NonZeroU16::new(server.port()).unwrap_or(self.addresses.port);
        for stream in &mut self.traffic {
            stream.ipv6 = Share(server.is_ipv6().into());
            stream.address.take_if(|address| address.is_ipv6() != server.is_ipv6());
        }
    }

    /// The time from its start to its end.
    pub fn period(&self) -> Duration {
        self.duration.get()
    }

    /// Whether any of its calls are emergency calls, real or fake.
    pub fn has_emergencies(&self) -> bool {
        self.traffic.iter().any(|stream| matches!(stream.kind, Kind::Emergency | Kind::FakeEmergency))
    }

    /// The prefixes and the addresses that its callers may have.
    pub(crate) fn callers(&self) -> NetworkSet {
        let ranges = [self.addresses.callers.network(), self.addresses.callers_ipv6.network()];
        let trunks = self.traffic.iter().filter_map(|stream| stream.address).map(Network::host);
        ranges.into_iter().flatten().chain(trunks).collect()
    }

    /// The phone and the server of the scenario's source with this number, which is one of `stream`'s.
    pub(crate) fn ends(&self, stream: &Stream, source: u64) -> (SocketAddr, SocketAddr) {
        let addresses = &self.addresses;
        // A source keeps to one family, so that `sources` is the number of addresses.
        let is_ipv6 = Random::new(0, source).fraction() < stream.ipv6.0;
        let drawn = || {
            if is_ipv6 { addresses.callers_ipv6.address(source) } else { addresses.callers.address(source) }
        };
        let caller = stream.address.unwrap_or_else(drawn);
        let server: IpAddr =
            if caller.is_ipv6() { addresses.server_ipv6.into() } else { addresses.server.into() };
        ((caller, 5060).into(), (server, addresses.port.get()).into())
    }

    /// Each table, and the number of its first source. Tables share no source.
    pub(crate) fn streams(&self) -> impl Iterator<Item = (&Stream, u64)> {
        self.traffic.iter().scan(0, |sources, stream| {
            Some((stream, std::mem::replace(sources, *sources + u64::from(stream.sources.get()))))
        })
    }
}

/// The `[lab]` table.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LabKeys {
    /// The sources that Bluelight trusts, besides any that the command names.
    pub trusted: Vec<Network>,
    /// Whether emergency calls are handed to a control process, and measured where they ring.
    pub centre: bool,
}

/// Where calls come from and go.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Addresses {
    pub callers: Range<4>,
    pub callers_ipv6: Range<6>,
    pub server: Ipv4Addr,
    pub server_ipv6: Ipv6Addr,
    pub port: NonZeroU16,
}

impl Default for Addresses {
    fn default() -> Self {
        Self {
            callers: Range::BENCHMARKING_V4,
            callers_ipv6: Range::BENCHMARKING_V6,
            server: hosts::SERVER.v4,
            server_ipv6: hosts::SERVER.v6,
            port: const { NonZeroU16::new(5060).expect("not zero") },
        }
    }
}

/// What the callers of one `[[traffic]]` table do.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(remote = "Self", rename_all = "kebab-case")]
pub enum Kind {
    /// An ordinary call.
    Call,
    /// An emergency call with a location.
    Emergency,
    /// The same from an attacker, reported apart.
    FakeEmergency,
    /// A REGISTER, and a second one with credentials.
    Registration,
}

impl<'de> Deserialize<'de> for Kind {
    /// In any letter case, and with an underscore for the hyphen.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?.trim().to_lowercase().replace('_', "-");
        Self::deserialize(name.into_deserializer())
    }
}

/// One `[[traffic]]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Stream {
    pub kind: Kind,
    pub rate: Rate,
    #[serde(default = "a_thousand")]
    pub sources: NonZeroU32,
    pub address: Option<IpAddr>,
    pub numbers: Option<NonZeroU32>,
    #[serde(default)]
    pub registered: bool,
    #[serde(default)]
    pub ipv6: Share,
    pub talk: Option<Seconds>,
    #[serde(default)]
    pub rtp: Share,
    #[serde(default)]
    pub fragmented: Share,
    #[serde(default)]
    pub abandon: Share,
    #[serde(default)]
    pub dial: Vec<Dialled>,
    #[serde(default)]
    pub near: Position,
    #[serde(default)]
    pub radius_km: Kilometres,
}

fn a_thousand() -> NonZeroU32 {
    NonZeroU32::MIN.saturating_add(999)
}

/// A [`Stream`] whose keys agree with each other.
struct Consistent(Stream);

/// The check runs while the table is being read, so that an error has that table's line.
impl<'de> Deserialize<'de> for Consistent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Table;

        impl<'de> Visitor<'de> for Table {
            type Value = Consistent;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a [[traffic]] table")
            }

            fn visit_map<A: MapAccess<'de>>(self, keys: A) -> Result<Consistent, A::Error> {
                Consistent::check(Stream::deserialize(MapAccessDeserializer::new(keys))?)
                    .map_err(de::Error::custom)
            }
        }

        deserializer.deserialize_map(Table)
    }
}

impl Consistent {
    fn check(stream: Stream) -> Result<Self, &'static str> {
        let is_emergency = matches!(stream.kind, Kind::Emergency | Kind::FakeEmergency);
        if stream.rtp.0 > 0.0 && stream.talk.is_none() {
            Err("this table has `rtp` but its calls are never answered: add `talk`, in seconds")
        } else if stream.kind == Kind::Registration && stream.talk.is_some() {
            Err("this table has `talk`, which means nothing for a registration: remove it")
        } else if stream.kind == Kind::Registration && stream.abandon.0 > 0.0 {
            Err("this table has `abandon`, which means nothing for a registration: remove it")
        } else if !is_emergency && !stream.dial.is_empty() {
            Err("this table has `dial`, which is for emergency calls: remove it, or change `kind`")
        } else if !is_emergency && stream.fragmented.0 > 0.0 {
            Err("this table has `fragmented`, which is for emergency calls: remove it, or change `kind`")
        } else if stream.numbers.is_some_and(|numbers| numbers.get() > NUMBERS) {
            Err("this table has more `numbers` than the 70,000 that there are: lower it, or remove it")
        } else {
            Ok(Self(stream))
        }
    }
}

fn streams<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Stream>, D::Error> {
    let streams: Vec<Stream> = Vec::deserialize(deserializer)?.into_iter().map(|Consistent(s)| s).collect();
    let in_progress = |stream: &Stream| stream.rate.peak() * stream.talk.map_or(0.0, |talk| talk.0 + 1.0);
    let fault = if streams.iter().all(|stream| stream.rate.peak() == 0.0) {
        "there is nothing to send: add a [[traffic]] table with a rate above 0".to_owned()
    } else if streams.len() > MOST_STREAMS {
        format!("there are more than {MOST_STREAMS} [[traffic]] tables")
    } else if streams.iter().filter(|it| it.registered).map(|it| u64::from(it.sources.get())).sum::<u64>()
        > MOST_REGISTERED
    {
        format!("more than {MOST_REGISTERED} sources are `registered`: lower `sources`")
    } else if streams.iter().map(in_progress).sum::<f64>() > MOST_CALLS_IN_PROGRESS {
        format!(
            "more than {MOST_CALLS_IN_PROGRESS} calls would be in progress at once: lower `rate` or `talk`"
        )
    } else {
        return Ok(streams);
    };
    Err(de::Error::custom(fault))
}
