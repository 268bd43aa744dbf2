//! The settings of location, routing tables and LoST.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::anyhow;
use bluelight_classifier::ServiceUrn;
use bluelight_mapping::http::Url;
use bluelight_mapping::settings::{Held, Lost, Place, Server, Settings, TableFile};
use bluelight_mapping::tables::Properties;
use bluelight_mapping::{Location, Position, SipUri, service};
use bluelight_policy::{LogSettings, PolicySettings, RegistryFile};
use clap::Args;
use jiff::tz::TimeZone;
use serde::Deserialize;
use serde::de::{self, Deserializer, Visitor};

use super::engine::EngineArgs;
use super::{Config, OneOrMany};

/// The flags that `control`, `route` and `check` share.
#[derive(Args, Clone, Debug, Default)]
pub struct RoutingArgs {
    /// Centres' boundaries, as GeoJSON or GeoPackage
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub boundaries: Vec<PathBuf>,

    /// Centres by civic address, as CSV
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub civic_table: Vec<PathBuf>,

    /// Offices by Japanese address code, as CSV
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub address_codes: Vec<PathBuf>,

    /// Japan's subscriber table, as CSV
    #[arg(long, value_name = "FILE")]
    pub subscribers: Option<PathBuf>,

    /// Where mobile cells and Wi-Fi access points are, or their centres, as CSV with OpenCelliD's columns
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub cells: Vec<PathBuf>,

    /// Where a field comes from in files without NENA's names, such as 'uri=sip:psap-{N03_007}@example.net'
    #[arg(long, value_name = "FIELD=TEMPLATE")]
    pub property: Vec<Properties>,

    /// Where a call goes when no centre covers it or none answers
    #[arg(long, value_name = "URI")]
    pub default_route: Option<SipUri>,

    /// Where a caller is taken to be when nothing else says
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true)]
    pub default_location: Option<Position>,

    /// A location server whose references are followed
    #[arg(long, value_name = "URL")]
    pub held_server: Vec<Url>,

    /// A LoST server to ask about areas that the tables don't hold; repeat it for each replica
    #[arg(long, value_name = "URL")]
    pub lost_server: Vec<Url>,

    /// Routing rules, in the JSON of NENA's Policy Store
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub policy: Vec<PathBuf>,

    /// More values for a registry, as CSV in IANA's form (may be repeated)
    #[arg(long, value_name = "[NAME=]FILE")]
    pub registry: Vec<RegistryFile>,

    /// The zone of the hours in rules, such as Asia/Tokyo [default: the offset of each rule's dateStart]
    #[arg(long, value_name = "ZONE")]
    pub time_zone: Option<String>,
}

/// The keys of the configuration file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct RoutingKeys {
    boundaries: Files,
    civic_table: Files,
    address_codes: Files,
    cells: OneOrMany<PathBuf>,
    #[serde(alias = "properties")]
    property: Properties,
    default_route: Option<SipUri>,
    default_location: Option<Position>,
    held_server: OneOrMany<Url>,
    lost_server: OneOrMany<Url>,
    alternates: HashMap<SipUri, Vec<SipUri>>,
    service_fallbacks: BTreeMap<ServiceUrn, Fallback>,
    network_locations: Vec<Place>,
    held: Held,
    lost: Lost,
    /// For the certificates of HELD, LoST and logging servers.
    servers_ca: Option<PathBuf>,
    policy: OneOrMany<PathBuf>,
    registry: OneOrMany<RegistryFile>,
    time_zone: Option<String>,
    log_events: LogSettings,
}

