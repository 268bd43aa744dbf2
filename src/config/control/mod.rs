//! The settings of the control process.

mod access;
mod database;
mod interworking;
mod test_calls;
mod values;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use bluelight_classifier::Network;
use bluelight_control::http::Credential;
use bluelight_control::{Options, PeerOptions, TlsFiles, Watching};
use bluelight_formats::Faults;
use bluelight_mapping::http::Url;
use bluelight_policy::Package;
use bluelight_relay::Settings;
use bluelight_sip::SipUri;
use clap::Args;
use serde::Deserialize;

use super::engine::EngineArgs;
use super::routing::RoutingArgs;
use super::{Config, OneOrMany};
use access::{CentreKeys, TokenKeys};
pub use database::DatabaseArgs;
use database::DatabaseUrl;
pub use interworking::InterworkingKeys;
use test_calls::ScheduledTest;
use values::{HostName, Listener, Period};

const DEFAULT_RETENTION: Duration = Duration::from_secs(90 * 86400);

/// The flags.
#[derive(Args, Debug, Default)]
pub struct ControlArgs {
    /// Read settings from this TOML file; flags win
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Listen for SIP over UDP and TCP (may be repeated) [default: 127.0.0.1:5060]
    #[arg(long, value_name = "ADDR:PORT")]
    sip: Vec<Listener>,

    /// Listen for SIP over TLS (may be repeated)
    #[arg(long, value_name = "ADDR:PORT")]
    sip_tls: Vec<Listener>,

    /// Serve LoST, metrics and the API (may be repeated) [default: 127.0.0.1:8080, unless --https is given]
    #[arg(long, value_name = "ADDR:PORT")]
    http: Vec<Listener>,

    /// Serve the same over TLS (may be repeated)
    #[arg(long, value_name = "ADDR:PORT")]
    https: Vec<Listener>,

    /// This element's certificate chain, in PEM form
    #[arg(long, value_name = "FILE")]
    tls_certificate: Option<PathBuf>,

    /// Its private key, in PEM form
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,

    /// The authorities that vouch for centres' certificates [default: the system's]
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,

    /// Take calls from `bluelight run` on this Unix socket
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,

    /// Keep records here, and what lets calls survive a restart [default: in memory only]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,

    /// Delete records after this long, such as 30d; 0 keeps them for ever [default: 90d]
    #[arg(long, value_name = "TIME")]
    retention: Option<Period>,

    /// Keep a centre's leg up when the caller hangs up
    #[arg(long)]
    keep_connection: bool,

    /// End a kept call after this long [default: 30m]
    #[arg(long, value_name = "TIME")]
    hold_limit: Option<Period>,

    /// How long after a call its centre may call back; 0 for never [default: 30m]
    #[arg(long, value_name = "TIME")]
    callback_window: Option<Period>,

    /// How long after a call others who call the caller get busy [default: 0]
    #[arg(long, value_name = "TIME")]
    line_guard: Option<Period>,

    /// Try the next centre when one is silent for this long [default: 2s]
    #[arg(long, value_name = "TIME")]
    silence_limit: Option<Period>,

    /// Try the next centre when one rings for this long [default: 60s]
    #[arg(long, value_name = "TIME")]
    ring_limit: Option<Period>,

    /// Probe every centre with OPTIONS this often [default: never]
    #[arg(long, value_name = "TIME")]
    probe_interval: Option<Period>,

    /// Subscribe to every centre's element, service and queue state
    #[arg(long)]
    subscribe: bool,

    /// Send calls for tel: targets to this gateway
    #[arg(long, value_name = "URI")]
    gateway: Option<SipUri>,

    /// The operator's name, which goes with each call [default: the element's]
    #[arg(long, value_name = "NAME")]
    operator: Option<String>,

    /// This element's domain name [default: the machine's]
    #[arg(long, value_name = "NAME")]
    element: Option<HostName>,

