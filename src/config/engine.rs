//! The settings of what counts as an emergency, which `classify`, `run` and `control` share.

use std::collections::BTreeMap;

use bluelight_classifier::dial::{DialString, LocalDialling, NumberPattern};
use bluelight_classifier::{Country, Network, RuleSettings, Rules, ServiceUrn};
use clap::Args;
use serde::Deserialize;

use super::{Config, OneOrMany};

/// The keys of the configuration file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct EngineKeys {
    country: OneOrMany<Country>,
    trusted: OneOrMany<Network>,
    numbers: BTreeMap<DialString, ServiceUrn>,
    routing_numbers: BTreeMap<NumberPattern, ServiceUrn>,
    outside_line_prefixes: OneOrMany<DialString>,
    roamers_dial_any_country: bool,
    priority_namespaces: OneOrMany<String>,
}

/// The flags.
#[derive(Args, Clone, Debug, Default)]
pub struct EngineArgs {
    /// Add this country's emergency numbers to 112 and 911 (ISO 3166 code; may be repeated)
    #[arg(long, value_name = "CC", value_delimiter = ',')]
    pub country: Vec<Country>,

    /// Believe priority headers from this network, or from `any` (may be repeated) [default: nobody]
    #[arg(long, value_name = "CIDR|any", value_delimiter = ',')]
    pub trusted: Vec<Network>,

    /// Count a roamer's call to any country's emergency number
    #[arg(long)]
    pub roamers_dial_any_country: bool,
}

impl EngineArgs {
    /// The rules that the flags and the file give together.
    pub fn rules(&self, config: &Config) -> Rules {
        Rules::new(&self.rule_settings(config))
    }

    /// The same, before they are compiled.
    pub fn rule_settings(&self, config: &Config) -> RuleSettings {
        let keys = &config.engine;
        RuleSettings {
            sip_ports: config.run.sip_ports(),
            fairness: config.run.fairness(),
            countries: keys.country.unless_given(&self.country),
            trusted: keys.trusted.unless_given(&self.trusted),
            priority_namespaces: keys.priority_namespaces.0.clone(),
            dialling: LocalDialling {
                numbers: keys.numbers.clone(),
                outside_line_prefixes: keys.outside_line_prefixes.0.clone(),
                routing_numbers: keys.routing_numbers.clone(),
                roamers_dial_any_country: self.roamers_dial_any_country || keys.roamers_dial_any_country,
            },
        }
    }
}
