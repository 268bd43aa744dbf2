//! The configuration that `bluelight init` writes.

use std::fmt;
use std::path::PathBuf;

use bluelight_classifier::Country;
use bluelight_sip::SipUri;
use toml::Value;

use super::run_values::Limit;

/// Where the fast path sits.
pub enum Placement {
    Tap(String),
    Inline { access: String, core: String },
    Undecided,
}

pub struct FirstConfig {
    pub placement: Placement,
    pub countries: Vec<Country>,
    pub limit: Option<Limit>,
    pub boundaries: Vec<PathBuf>,
    pub default_route: Option<SipUri>,
    pub token: String,
}

fn list(items: impl Iterator<Item = impl ToString>) -> Value {
    items.map(|item| item.to_string()).collect::<Vec<_>>().into()
}

impl fmt::Display for FirstConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quoted = |text: &str| Value::from(text);
        writeln!(f, "# Paths are relative to this file. docs/configuration.md has every key.\n")?;
        match &self.placement {
            Placement::Tap(port) => writeln!(
                f,
                "# To go live, name `access` and `core` in place of this.\ntap = {}",
                quoted(port)
            )?,
            Placement::Inline { access, core } => {
                writeln!(f, "access = {}\ncore = {}", quoted(access), quoted(core))?
            }
            Placement::Undecided => writeln!(
                f,
                "# Name a mirror port here, or two ports as `access` and `core`.\n#tap = \"eth1\""
            )?,
        }
        writeln!(f, "country = {}", list(self.countries.iter().map(|country| country.code())))?;
        match self.limit {
            Some(Limit::Fixed(messages)) => writeln!(f, "limit = {messages}")?,
            Some(Limit::Auto) => writeln!(f, "limit = \"auto\"")?,
            None => writeln!(f, "# The SIP messages a second that your servers can take.\n#limit = 2000")?,
        }
        writeln!(f, "metrics = \"127.0.0.1:9560\"\nstate = \"state\"\ncontrol = \"state/control.sock\"\n")?;
        writeln!(
            f,
            "# Calls stay on the wire and are only recorded. \"divert\" has Bluelight route them.\nhandoff = \"observe\""
        )?;
        if !self.boundaries.is_empty() {
            writeln!(f, "boundaries = {}", list(self.boundaries.iter().map(|file| file.display())))?;
        }
        match &self.default_route {
            Some(uri) => writeln!(f, "default_route = {}", quoted(uri.as_str()))?,
            None => writeln!(
                f,
                "# This leads nowhere. Name a real centre before you divert.\ndefault_route = \"sip:unset@default.invalid\""
            )?,
        }
        writeln!(f, "\n[[tokens]]\nname = \"operator\"\nrole = \"change\"\ntoken = \"{}\"", self.token)
    }
}