    #[command(flatten)]
    pub database: DatabaseArgs,

    #[command(flatten)]
    pub engine: EngineArgs,

    #[command(flatten)]
    pub routing: RoutingArgs,
}

/// The keys of the configuration file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ControlKeys {
    sip: OneOrMany<Listener>,
    sip_tls: OneOrMany<Listener>,
    pub http: OneOrMany<Listener>,
    https: OneOrMany<Listener>,
    tls_certificate: Option<PathBuf>,
    tls_key: Option<PathBuf>,
    tls_ca: Option<PathBuf>,
    tls_fallback: Option<bool>,
    control: Option<PathBuf>,
    pub state: Option<PathBuf>,
    database: Option<DatabaseUrl>,
    database_password_file: Option<PathBuf>,
    retention: Option<Period>,
    keep_connection: bool,
    hold_limit: Option<Period>,
    callback_window: Option<Period>,
    line_guard: Option<Period>,
    silence_limit: Option<Period>,
    ring_limit: Option<Period>,
    probe_interval: Option<Period>,
    subscribe: bool,
    gateway: Option<SipUri>,
    operator: Option<String>,
    element: Option<HostName>,
    advertise: Option<HostName>,
    public_url: Option<Url>,
    subscribers: Option<PathBuf>,
    max_pending: Option<NonZeroUsize>,
    unanswered_per_caller: Option<usize>,
    unanswered_per_sender: Option<usize>,
    proxy_protocol: OneOrMany<Network>,
    name_servers: OneOrMany<Listener>,
    centres: Vec<CentreKeys>,
    tokens: Vec<TokenKeys>,
    test_calls: Vec<ScheduledTest>,
}

impl ControlKeys {
    /// The tokens that can be read, and the faults of the others.
    pub fn credentials(&self, config: &Config) -> (Vec<Credential>, Faults) {
        let (mut credentials, mut faults) = (Vec::new(), Faults::default());
        let of_centres = self.centres.iter().map(|centre| centre.credentials(config));
        for read in self.tokens.iter().map(|token| token.credentials(config)).chain(of_centres) {
            match read {
                Ok(read) => credentials.extend(read),
                Err(fault) => faults.push(fault),
            }
        }
        (credentials, faults)
    }

    /// This element's name: the key's, or else the machine's.
    pub fn node(&self) -> String {
        let machine = || std::fs::read_to_string("/proc/sys/kernel/hostname").ok()?.trim().parse().ok();
        self.element.clone().or_else(machine).map_or(Settings::default().element, |HostName(name)| name)
    }

    /// Whether the file is plainly meant for `control`, and not only for `run` or `route`.
    pub fn are_for_control(&self) -> bool {
        let listens = [&self.sip, &self.sip_tls, &self.http, &self.https].iter().any(|key| !key.0.is_empty());
        listens || !self.centres.is_empty()
    }

    pub fn peer_options(&self, config: &Config) -> PeerOptions {
        let mut options = PeerOptions::default();
        let limits = &mut options.unanswered;
        limits.per_caller = self.unanswered_per_caller.map_or(limits.per_caller, NonZeroUsize::new);
        limits.per_sender = self.unanswered_per_sender.map_or(limits.per_sender, NonZeroUsize::new);
        options.proxy_protocol.clone_from(&self.proxy_protocol.0);
        options.test_calls = self.test_calls.iter().map(|ScheduledTest(call)| call.clone()).collect();
        config.interworking.apply(&mut options, config);
        options
    }
}

impl ControlArgs {
    /// Only what decides a route.
    pub fn for_routing(engine: EngineArgs, routing: RoutingArgs) -> Self {
        Self { engine, routing, ..Self::default() }
    }

