//! The one way to load: reads every file that the options name, and binds and writes nothing.

use bluelight_formats::{Fault, Faults};

use crate::credentials::Access;
use crate::options::{Options, PeerOptions};
use crate::router::Router;
use crate::tls::{ClientCertificate, Sources, Tls};

/// All that a process reads before it starts.
pub struct Loaded {
    /// The tables and the policies.
    pub router: Router,
    pub(crate) access: Access,
    pub(crate) tls: Tls,
}

/// Reads it all. It goes on after a fault, so that one run names the faults of every file.
pub fn load(options: &Options, peers: &PeerOptions) -> Result<Loaded, Faults> {
    fn note<T>(faults: &mut Vec<Fault>, loaded: Result<T, impl Into<Faults>>) -> Option<T> {
        loaded.map_err(|found| faults.extend(found.into().0)).ok()
    }
    let mut faults = Vec::new();
    let sources = Sources { clients: peers.clients.clone(), ..sources_of(options) };
    let tls = Tls::load(sources);
    let mut router =
        note(&mut faults, Router::load_with(options, tls.as_ref().ok().map(|tls| tls.client.clone())));
    if let Some(router) = router.as_mut().filter(|_| peers.interworking.identifiers_need_tls) {
        router.mapper.keep_identifiers_to_tls();
    }
    let tls = note(&mut faults, tls);
    let access = note(&mut faults, Access::new(&options.credentials, &peers.clients));
    // The state folder is made at the start, so events may go there though it doesn't exist yet.
    let mut log_events = options.log_events.clone();
    log_events.file.take_if(|file| options.state.is_some() && file.parent() == options.state.as_deref());
    note(&mut faults, log_events.check());
    faults.extend(contradictions(options, peers));
    // Two parts that read one file find the same fault, one after the other.
    faults.dedup();
    let all = || Some(Loaded { router: router?, access: access?, tls: tls? });
    all().filter(|_| faults.is_empty()).ok_or(Faults(faults))
}

/// Reads only what decides a route. Whoever asks may not be allowed to read this element's key, and servers are
/// then asked without its certificate.
pub fn load_router(options: &Options) -> Result<Router, Faults> {
    let has_servers = !options.mapping.held.servers.is_empty() || !options.mapping.lost.servers.is_empty();
    let mut client = None;
    if has_servers && options.tls.identity.is_some() {
        match Tls::load(sources_of(options)) {
            Ok(tls) => client = Some(tls.client),
            Err(fault) => tracing::warn!("servers will be shown no certificate: {fault}"),
        }
    }
    Router::load_with(options, client)
}

fn sources_of(options: &Options) -> Sources {
    Sources { own: options.tls.clone(), servers: options.mapping.ca_file.clone(), ..Sources::default() }
}

/// The settings that can't work together.
fn contradictions(options: &Options, peers: &PeerOptions) -> Vec<Fault> {
    let mut faults = Vec::new();
    let mut refuse = |key: &str, cure: String| faults.push(Fault::new(key.as_ref(), cure));
    if !(options.sip_tls.is_empty() && options.https.is_empty()) && options.tls.identity.is_none() {
        refuse("sip_tls or https", "TLS needs --tls-certificate and --tls-key".into());
    }
    if let Some(url) = &options.log_events.url {
        if options.state.is_none() {
            refuse("log_events.url", "its spool needs a folder: give --state".into());
        }
        if peers.interworking.identifiers_need_tls && !url.is_secure() {
            refuse(
                "log_events.url",
                "events hold identifiers, and identifiers_need_tls is set: use https".into(),
            );
        }
    }
    if peers.clients.sip == Some(ClientCertificate::Ignore) && !peers.clients.trusted.is_empty() {
        refuse(
            "trusted_names",
            "no peer is asked for a certificate: set sip_client_certificate to ask".into(),
        );
    }
    for border in &peers.interworking.borders {
        if !options.rules.trusts_all_of(*border) {
            refuse("borders", format!("{border} is not trusted: add it to trusted"));
        }
    }
    for border in peers.clients.borders.iter().filter(|name| !peers.clients.trusted.contains(name)) {
        refuse("borders", format!("{border} is not trusted: add it to trusted_names"));
    }
    faults
}
