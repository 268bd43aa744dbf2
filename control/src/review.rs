//! What `check` finds: the faults that would stop the process, and what only looks wrong.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use bluelight_formats::{Fault, text};
use bluelight_mapping::{Settings, Tables};
use bluelight_policy::Policies;
use bluelight_sip::SipUri;
use jiff::Timestamp;

use crate::load::{Loaded, load};
use crate::options::{Options, PeerOptions};

/// The findings.
pub struct Review {
    /// As much of the tables as could be read.
    pub tables: Arc<Tables>,
    /// How many policies there are, and how many rules.
    pub policies: (usize, usize),
    /// Why the process would not start.
    pub errors: Vec<Fault>,
    /// What it would start with, but is probably a mistake.
    pub warnings: Vec<Fault>,
}

impl Review {
    /// Loads what the process would. `config` is the file to blame for a setting.
    pub fn of(options: &Options, peers: &PeerOptions, config: &Path) -> Self {
        let (tables, policies, errors, mut warnings) = match load(options, peers) {
            Ok(Loaded { router, tls, .. }) => (
                router.mapper.tables(),
                Some(router.policies.load_full()),
                Vec::new(),
                [router.profile.warnings(), tls.warnings(Timestamp::now())].concat(),
            ),
            // The sound files may still have something to warn of.
            Err(faults) => {
                let policies = Policies::load(&options.policy).ok().map(Arc::new);
                (Tables::inspect(&options.mapping).0.into(), policies, faults.0, Vec::new())
            }
        };
        warnings.extend([tables.warnings(), &tables.overlaps()].concat());
        // Other LoST servers can cover what the tables don't.
        if options.mapping.lost.servers.is_empty() {
            warnings.extend(tables.uncovered_cells());
        }
        let mut review = Self { tables: Arc::clone(&tables), policies: (0, 0), errors, warnings };
        if let Some(policies) = policies {
            review.compare(&options.mapping, &tables, &policies, config);
        }
        review
    }

    /// What shows only when the tables, the rules, the registries and the configuration are put side by side.
    fn compare(&mut self, settings: &Settings, tables: &Tables, policies: &Policies, config: &Path) {
        self.policies = policies.counts();
        self.warnings.extend_from_slice(policies.warnings());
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