    /// The options that the flags and the file give together. It reads no file, so they have no credentials yet.
    pub fn options(&self, config: &Config) -> anyhow::Result<Options> {
        let keys = &config.control;
        let addresses = |key: &OneOrMany<Listener>, flag, default: Option<u16>| -> Vec<SocketAddr> {
            let given: Vec<_> = key.unless_given(flag).into_iter().map(|Listener(address)| address).collect();
            default.filter(|_| given.is_empty()).map_or(given, |port| vec![([127, 0, 0, 1], port).into()])
        };
        let identity = match (
            config.path(&self.tls_certificate, &keys.tls_certificate),
            config.path(&self.tls_key, &keys.tls_key),
        ) {
            (None, None) => None,
            (Some(chain), Some(key)) => Some((chain, key)),
            _ => bail!("give --tls-certificate and --tls-key together"),
        };
        let https = addresses(&keys.https, &self.https, None);
        let retention = self.retention.or(keys.retention).map_or(DEFAULT_RETENTION, |Period(period)| period);
        Ok(Options {
            rules: self.engine.rules(config),
            mapping: self.routing.settings(config, &self.engine),
            relay: self.relay(keys)?,
            sip: addresses(&keys.sip, &self.sip, Some(5060)),
            sip_tls: addresses(&keys.sip_tls, &self.sip_tls, None),
            http: addresses(&keys.http, &self.http, https.is_empty().then_some(8080)),
            https,
            tls: TlsFiles { identity, authorities: config.path(&self.tls_ca, &keys.tls_ca) },
            hand_off: config.path(&self.control, &keys.control),
            state: config.path(&self.state, &keys.state),
            retention: Some(retention).filter(|retention| !retention.is_zero()),
            name_servers: addresses(&keys.name_servers, &[], None),
            subscribers: config.path(&self.routing.subscribers, &keys.subscribers),
            centres: keys.centres.iter().map(CentreKeys::centre).collect(),
            watching: Watching {
                probe_interval: self.probe_interval.or(keys.probe_interval).map(|Period(period)| period),
                subscribe: (self.subscribe || keys.subscribe).then(|| Package::STATES.to_vec()),
            },
            policy: self.routing.policy_settings(config)?,
            log_events: self.routing.log_settings(config),
            credentials: Vec::new(),
        })
    }

    fn relay(&self, keys: &ControlKeys) -> anyhow::Result<Settings> {
        let usual = Settings::default();
        let period = |flag: Option<Period>, key, usual| flag.or(key).map_or(usual, |Period(period)| period);
        let settings = Settings {
            element: self.element.clone().map_or_else(|| keys.node(), |HostName(name)| name),
            operator: self.operator.clone().or_else(|| keys.operator.clone()),
            advertised: keys.advertise.clone().map(|HostName(name)| name),
            gateway: self.gateway.clone().or_else(|| keys.gateway.clone()),
            public_url: keys.public_url.as_ref().map(|url| url.to_string().trim_end_matches('/').to_owned()),
            tls_fallback: keys.tls_fallback.unwrap_or(usual.tls_fallback),
            max_pending: keys.max_pending.map_or(usual.max_pending, NonZeroUsize::get),
            silence: period(self.silence_limit, keys.silence_limit, usual.silence),
            ring_limit: period(self.ring_limit, keys.ring_limit, usual.ring_limit),
            keep_connection: self.keep_connection || keys.keep_connection,
            hold_limit: period(self.hold_limit, keys.hold_limit, usual.hold_limit),
            callback_window: period(self.callback_window, keys.callback_window, usual.callback_window),
            line_guard: period(self.line_guard, keys.line_guard, usual.line_guard),
            centres: usual.centres,
        };
        if [settings.silence, settings.ring_limit, settings.hold_limit].iter().any(Duration::is_zero) {
            bail!("silence_limit, ring_limit and hold_limit must be longer than 0");
        } else if settings.gateway.as_ref().is_some_and(|gateway| gateway.scheme() == "tel") {
            bail!("the gateway must be a sip: or sips: URI");
        }
        Ok(settings)
    }
}
