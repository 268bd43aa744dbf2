//! `bluelight run`: starts the fast path and turns signals into calls.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Context;
use bluelight_control::status::{PAGE_POLICY, Standalone, Wire};
use bluelight_fastpath::{
    Collector, Console, Error, FastPath, Hardware, Health, HttpResponse, Options, Summary, Tap,
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tracing::{error, info, warn};

use crate::config::Config;
use crate::config::run::RunArgs;
use crate::failure::{Failure, Outcome};
use crate::service;

const TENDING: Duration = Duration::from_millis(40);
const REPORTING: Duration = Duration::from_millis(500);

/// What changes only at a restart.
#[derive(PartialEq)]
struct Fixed {
    options: Options,
    is_tap: bool,
    hep: Option<SocketAddr>,
    workers: Option<NonZeroU16>,
    propagate_link: bool,
}

impl Fixed {
    fn of(args: &RunArgs, config: &Config) -> Outcome<Self> {
        let (options, Hardware { workers, propagate_link, .. }) =
            (args.options(config)?, args.hardware(config)?);
        Ok(Self {
            options,
            is_tap: args.tap(config)?.is_some(),
            hep: args.hep(config)?,
            workers,
            propagate_link,
        })
    }
}

enum Running {
    Wire(Box<FastPath>),
    Tap(Box<Tap>),
}

impl Running {
    fn start(args: &RunArgs, config: &Config, fixed: &Fixed) -> Outcome<Self> {
        let (settings, overload) = (args.settings(config), args.overload(config)?);
        let started = if fixed.is_tap {
            Tap::start(&fixed.options, settings, overload).map(|tap| Self::Tap(tap.into()))
        } else {
            FastPath::start_on(&args.hardware(config)?, &fixed.options, settings, overload)
                .map(|fast_path| Self::Wire(fast_path.into()))
        };
        started.map_err(|error| match error {
            Error::Kernel(error) => Failure::of_ports(error),
            Error::Cpu(_) | Error::SocketPath(_) => Failure::usage(error),
            _ => error.into(),
        })
    }

    fn console(&self) -> &Console {
        match self {
            Self::Wire(fast_path) => fast_path.console(),
            Self::Tap(tap) => tap.console(),
        }
    }

    fn description(&self) -> &str {
        match self {
            Self::Wire(fast_path) => fast_path.description(),
            Self::Tap(tap) => tap.description(),
        }
    }

    fn tend(&mut self) -> Result<Health, Error> {
        match self {
            Self::Wire(fast_path) => fast_path.tend(),
            Self::Tap(tap) => tap.tend().map(|()| Health::Serving),
        }
    }
}

pub fn run(args: &RunArgs) -> Outcome {
    let config = Config::load(args.ports.config.as_deref())?;
    let fixed = Fixed::of(args, &config)?;
    let (stop, reload) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicBool::new(false)));
    for (signal, flag) in [(SIGINT, &stop), (SIGTERM, &stop), (SIGHUP, &reload)] {
        signal_hook::flag::register(signal, Arc::clone(flag))?;
    }

    let collector = fixed.hep.map(Collector::at).transpose().context("cannot open a socket for --hep")?;
    let mut running = Running::start(args, &config, &fixed)?;
    if let Some(collector) = collector {
        running.console().copy_to(collector);
    }
    let page = serve_page(running.console(), &config);
    info!("ready: {}", running.description());
    service::ready();

    let mut last_report = Instant::now();
    while !stop.load(Relaxed) {
        if reload.swap(false, Relaxed) {
            let reloaded = reload_file(args, &fixed, &running);
            running.console().note_reload(reloaded.is_err());
            match reloaded {
                Ok(()) => info!("reloaded the configuration"),
                Err(Failure::Usage(why) | Failure::Failed(why)) => {
                    error!("refused to reload, and the old settings stay: {why:#}")
                }
            }
        }
        if running.tend()? == Health::Replaced {
            info!("stopping: another process has taken over the ports, or detached them");
            return Ok(());
        }
        if last_report.elapsed() >= REPORTING {
            let summary = running.console().summary();
            if !summary.is_failed_open {
                service::alive();
            }
            page.iter().for_each(|page| update(page, &summary));
            last_report = Instant::now();
        }
        std::thread::sleep(TENDING);
    }
    service::stopping();
    drop(running);
    info!(
        "stopped{}",
        if fixed.is_tap { "" } else { "; the ports go on forwarding until `bluelight detach`" }
    );
    Ok(())
}

/// Has the metrics listener serve the status page too. Nothing about the page may keep the wire from starting.
fn serve_page(console: &Console, config: &Config) -> Option<Arc<Standalone>> {
    // This process may not be allowed to read the tokens' files. The page then lacks only the heaviest senders.
    let (credentials, _) = config.control.credentials(config);
    let page = Standalone::new(config.control.node(), credentials);
    let page = Arc::new(page.inspect_err(|fault| warn!("no status page is served: {fault}")).ok()?);
    update(&page, &console.summary());
    let served = Arc::clone(&page);
    console.serve_pages(move |request, _| {
        let (status, media_type, body) = served.get(request.path, request.authorization)?;
        let headers = [
            ("Content-Type", media_type),
            ("Content-Security-Policy", PAGE_POLICY),
            ("Cache-Control", "no-store"),
            ("X-Content-Type-Options", "nosniff"),
        ];
        Some(HttpResponse {
            status,
            headers: headers.map(|(name, value)| (name, value.into())).into(),
            body: body.into(),
        })
    });
    Some(page)
}

fn update(page: &Standalone, summary: &Summary) {
    let Summary { is_shedding, is_tap, .. } = *summary;
    let reports = if summary.is_failed_open { Vec::new() } else { summary.reports.clone() };
    page.update(
        Wire { reports, is_shedding, is_tap, senders: summary.heaviest_senders.clone() },
        summary.emergency_calls,
        summary.is_failing,
    );
}

fn reload_file(args: &RunArgs, fixed: &Fixed, running: &Running) -> Outcome {
    let config = Config::load(args.ports.config.as_deref())?;
    if Fixed::of(args, &config)? != *fixed {
        warn!(
            "the ports, modes, workers, sockets and state folder change only at a restart, which takes over in place"
        );
    }
    let (settings, overload) = (args.settings(&config), args.overload(&config)?);
    match running {
        Running::Wire(fast_path) => {
            fast_path.reload_with(settings, overload)?;
            fast_path.mark_links(&args.hardware(&config)?.link_marks)?;
        }
        Running::Tap(tap) => tap.reload(settings, overload),
    }
    Ok(())
}
