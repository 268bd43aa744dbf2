//! The `[[centres]]` and `[[tokens]]` tables.

use std::fmt;
use std::path::PathBuf;

use bluelight_classifier::Network;
use bluelight_control::http::{Credential, Role};
use bluelight_control::{Centre, Watching};
use bluelight_formats::{Fault, encoding};
use bluelight_mapping::http::Url;
use bluelight_sip::SipUri;
use serde::Deserialize;

use super::values::{Period, Subscriptions};
use crate::config::{Config, OneOrMany};

#[derive(Deserialize)]
#[serde(transparent)]
struct Secret(String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CentreKeys {
    uri: OneOrMany<SipUri>,
    name: Option<String>,
    token: Option<Secret>,
    token_file: Option<PathBuf>,
    location_url: Option<Url>,
    #[serde(default)]
    networks: OneOrMany<Network>,
    #[serde(default)]
    plain: bool,
    probe_interval: Option<Period>,
    subscribe: Option<Subscriptions>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TokenKeys {
    name: String,
    #[serde(default)]
    role: OperatorRole,
    token: Option<Secret>,
    token_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum OperatorRole {
    #[default]
    Read,
    Change,
}

impl CentreKeys {
    pub fn centre(&self) -> Centre {
        Centre {
            uris: self.uri.0.clone(),
            location_url: self.location_url.clone(),
            networks: self.networks.0.clone(),
            plain: self.plain,
            watching: Watching {
                probe_interval: self.probe_interval.map(|Period(period)| period),
                subscribe: self.subscribe.clone().map(|Subscriptions(packages)| packages),
            },
        }
    }

    pub fn credential(&self, config: &Config) -> Result<Option<Credential>, Fault> {
        let uri = self.uri.0.first().ok_or_else(|| config.fault("a [[centres]] table has no uri"))?;
        let name = self.name.clone().unwrap_or_else(|| uri.to_string());
        credential(name, Role::Centre(self.uri.0.clone()), (&self.token, &self.token_file), config)
    }
}

impl TokenKeys {
    pub fn credential(&self, config: &Config) -> Result<Credential, Fault> {
        let role = match self.role {
            OperatorRole::Read => Role::Read,
            OperatorRole::Change => Role::Change,
        };
        credential(self.name.clone(), role, (&self.token, &self.token_file), config)?.ok_or_else(|| {
            config.fault(format!("the [[tokens]] table named {:?} needs a token or a token_file", self.name))
        })
    }
}

fn credential(
    name: String,
    role: Role,
    given: (&Option<Secret>, &Option<PathBuf>),
    config: &Config,
) -> Result<Option<Credential>, Fault> {
    let token = match given {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => {
            return Err(config.fault(format!("{name:?} has both a token and a token_file: keep one")));
        }
        (Some(Secret(token)), None) => token.clone(),
        (None, Some(file)) => encoding::read(&config.resolve(file), 4096)?,
    };
    Credential::new(name, role, token.trim()).map(Some).map_err(|message| config.fault(message))
}
