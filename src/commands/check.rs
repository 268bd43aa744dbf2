//! `bluelight check`: every fault of the configuration and its files, before they are put to use.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use bluelight_mapping::{Fault, Settings, SipUri, Tables, http, text};
use bluelight_policy::Policies;
use clap::Args;
use serde_json::json;

use super::Format;
use crate::config::Config;
use crate::config::engine::EngineArgs;
use crate::config::routing::RoutingArgs;
use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(after_help = "An error refuses a file; a warning doesn't. Exit status: 0 with no errors, else 2.")]
pub struct CheckArgs {
    /// Boundaries and tables to check, or a configuration file that ends in .toml
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,

    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Fail on warnings too
    #[arg(long)]
    strict: bool,

    /// How to print the findings
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    #[command(flatten)]
    engine: EngineArgs,

    #[command(flatten)]
    routing: RoutingArgs,
}

#[derive(Default)]
struct Findings {
    /// What was read, a line each.
    read: Vec<String>,
    errors: Vec<Fault>,
    warnings: Vec<Fault>,
}

impl CheckArgs {
    pub fn run(mut self) -> Outcome {
        for file in std::mem::take(&mut self.files) {
            if self.config.is_none() && file.extension().is_some_and(|extension| extension == "toml") {
                self.config = Some(file);
            } else {
                self.routing.boundaries.push(file);
            }
        }
        let findings = self.examine()?;
        let (errors, warnings) =
            (count(findings.errors.len(), "error"), count(findings.warnings.len(), "warning"));
        let mut out = io::stdout().lock();
        if self.format == Format::Json {
            writeln!(out, "{:#}", json!({"errors": findings.errors, "warnings": findings.warnings}))?;
        } else {
            findings.read.iter().try_for_each(|line| writeln!(out, "{line}"))?;
            findings.warnings.iter().try_for_each(|fault| writeln!(out, "warning: {fault}"))?;
            findings.errors.iter().try_for_each(|fault| writeln!(out, "error: {fault}"))?;
        }
        if !findings.errors.is_empty() || (self.strict && !findings.warnings.is_empty()) {
            return Err(Failure::usage(anyhow!("{errors} and {warnings}")));
        }
        if self.format == Format::Text {
            writeln!(
                out,
                "ok{}",
                if findings.warnings.is_empty() { String::new() } else { format!(", with {warnings}") }
            )?;
        }
        Ok(())
    }

    fn examine(&self) -> Outcome<Findings> {
        let config = Config::load(self.config.as_deref())?;
        let (settings, rules) =
            (self.routing.merge(&config, &self.engine), self.routing.policy_settings(&config)?);
        if self.config.is_none() && settings.tables.is_empty() && rules.files().next().is_none() {
            return Err(Failure::usage(anyhow!(
                "there is nothing to check: give --config FILE, --boundaries FILE or --policy FILE"
            )));
        }
        let (tables, errors) = Tables::inspect(&settings);
        let mut findings = Findings {
            errors,
            warnings: [tables.warnings(), &tables.overlaps()].concat(),
            ..Findings::default()
        };
        for file in tables.files() {
            let what = if file.format == "CSV" { "row" } else { "feature" };
            findings.read.push(format!(
                "{}: {}, {}",
                file.file.display(),
                file.format,
                count(file.entries, what)
            ));
        }
        match Policies::load(&rules) {
            Ok(policies) => findings.compare(&settings, &tables, &policies, self.config.as_deref()),
            Err(faults) => findings.errors.extend(faults.0),
        }
        findings
            .errors
            .extend(settings.ca_file.as_deref().and_then(|path| http::Client::new(Some(path)).err()));
        findings.errors.extend(self.routing.log_settings(&config).check().err());
        Ok(findings)
    }
}

impl Findings {
    /// What shows only when the tables, the rules, the registries and the configuration are put side by side.
    fn compare(&mut self, settings: &Settings, tables: &Tables, policies: &Policies, config: Option<&Path>) {
        let (policy_count, rule_count) = policies.counts();
        if policy_count > 0 {
            self.read.push(format!("policies: {policy_count}, with {}", count(rule_count, "rule")));
        }
        self.warnings.extend_from_slice(policies.warnings());
        let config = config.unwrap_or(Path::new("the configuration"));
        for service in tables.services().chain(settings.fallbacks.iter().flat_map(|(from, to)| [*from, *to]))
        {
            if let Err(message) = policies.registries().resolve(service.as_str()) {
                let message = format!("in {service}, {message}");
                self.warnings
                    .push(tables.fault_of(service, &message).unwrap_or_else(|| Fault::new(config, message)));
            }
        }
        self.warnings.extend(misspelt(tables, policies));
        // Other LoST servers can give centres that no table has.
        if tables.files().is_empty() || !settings.lost.servers.is_empty() {
            return;
        }
        let is_unknown = |uri: &str| uri.parse::<SipUri>().is_ok_and(|uri| tables.centre(&uri).is_none());
        let mut orphans: Vec<_> = settings
            .alternates
            .keys()
            .map(|uri| (uri.as_str(), config))
            .chain(policies.next_hops())
            .collect();
        orphans.retain(|(uri, _)| is_unknown(uri));
        orphans.sort_unstable();
        self.warnings.extend(orphans.into_iter().map(|(uri, file)| {
            Fault::new(file, format!("no table has the centre {uri}, so no call maps to it"))
        }));
    }
}

/// The names in state conditions that nearly match a centre. Such a condition would see a normal state for
/// ever. A name that is nothing like any may be that of a service, or of a centre elsewhere.
fn misspelt(tables: &Tables, policies: &Policies) -> Vec<Fault> {
    let centres = tables.centres();
    if centres.is_empty() {
        return Vec::new();
    }
    let uris = centres.iter().flat_map(|centre| &centre.uris).chain(policies.destinations());
    let keys: BTreeSet<&str> = uris.map(SipUri::key).collect();
    let servers = keys.iter().filter_map(|key| key.rsplit('@').next());
    let hosts: BTreeSet<&str> = servers
        .flat_map(|server| [server, server.rsplit_once(':').map_or(server, |(host, _)| host)])
        .collect();
    let warning = |(name, file): (&str, &Path)| {
        let (key, known) = match name.parse::<SipUri>() {
            Ok(uri) => (uri.key().to_owned(), &keys),
            Err(_) => (name.to_ascii_lowercase(), &hosts),
        };
        if known.contains(key.as_str()) {
            return None;
        }
        let near = text::nearest(&key, known.iter().copied())?;
        Some(Fault::new(
            file,
            format!("a rule asks the state of {name}, where no centre is; did you mean {near}?"),
        ))
    };
    policies.watched().into_iter().filter_map(warning).collect()
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
