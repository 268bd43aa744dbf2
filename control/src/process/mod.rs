//! Starts the parts of the control process, and stops them.

mod options;
mod reload;
mod state;

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bluelight_mapping::Mapper;
use bluelight_mapping::http::Client;
use bluelight_policy::{EventLog, Identity, Policies};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

pub use options::{Centre, Options, PeerOptions, StartError};
pub(crate) use reload::Reloader;

use crate::centres::Centres;
use crate::flow::{Destination, Interfaces, Transport};
use crate::http::{self, Access, Services};
use crate::japan::Japan;
use crate::ledger::{Inbox, Ledger};
use crate::metrics::Metrics;
use crate::net::{HandOff, Listeners, RelayHandle, Resolver, Streams, Switchboard, errand_queue};
use crate::planner::Planner;
use crate::profile::{Profile, Standard};
use crate::records::Recorder;
use crate::relay::{CentreSettings, Now, Parts, Relay};
use crate::turns::Turns;

/// How often the files and the records' storage are looked at.
const ROUND: Duration = Duration::from_millis(500);

/// How long stopping waits for the last records to be stored.
const LAST_WRITES: Duration = Duration::from_secs(3);

/// A running control process.
pub struct Process {
    /// What each listener speaks, and its address with the port that it was given.
    pub listening: Vec<(&'static str, SocketAddr)>,
    services: Arc<Services>,
    relay_thread: JoinHandle<()>,
    stop: Arc<AtomicBool>,
    /// Hang-up, interrupt and terminate.
    signals: [Signal; 3],
    /// Locating, routing and SIP over streams.
    workers: Runtime,
    /// HTTP, apart so that no flood of it can delay a call.
    web: Runtime,
    _state: Option<File>,
}

impl Process {
    /// Loads the tables, binds every listener, and starts serving.
    pub fn start(options: Options) -> Result<Self, StartError> {
        Self::start_with(options, PeerOptions::default())
    }

    /// The same, with other than the usual options for peers.
    pub fn start_with(options: Options, peers: PeerOptions) -> Result<Self, StartError> {
        let (handle, errands) = errand_queue().map_err(StartError::system)?;
        let state = options.state.as_deref().map(state::claim).transpose()?.flatten();
        let planner = Arc::new(planner(&options, handle.clone())?);
        let Options { rules, relay: mut settings, tls, centres, .. } = options;
        let default_route = planner.mapper.default_route().cloned().ok_or_else(|| {
            StartError::configuration(
                "give --default-route URI: it takes the calls that no centre covers or answers",
            )
        })?;
        let access = Access::new(options.credentials).map_err(StartError::Configuration)?;
        let client =
            Client::new(planner.mapper.settings().ca_file.as_deref()).map_err(StartError::configuration)?;
        let serves_tls = !options.sip_tls.is_empty() || !options.https.is_empty();
        let (acceptor, connector) = (serves_tls.then(|| tls.acceptor()).transpose()?, tls.connector()?);

        let key = state::route_key(options.state.as_deref())?;
        let Listeners { udp, streams: stream_listeners, mut addresses } =
            Listeners::bind(&options.sip, &options.sip_tls)?;
        if let Some(server) = Destination::of(default_route.as_str()).and_then(|route| route.literal())
            && addresses.facing(server.transport, server.address.ip()).is_none()
        {
            tracing::warn!(
                "the default route can't be reached from any --sip address: give one that has a route to it"
            );
        }
        let hand_off = options.hand_off.as_deref().map(|path| {
            let explain = |error| format!("cannot listen for the fast path at {}: {error}", path.display());
            HandOff::listen(path).map_err(explain).map_err(StartError::System)
        });
        let (hand_off, metrics) =
            (hand_off.transpose()?, Arc::new(Metrics::new().map_err(StartError::system)?));
        let (recorder, unfinished) =
            Recorder::open(options.state, Arc::clone(&metrics)).map_err(StartError::system)?;

        let runtime = |name, threads| {
            Builder::new_multi_thread().thread_name(name).worker_threads(threads).enable_all().build()
        };
        let cores = thread::available_parallelism().map_or(2, usize::from);
        let workers = runtime("routing", cores.clamp(2, 8)).map_err(StartError::system)?;
        let web = runtime("http", (cores / 2).clamp(1, 4)).map_err(StartError::system)?;
        let rules = Arc::new(rules);
        let streams = Streams::new(
            connector,
            Arc::clone(&rules),
            peers.proxy_protocol.into_iter().collect(),
            handle.clone(),
            workers.handle().clone(),
        );

        let mut listening: Vec<_> = addresses.plain.iter().map(|address| ("sip", *address)).collect();
        listening.extend(addresses.secure.iter().map(|address| ("sip_tls", *address)));
        let each_uri = || {
            centres
                .iter()
                .flat_map(|centre| centre.uris.iter().map(move |uri| (uri.key().to_owned(), centre)))
        };
        let for_relay =
            |centre: &Centre| CentreSettings { plain: centre.plain, networks: centre.networks.clone() };
        settings.centres = each_uri().map(|(key, centre)| (key, for_relay(centre))).collect();
        let inboxes = each_uri()
            .filter_map(|(key, centre)| Some((key, Inbox::new(centre.location_url.clone()?))))
            .collect();

        let element = settings.element.clone();
        let (profile, interfaces) = (Arc::clone(&planner.profile), Box::new(addresses));
        let mut relay =
            Relay::new(Parts { settings, rules, profile, default_route, key, interfaces }, Now::real());
        relay.limit_unanswered(peers.unanswered);
        unfinished.into_iter().for_each(|(record, resumable)| relay.restore(record, resumable));
        let services = Arc::new(Services {
            reloader: Reloader::new(Arc::clone(&planner), Arc::clone(&metrics), options.policy),
            planner: Arc::clone(&planner),
            recorder: Arc::clone(&recorder),
            metrics: Arc::clone(&metrics),
            relay: handle.clone(),
            access,
        });

        let inside = web.enter();
        for (name, addresses, tls) in
            [("http", &options.http, None), ("https", &options.https, acceptor.as_ref())]
        {
            for &address in addresses {
                let bound = http::serve(address, tls.cloned(), Arc::clone(&services));
                listening.push((name, bound.map_err(|error| StartError::listen("HTTP", address, &error))?));
            }
        }
        drop(inside);
        let inside = workers.enter();
        for (transport, listener) in stream_listeners {
            let listener = tokio::net::TcpListener::from_std(listener).map_err(StartError::system)?;
            workers.spawn(
                Arc::clone(&streams)
                    .accept(listener, acceptor.clone().filter(|_| transport == Transport::Tls)),
            );
        }
        let [hang_up, interrupt, terminate] =
            [SignalKind::hangup(), SignalKind::interrupt(), SignalKind::terminate()]
                .map(|kind| signal(kind).map_err(StartError::system));
        let signals = [hang_up?, interrupt?, terminate?];
        drop(inside);

        let to_relay = handle.clone();
        let report = move |serial| match serial {
            Some(serial) => to_relay.run(move |relay| relay.stored(serial)),
            None => to_relay.run(Relay::distrust_storage),
        };
        recorder.start(options.retention, report).map_err(StartError::system)?;
        let (client, runtime) = (Arc::new(client), workers.handle().clone());
        let ledger = Ledger {
            recorder,
            metrics: Arc::clone(&metrics),
            inboxes,
            client,
            log: Arc::clone(&planner.log),
            element,
            workers: runtime.clone(),
        };
        let resolver = Resolver::new(options.name_servers);
        let switchboard = Switchboard {
            relay,
            errands,
            handle,
            udp,
            streams,
            hand_off,
            resolver,
            planner,
            ledger,
            metrics,
            workers: runtime,
        };
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let relay_thread =
            thread::Builder::new().name("relay".into()).spawn(move || switchboard.run(&stopped));
        let relay_thread = relay_thread.map_err(StartError::system)?;
        Ok(Self { listening, services, relay_thread, stop, signals, workers, web, _state: state })
    }

