//! The one way to load: reads every file that the options name, and binds and writes nothing.

use bluelight_formats::{Fault, Faults};
use bluelight_mapping::http::Client;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::credentials::Access;
use crate::options::Options;
use crate::router::Router;

/// All that a process reads before it starts.
pub struct Loaded {
    /// The tables and the policies.
    pub router: Router,
    pub(crate) access: Access,
    /// For the centres that are sent locations.
    pub(crate) client: Client,
    pub(crate) acceptor: Option<TlsAcceptor>,
    pub(crate) connector: TlsConnector,
}

/// Reads it all. It goes on after a fault, so that one run names the faults of every file.
pub fn load(options: &Options) -> Result<Loaded, Faults> {
    fn note<T>(faults: &mut Vec<Fault>, loaded: Result<T, impl Into<Faults>>) -> Option<T> {
        loaded.map_err(|found| faults.extend(found.into().0)).ok()
    }
    let mut faults = Vec::new();
    let serves_tls = !options.sip_tls.is_empty() || !options.https.is_empty();
    let router = note(&mut faults, Router::load(options));
    let client = note(&mut faults, Client::new(options.mapping.ca_file.as_deref()));
    let access = note(&mut faults, Access::new(&options.credentials));
    let acceptor = note(&mut faults, serves_tls.then(|| options.tls.acceptor()).transpose());
    let connector = note(&mut faults, options.tls.connector());
    note(&mut faults, options.log_events.check());
    if options.log_events.url.is_some() && options.state.is_none() {
        faults.push(Fault::new("log_events.url".as_ref(), "its spool needs a folder: give --state"));
    }
    // Two parts that read one file find the same fault, one after the other.
    faults.dedup();
    let all = || {
        Some(Loaded {
            router: router?,
            access: access?,
            client: client?,
            acceptor: acceptor?,
            connector: connector?,
        })
    };
    all().filter(|_| faults.is_empty()).ok_or(Faults(faults))
}