impl RoutingArgs {
    /// The settings that the flags and the file give together.
    pub fn settings(&self, config: &Config, engine: &EngineArgs) -> Settings {
        let (keys, rules) = (&config.routing, Arc::new(engine.rules(config)));
        let flagged = self.property.iter().rev().fold(Properties::default(), Properties::or);
        let lists = [
            (&self.boundaries, &keys.boundaries),
            (&self.civic_table, &keys.civic_table),
            (&self.address_codes, &keys.address_codes),
        ];
        let tables = lists.into_iter().flat_map(|(paths, files)| -> Vec<TableFile> {
            let written = |file: &File| TableFile {
                path: config.resolve(&file.file),
                layer: file.layer.clone(),
                properties: file.properties.clone(),
            };
            if paths.is_empty() {
                files.0.iter().map(written).collect()
            } else {
                paths.iter().map(TableFile::from).collect()
            }
        });
        let with_properties = |table: TableFile| TableFile {
            properties: flagged
                .clone()
                .or(&table.properties)
                .or(&keys.property)
                .dialled_under(Arc::clone(&rules)),
            ..table
        };
        let cells = OneOrMany(keys.cells.0.iter().map(|path| config.resolve(path)).collect());
        let cells = cells.unless_given(&self.cells).into_iter().map(|path| TableFile {
            properties: Properties::of_cells().dialled_under(Arc::clone(&rules)),
            ..path.into()
        });

        let (mut held, mut lost) = (keys.held.clone(), keys.lost.clone());
        held.servers.extend(keys.held_server.0.iter().cloned());
        if !self.held_server.is_empty() {
            held.servers.clone_from(&self.held_server);
        }
        lost.servers.extend(Server::at(keys.lost_server.unless_given(&self.lost_server)));
        Settings {
            tables: tables.map(with_properties).chain(cells).collect(),
            default_route: self.default_route.clone().or_else(|| keys.default_route.clone()),
            alternates: keys.alternates.clone(),
            fallbacks: keys.service_fallbacks.iter().map(|(from, to)| (*from, to.0)).collect(),
            network_locations: keys.network_locations.clone(),
            default_location: self.default_location.or(keys.default_location).map(Location::at),
            held,
            lost,
            ca_file: keys.servers_ca.as_deref().map(|path| config.resolve(path)),
        }
    }

    /// The policies and registries that the flags and the file give together.
    pub fn policy_settings(&self, config: &Config) -> anyhow::Result<PolicySettings> {
        let keys = &config.routing;
        let policies = OneOrMany(keys.policy.0.iter().map(|path| config.resolve(path)).collect());
        let zone = |name: &String| {
            let cure = "write one such as Asia/Tokyo, and install tzdata";
            TimeZone::get(name).map_err(|_| anyhow!("the time zone {name:?} is unknown: {cure}"))
        };
        Ok(PolicySettings {
            policies: policies.unless_given(&self.policy),
            registries: keys.registries(&self.registry, config),
            time_zone: self.time_zone.as_ref().or(keys.time_zone.as_ref()).map(zone).transpose()?,
        })
    }

    /// Where log events go.
    pub fn log_settings(&self, config: &Config) -> LogSettings {
        let written = config.routing.log_events.clone();
        let resolve = |path: Option<PathBuf>| path.map(|path| config.resolve(&path));
        LogSettings { file: resolve(written.file), signing_key: resolve(written.signing_key), ..written }
    }
}

impl RoutingKeys {
    /// The files of registry values: those of the flag if it was given, else those of the key.
    pub fn registries(&self, flag: &[RegistryFile], config: &Config) -> Vec<RegistryFile> {
        let resolve =
            |file: &RegistryFile| RegistryFile { name: file.name.clone(), path: config.resolve(&file.path) };
        OneOrMany(self.registry.0.iter().map(resolve).collect()).unless_given(flag)
    }
}

/// A service that calls may be routed by.
#[derive(Debug, Deserialize)]
#[serde(try_from = "ServiceUrn")]
struct Fallback(ServiceUrn);

impl TryFrom<ServiceUrn> for Fallback {
    type Error = String;

    fn try_from(urn: ServiceUrn) -> Result<Self, String> {
        service::check_routable(urn).map(Self)
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    file: PathBuf,
    layer: Option<String>,
    #[serde(default, alias = "property")]
    properties: Properties,
}

/// A name, a table, or a list of either. An untagged enum would hide which key of a table is wrong.
#[derive(Debug, Default)]
struct Files(Vec<File>);

impl<'de> Deserialize<'de> for Files {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Files {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a file's name, or a table with `file`")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self, E> {
        Ok(Self(vec![File { file: name.into(), ..File::default() }]))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Self, A::Error> {
        Ok(Self(vec![File::deserialize(de::value::MapAccessDeserializer::new(table))?]))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(Self(files)) = items.next_element()? {
            self.0.extend(files);
        }
        Ok(self)
    }
}
