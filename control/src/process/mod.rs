//! Starts the parts of the control process, and stops them.

mod event_loop;
mod member;
mod state;

use std::collections::HashMap;
use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bluelight_cluster::Cluster;
use bluelight_mapping::http::Client;
use bluelight_policy::{EventLog, Identity};
use bluelight_records::{Database, Recorder, Search};
use bluelight_relay::{CentreSettings, Now, Parts, Relay, Resumable, RouteKey, Tracing};
use bluelight_sip::{Destination, Interfaces};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use self::event_loop::EventLoop;
use self::member::ThisNode;
use crate::error::StartError;
use crate::fair_share::FairShare;
use crate::http::{self, Services};
use crate::load::{Loaded, load};
use crate::location_servers::LocationServers;
use crate::metrics::Metrics;
use crate::net::{HandOff, Listeners, Resolver, Streams};
use crate::options::{Options, PeerOptions};
use crate::relay_handle;
use crate::reload::Reloader;
use crate::reporter::{Inbox, Reporter};
use crate::routing_service::RoutingService;
use crate::status::Memory;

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
        let state = options.state.as_deref().map(state::claim).transpose()?.flatten();
        let Loaded { mut router, access, mut tls } =
            load(&options, &peers).map_err(StartError::configuration)?;
        let default_route = options.default_route().map_err(StartError::configuration)?.clone();
        let log = start_log(&options, tls.log_client.clone())?;
        router.centres.log = log.clone();

        let secret = state::route_key(options.state.as_deref())?;
        let key = RouteKey::new(&secret);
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
        let hand_off = hand_off.transpose()?;
        let metrics = Arc::new(Metrics::new().map_err(StartError::system)?);
        let (recorder, unfinished) = Recorder::open(options.state).map_err(StartError::system)?;
        let memory = Arc::new(recall(&recorder));
        let (handle, commands) = relay_handle::channel().map_err(StartError::system)?;
        router.location_servers =
            Some(LocationServers { listed: peers.location_servers, relay: handle.clone() });
        tls.refused = Some(metrics.certificates_refused.clone());
        let tls = Arc::new(tls);

        let runtime = |name, threads| {
            Builder::new_multi_thread().thread_name(name).worker_threads(threads).enable_all().build()
        };
        let cores = thread::available_parallelism().map_or(2, usize::from);
        let workers = runtime("routing", cores.clamp(2, 8)).map_err(StartError::system)?;
        let web = runtime("http", (cores / 2).clamp(1, 4)).map_err(StartError::system)?;
        let (rules, balancers) = (Arc::clone(&router.rules), peers.proxy_protocol.into_iter().collect());
        let streams = Streams::new(
            Arc::clone(&tls),
            access.clone(),
            Arc::clone(&rules),
            balancers,
            handle.clone(),
            workers.handle().clone(),
        );

        let mut listening: Vec<_> = addresses.plain.iter().map(|address| ("sip", *address)).collect();
        listening.extend(addresses.secure.iter().map(|address| ("sip_tls", *address)));
        let (mut settings, mut inboxes) = (options.relay, HashMap::new());
        settings.centres.clear();
        for (key, centre) in &router.centres.configured {
            settings.centres.insert(
                key.clone(),
                CentreSettings { plain: centre.plain, networks: centre.networks.clone() },
            );
            inboxes.extend(centre.location_url.clone().map(|url| (key.clone(), Inbox::new(url))));
        }
        let (element, profile, interfaces) =
            (settings.element.clone(), Arc::clone(&router.profile), Box::new(addresses));
        let mut relay =
            Relay::new(Parts { settings, rules, profile, default_route, key, interfaces }, Now::real());
        relay.limit_unanswered(peers.unanswered);
        relay.interwork(peers.interworking);
        if log.is_enabled() {
            relay.trace(if log.holds_personal_data() { Tracing::All } else { Tracing::Texts });
        }
        peers.test_calls.into_iter().for_each(|call| relay.schedule_test(call));
        let cluster = peers.database.map(|address| Arc::new(Cluster::new(address, Arc::clone(&recorder))));
        match cluster {
            Some(_) => relay.join_cluster(),
            // A file that can't be written has its own alarm.
            None => drop(recorder.write(Database::stop_shipping)),
        }
        unfinished.into_iter().for_each(|(record, resumable)| relay.restore(record, resumable));

        let routing =
            RoutingService { router, log: log.clone(), relay: handle.clone(), processors: FairShare::new() };
        let routing = Arc::new(routing);
        let services = Arc::new(Services {
            reloader: Reloader::new(
                Arc::clone(&routing),
                Arc::clone(&metrics),
                options.policy,
                Arc::clone(&tls),
            ),
            routing: Arc::clone(&routing),
            recorder: Arc::clone(&recorder),
            cluster: cluster.clone(),
            metrics: Arc::clone(&metrics),
            memory: Arc::clone(&memory),
            node: element.clone(),
            access,
        });

        let inside = web.enter();
        for (name, addresses, tls) in [("http", &options.http, None), ("https", &options.https, Some(&tls))] {
            for &address in addresses {
                let bound = http::serve(address, tls.cloned(), http::routes(Arc::clone(&services)));
                listening.push((name, bound.map_err(|error| StartError::listen("HTTP", address, &error))?));
            }
        }
        drop(inside);
        let inside = workers.enter();
        for (transport, listener) in stream_listeners {
            let listener = tokio::net::TcpListener::from_std(listener).map_err(StartError::system)?;
            workers.spawn(Arc::clone(&streams).accept(listener, transport));
        }
        let [hang_up, interrupt, terminate] =
            [SignalKind::hangup(), SignalKind::interrupt(), SignalKind::terminate()]
                .map(|kind| signal(kind).map_err(StartError::system));
        let signals = [hang_up?, interrupt?, terminate?];
        drop(inside);

        if let Some(cluster) = &cluster {
            let member = Arc::new(ThisNode(Arc::clone(&services)));
            cluster.start(member, options.retention, secret).map_err(StartError::system)?;
        }
        let report = move |serial| {
            match serial {
                Some(serial) => handle.run(move |relay| relay.stored(serial)),
                None => handle.run(Relay::distrust_storage),
            }
            cluster.iter().for_each(|cluster| cluster.committed());
        };
        recorder.start(options.retention, report).map_err(StartError::system)?;
        let (client, resolver) = (tls.client.clone(), Resolver::new(options.name_servers));
        let reporter = Reporter {
            recorder,
            metrics,
            memory,
            inboxes,
            client,
            log,
            element,
            workers: workers.handle().clone(),
        };
        let event_loop = EventLoop { relay, commands, udp, streams, hand_off, resolver, routing, reporter };
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let relay_thread =
            thread::Builder::new().name("relay".into()).spawn(move || event_loop.run(&stopped));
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
                        services.recorder.backlog();
                        if let Some(cluster) = &services.cluster {
                            services.metrics.note_cluster(&cluster.lag(), &cluster.nodes());
                        }
                        tokio::task::spawn_blocking(move || services.reloader.reload_if_changed());
                    }
                }
            }
        });
        self.stop.store(true, Ordering::Relaxed);
        let is_sound = self.relay_thread.join().is_ok();
        self.services.recorder.settle(LAST_WRITES);
        self.services.cluster.as_ref().map(|cluster| cluster.flush());
        self.services.routing.log.flush();
        self.workers.shutdown_background();
        self.web.shutdown_background();
        is_sound
    }
}

/// What the status page knew before a restart, as far as the latest records show it.
fn recall(recorder: &Recorder<Resumable>) -> Memory {
    let (memory, latest) = (Memory::default(), Search { limit: 1000, ..Search::default() });
    for record in recorder.read(|database| database.search(&latest)).unwrap_or_default() {
        memory.count(&record);
        memory.note_routes(&record);
    }
    memory
}

fn start_log(
    Options { relay, log_events, state, .. }: &Options,
    client: Client,
) -> Result<EventLog, StartError> {
    let agency_id = relay.operator.clone().unwrap_or_else(|| relay.element.clone());
    let identity = Identity { agency_id, element_id: relay.element.clone() };
    EventLog::start_with(log_events.clone(), identity, state.as_deref(), client)
        .map_err(StartError::configuration)
}
