//! `bluelight run`: starts the fast path and turns signals into calls.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bluelight_fastpath::{Error, FastPath, Hardware, Health, Options};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tracing::{error, info, warn};

use crate::config::Config;
use crate::config::run::RunArgs;
use crate::failure::{Failure, Outcome};
use crate::service;

const TENDING: Duration = Duration::from_millis(40);

pub fn run(args: &RunArgs) -> Outcome {
    let config = Config::load(args.ports.config.as_deref())?;
    let (options, hardware) = (args.options(&config)?, args.hardware(&config)?);
    let (stop, reload) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicBool::new(false)));
    for (signal, flag) in [(SIGINT, &stop), (SIGTERM, &stop), (SIGHUP, &reload)] {
        signal_hook::flag::register(signal, Arc::clone(flag))?;
    }

    let started = FastPath::start_on(&hardware, &options, args.settings(&config), args.overload(&config)?);
    let mut fast_path = started.map_err(|error| match error {
        Error::Kernel(error) => Failure::of_ports(error),
        Error::Cpu(_) | Error::SocketPath(_) => Failure::usage(error),
        _ => error.into(),
    })?;
    info!("ready: {}", fast_path.description());
    service::ready();

    let mut last_report = Instant::now();
    while !stop.load(Relaxed) {
        if reload.swap(false, Relaxed) {
            let reloaded = reload_file(args, &options, &hardware, &fast_path);
            fast_path.note_reload(reloaded.is_err());
            match reloaded {
                Ok(()) => info!("reloaded the configuration"),
                Err(Failure::Usage(why) | Failure::Failed(why)) => {
                    error!("refused to reload, and the old settings stay: {why:#}")
                }
            }
        }
        if fast_path.tend()? == Health::Replaced {
            info!("stopping: another process has taken over the ports, or detached them");
            return Ok(());
        }
        if last_report.elapsed() >= Duration::from_secs(1) && fast_path.is_serving() {
            service::alive();
            last_report = Instant::now();
        }
        std::thread::sleep(TENDING);
    }
    service::stopping();
    drop(fast_path);
    info!("stopped; the ports go on forwarding until `bluelight detach`");
    Ok(())
}

fn reload_file(args: &RunArgs, options: &Options, hardware: &Hardware, fast_path: &FastPath) -> Outcome {
    let config = Config::load(args.ports.config.as_deref())?;
    let new = args.hardware(&config)?;
    let fixed = |hardware: &Hardware| (hardware.workers, hardware.propagate_link);
    if args.options(&config)? != *options || fixed(&new) != fixed(hardware) {
        warn!(
            "the ports, modes, workers, sockets and state folder change only at a restart, which takes over in place"
        );
    }
    fast_path.reload_with(args.settings(&config), args.overload(&config)?)?;
    Ok(fast_path.mark_links(&new.link_marks)?)
}
