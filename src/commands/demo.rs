//! `bluelight demo`.

use std::io::{Write, stderr};
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Context;
use bluelight_bench::demo::{Comparison, Demo, LONGEST_CALL};

use crate::failure::{Failure, Outcome};
use crate::load_test::options::seconds;
use crate::load_test::output::Format;
use crate::load_test::terminal::{Status, stop_flag};

const LONGEST: Duration = Duration::from_secs(600);
const LONGEST_SHOWING: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
pub struct Args {
    /// For how many seconds of each flood calls are counted
    #[arg(long, value_name = "SECONDS", default_value = "6", value_parser = seconds)]
    duration: Duration,

    /// Then keep flooding until Ctrl-C, for an hour at most, and serve the status page on this address
    #[arg(long, value_name = "ADDR:PORT", num_args = 0..=1, default_missing_value = "127.0.0.1:8080")]
    status_page: Option<SocketAddr>,

    /// The form of the results on standard output
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

pub fn run(args: Args) -> Outcome {
    if args.duration > LONGEST {
        return Err(Failure::usage(anyhow::anyhow!(
            "--duration may be {} seconds at most",
            LONGEST.as_secs()
        )));
    }
    let listen = |address| {
        TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address}: give --status-page another"))
    };
    let (listener, stop) = (args.status_page.map(listen).transpose()?, stop_flag()?);
    let mut demo = Demo::new()?;
    let flood = |demo: &mut Demo, label, lap, length| {
        let end: Duration = length + LONGEST_CALL;
        let mut status = Status::new(label, Some(end));
        demo.flood(lap, length, &stop, |at| {
            status.show(at, || format!("{} of {} s", at.as_secs(), end.as_secs()))
        })
    };
    let without = flood(&mut demo, "flooding without Bluelight", 0, args.duration)?;
    let token = demo.install_bluelight(&std::env::current_exe()?)?;
    let with = flood(&mut demo, "flooding with Bluelight", 0, args.duration)?;
    args.format.print(&Comparison { without, with })?;

    let Some(listener) = listener else { return Ok(()) };
    writeln!(
        stderr(),
        "\nThe status page is ready at http://{}/, and the token {token} signs in. Ctrl-C ends the demo.",
        listener.local_addr()?
    )?;
    demo.show_status_page(listener);
    let start = Instant::now();
    for lap in (1..).take_while(|_| start.elapsed() < LONGEST_SHOWING) {
        match flood(&mut demo, "flooding", lap, Duration::from_secs(56)) {
            Err(_) if stop.load(Ordering::Relaxed) => break,
            round => drop(round?),
        }
    }
    Ok(())
}
