//! What a [`Mapper`](crate::Mapper) is made from. The tables of the configuration file deserialize into
//! these types.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use bluelight_classifier::{Network, ServiceUrn};
use bluelight_formats::text;
use bluelight_sip::SipUri;
use serde::Deserialize;

use crate::fingerprint::fingerprint;
use crate::http::Url;
use crate::properties::Properties;
use crate::{AddressCode, CivicAddress, Location, Position, Shape};

/// Everything about location and mapping that an operator sets.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// Boundaries and CSV tables, in order. A cell table has [`Properties::of_cells`].
    pub tables: Vec<TableFile>,
    /// Where a call goes when nothing else takes it.
    pub default_route: Option<SipUri>,
    /// Alternates by centre, after those that the tables give.
    pub alternates: HashMap<SipUri, Vec<SipUri>>,
    /// The service to try, before the parent, where a service has no centre.
    pub fallbacks: BTreeMap<ServiceUrn, ServiceUrn>,
    /// Where callers are that send no location, by their network.
    pub network_locations: Vec<Place>,
    /// Where a caller is taken to be when nothing else says.
    pub default_location: Option<Location>,
    /// Location by reference.
    pub held: Held,
    /// The LoST server and client.
    pub lost: Lost,
    /// The authorities that HELD and LoST servers' certificates must come from, in place of the system's.
    pub ca_file: Option<PathBuf>,
}

impl Settings {
    /// Gives a LoST server that has no name one of its own, or a request that passed two such would look like
    /// a loop. It stays the same across restarts.
    pub(crate) fn name_lost_server(&mut self) {
        if self.lost.name == Lost::default().name {
            let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
            let files: Vec<_> =
                self.tables.iter().map(|table| std::path::absolute(&table.path).ok()).collect();
            let unique = fingerprint(format!("{host} {files:?} {:?}", self.lost.servers));
            self.lost.name = ServerName(format!("bluelight-{}.invalid", &unique[..8]));
        }
    }
}

/// A GeoJSON, GeoPackage or CSV file. Its content says which.
#[derive(Clone, Debug, Default)]
pub struct TableFile {
    /// The file.
    pub path: PathBuf,
    /// The one layer of a GeoPackage to read, in place of all that have polygons.
    pub layer: Option<String>,
    /// How its properties or columns give a centre.
    pub properties: Properties,
}

impl<P: Into<PathBuf>> From<P> for TableFile {
    fn from(path: P) -> Self {
        Self { path: path.into(), ..Self::default() }
    }
}

/// The location of the callers in some networks.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "PlaceKeys")]
pub struct Place {
    /// The networks.
    pub networks: Vec<Network>,
    /// Their location.
    pub location: Location,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PlaceKeys {
    networks: Vec<Network>,
    point: Option<Position>,
    civic: Option<CivicAddress>,
    address_code: Option<AddressCode>,
}

impl TryFrom<PlaceKeys> for Place {
    type Error = &'static str;

    fn try_from(keys: PlaceKeys) -> Result<Self, Self::Error> {
        let PlaceKeys { networks, point, civic, address_code } = keys;
        let location =
            Location { shape: point.map(Shape::point), civic, address_code, ..Location::default() };
        if location.is_empty() {
            Err("give it a point, a civic address or an address_code")
        } else {
            Ok(Self { networks, location })
        }
    }
}

/// The location servers whose references are followed (RFC 6753).
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Held {
    /// A reference is followed only if it is at or below one of these.
    pub servers: Vec<Url>,
    /// How long a call may wait for all of its references.
    pub deadline_ms: u32,
    /// The largest answer.
    pub max_bytes: usize,
}

impl Default for Held {
    fn default() -> Self {
        Self { servers: Vec::new(), deadline_ms: 1_000, max_bytes: 64 << 10 }
    }
}

/// The LoST server and client (RFC 5222).
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Lost {
    /// This server's name in `source` and `via`. Loops are found by it, so each server needs its own.
    pub name: ServerName,
    /// Where to report a wrong mapping.
    pub contact: Option<Contact>,
    /// The language of the centres' names.
    pub language: Language,
    /// How long a client may keep a mapping; 0 forbids it.
    pub expires_s: u32,
    /// Whether an emergency service outside every area gets the default route rather than `notFound`.
    pub default_mapping: bool,
    /// The servers to ask about areas that the tables don't hold.
    pub servers: Vec<Server>,
    /// How long a call or a query may wait for all of them.
    pub deadline_ms: u32,
}

impl Default for Lost {
    fn default() -> Self {
        Self {
            name: ServerName("bluelight.invalid".into()),
            contact: None,
            language: Language("en".into()),
            expires_s: 3_600,
            default_mapping: true,
            servers: Vec::new(),
            deadline_ms: 2_000,
        }
    }
}

/// Another LoST server.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Server {
    /// The name that redirects, paths and a table's `LostServer` use for it.
    pub name: ServerName,
    /// Its replicas, in the order to try them.
    pub urls: Vec<Url>,
}

impl Server {
    /// The server that has these replicas, named after the first.
    pub fn at(urls: Vec<Url>) -> Option<Self> {
        let name = urls.first()?.host().parse().unwrap_or_else(|_| ServerName("upstream.invalid".into()));
        Some(Self { name, urls })
    }
}

/// Declares text that is checked when it is read, because answers must keep to LoST's schema.
macro_rules! checked_text {
    ($(#[$doc:meta])* $name:ident, $is_valid:expr, $cure:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Deserialize, Eq, PartialEq)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            /// The text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let is_valid: fn(&str) -> bool = $is_valid;
                let error = || format!("{} is not {}", text::excerpt(text), $cure);
                is_valid(text).then(|| Self(text.to_owned())).ok_or_else(error)
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

checked_text!(
    /// The name of a LoST server, in the form of a DNS name (RFC 5222, section 4).
    ServerName,
    |text| text.len() < 256
        && text.rsplit_once('.').is_some_and(|(labels, last)| {
            is_word(last) && labels.split('.').all(|label| is_word(&label.replace('-', "x")))
        }),
    "a LoST server's name: write a DNS name with a dot, such as lost.example.net"
);

checked_text!(
    /// A URI of any scheme.
    Contact,
    |text| bluelight_sip::has_uri_characters(text) && text.split_once(':').is_some_and(|(scheme, rest)| is_word(scheme) && !rest.is_empty()),
    "a URI: write one such as mailto:gis@example.net"
);

checked_text!(
    /// A language tag.
    Language,
    |text| text.split('-').all(|part| is_word(part) && part.len() <= 8)
        && text.bytes().take_while(|byte| *byte != b'-').all(|byte| byte.is_ascii_alphabetic()),
    "a language tag: write one such as en or ja"
);

impl ServerName {
    /// Whether `other` names the same server.
    pub fn is(&self, other: &str) -> bool {
        self.0.eq_ignore_ascii_case(other)
    }
}