    /// Serves until SIGINT or SIGTERM, and reloads on SIGHUP. Calls in progress are left up, for the next
    /// process to carry on. `alive` is called twice a second while the relay serves. False if the relay failed.
    pub fn run(mut self, alive: impl Fn()) -> bool {
        let mut last_beat = 0;
        let [hang_up, interrupt, terminate] = &mut self.signals;
        self.workers.block_on(async {
            while !self.relay_thread.is_finished() {
                let services = Arc::clone(&self.services);
                tokio::select! {
                    _ = interrupt.recv() => break,
                    _ = terminate.recv() => break,
                    _ = hang_up.recv() => drop(tokio::task::spawn_blocking(move || services.reloader.reload())),
                    () = tokio::time::sleep(ROUND) => {
                        let beat = services.metrics.beats.load(Ordering::Relaxed);
                        if std::mem::replace(&mut last_beat, beat) != beat {
                            alive();
                        }
                        services.recorder.alarm();
                        tokio::task::spawn_blocking(move || services.reloader.reload_if_changed());
                    }
                }
            }
        });
        self.stop.store(true, Ordering::Relaxed);
        let is_sound = self.relay_thread.join().is_ok();
        self.services.recorder.settle(LAST_WRITES);
        self.services.planner.log.flush();
        self.workers.shutdown_background();
        self.web.shutdown_background();
        is_sound
    }
}

fn planner(options: &Options, relay: RelayHandle) -> Result<Planner, StartError> {
    let mapper = Mapper::load(options.mapping.clone()).map_err(StartError::configuration)?;
    let profile: Arc<dyn Profile> = if options.rules.countries().iter().any(|country| country.code() == "JP")
    {
        Arc::new(Japan::load(options.subscribers.clone()).map_err(StartError::configuration)?)
    } else if options.subscribers.is_some() {
        return Err(StartError::configuration(
            "a subscriber table is part of the Japanese profile: add --country JP",
        ));
    } else {
        Arc::new(Standard)
    };
    let policies = Arc::new(Policies::load(&options.policy).map_err(StartError::configuration)?).into();
    let element_id = options.relay.element.clone();
    let identity = Identity {
        agency_id: options.relay.operator.clone().unwrap_or_else(|| element_id.clone()),
        element_id,
    };
    let (state, ca_file) = (options.state.as_deref(), options.mapping.ca_file.as_deref());
    let log = Arc::new(
        EventLog::start(options.log_events.clone(), identity, state, ca_file)
            .map_err(StartError::configuration)?,
    );
    let centres = Centres::new(&options.centres, options.watching.clone(), state, Arc::clone(&log));
    Ok(Planner { mapper, profile, policies, centres, log, relay, turns: Turns::new() })
}
