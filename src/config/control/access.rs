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

use super::values::{CertificateName, Period, Subscriptions};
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
    #[serde(default)]
    certificate_names: OneOrMany<CertificateName>,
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
    #[serde(default)]
    certificate_names: OneOrMany<CertificateName>,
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

    pub fn credentials(&self, config: &Config) -> Result<Vec<Credential>, Fault> {
        let uri = self.uri.0.first().ok_or_else(|| config.fault("a [[centres]] table has no uri"))?;
        let name = self.name.clone().unwrap_or_else(|| uri.to_string());
        credentials(
            name,
            Role::Centre(self.uri.0.clone()),
            (&self.token, &self.token_file),
            &self.certificate_names.0,
            config,
        )
    }
}

impl TokenKeys {
    pub fn credentials(&self, config: &Config) -> Result<Vec<Credential>, Fault> {
        let role = match self.role {
            OperatorRole::Read => Role::Read,
            OperatorRole::Change => Role::Change,
        };
        let Self { name, token, token_file, certificate_names, .. } = self;
        let credentials = credentials(name.clone(), role, (token, token_file), &certificate_names.0, config)?;
        if credentials.is_empty() {
            let cure = "needs a token or a token_file, or else certificate_names";
            return Err(config.fault(format!("the [[tokens]] table named {name:?} {cure}")));
        }
        Ok(credentials)
    }
}

fn credentials(
    name: String,
    role: Role,
    given: (&Option<Secret>, &Option<PathBuf>),
    certified: &[CertificateName],
    config: &Config,
) -> Result<Vec<Credential>, Fault> {
    let by_name =
        |CertificateName(it): &CertificateName| Credential::by_certificate(name.clone(), role.clone(), it);
    let mut credentials: Vec<_> = certified.iter().map(by_name).collect();
    let token = match given {
        (None, None) => return Ok(credentials),
        (Some(_), Some(_)) => {
            return Err(config.fault(format!("{name:?} has both a token and a token_file: keep one")));
        }
        (Some(Secret(token)), None) => token.clone(),
        (None, Some(file)) => encoding::read(&config.resolve(file), 4096)?,
    };
    credentials.push(Credential::new(name, role, token.trim()).map_err(|message| config.fault(message))?);
    Ok(credentials)
}
