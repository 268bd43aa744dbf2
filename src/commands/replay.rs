//! `bluelight replay`.

use std::fs::File;
use std::io::stdin;
use std::path::{Path, PathBuf};

use anyhow::Context;
use bluelight_bench::traffic::{AddressMap, LabKeys, Recorder, Rewrite, Variation};
use bluelight_classifier::Network;
use bluelight_classifier::wire::Dscp;

use crate::failure::Outcome;
use crate::load_test::lab::LabSetup;
use crate::load_test::options::{Appliance, Place, Results, Speed};
use crate::load_test::output::Outputs;
use crate::load_test::session::{Session, Traffic};

#[derive(clap::Args)]
pub struct Args {
    /// Captures (pcap, pcapng, also with gzip) or files of SIP text; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Accepted for tcpreplay's sake: captures are always read into memory first
    #[arg(short = 'K', long = "preload-pcap", hide = true)]
    _preload: bool,

    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    speed: Speed,
    #[command(flatten)]
    changes: Changes,
    #[command(flatten)]
    results: Results,
    #[command(flatten)]
    appliance: Appliance,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Rewriting")]
struct Changes {
    /// Give each loop Call-IDs, tags, branches and TCP connections of its own, so that every call is new
    #[arg(long)]
    unique: bool,

    /// Move the addresses of one prefix into another, such as 10.0.0.0/8=198.18.0.0/15 (may be repeated)
    #[arg(long, value_name = "OLD=NEW", value_delimiter = ',', conflicts_with = "lab")]
    map_ip: Vec<AddressMap>,

    /// Send from this address or prefix (once for IPv4, once for IPv6)
    #[arg(long, value_name = "CIDR", value_delimiter = ',', conflicts_with = "lab")]
    source_ip: Vec<Network>,

    /// Send to this address or prefix (once for IPv4, once for IPv6)
    #[arg(long, value_name = "CIDR", value_delimiter = ',', conflicts_with = "lab")]
    destination_ip: Vec<Network>,

    /// Send with this DSCP [default: as recorded; 0 in the lab]
    #[arg(long, value_name = "N", value_parser = dscp)]
    dscp: Option<Dscp>,

    /// Work checksums out afresh, as a change of IP address does
    #[arg(long, alias = "fixcsum")]
    fix_checksums: bool,
}

pub fn run(args: Args) -> Outcome {
    let inputs: Vec<_> = args.files.iter().chain(&args.appliance.config).cloned().collect();
    args.results.forms.clone().report_on("replay", &inputs, |outputs| replay(args, outputs))
}

fn replay(mut args: Args, outputs: &mut Outputs) -> Outcome {
    let config = args.appliance.config()?;
    let (place, changes) = (&args.place, &args.changes);
    let session = Session::new("replay", place, &args.speed, &args.results, &args.files)?;
    let framing = session.framing();
    let maps =
        |own: &[Network]| own.iter().copied().map(AddressMap::onto).chain(changes.map_ip.clone()).collect();
    let rewrite = Rewrite {
        source_mac: place.source_mac.or(place.lab.then_some(framing.source)),
        destination_mac: place.destination_mac.or(place.lab.then_some(framing.destination)),
        sources: maps(&changes.source_ip),
        destinations: maps(&changes.destination_ip),
        into_lab: place.lab,
        dscp: changes.dscp.or(Dscp::try_from(0).ok().filter(|_| place.lab)),
        mend_checksums: changes.fix_checksums || changes.unique,
    };
    let mut recorder = Recorder::new(framing, rewrite);
    for path in &args.files {
        let mut add = || {
            if path == Path::new("-") {
                recorder.add(stdin().lock())
            } else {
                recorder.add(File::open(path)?)
            }
        };
        for warning in add().with_context(|| format!("cannot replay {}", path.display()))? {
            tracing::warn!("{}: {warning}", path.display());
        }
    }

    // Trust follows a host to its address in the lab.
    let trusted = &mut args.appliance.engine.trusted;
    if place.lab && !trusted.contains(&Network::ANY) {
        let moved = recorder.lab_addresses().filter(|(old, _)| trusted.iter().any(|it| it.contains(*old)));
        *trusted = moved.map(|(_, new)| Network::host(new)).collect();
    }
    let variation = match (changes.unique, place.is_measured()) {
        (true, _) => Variation::NewCalls,
        (false, true) => Variation::Stamped,
        (false, false) => Variation::None,
    };
    let mut appliance = args.appliance.arguments();
    if place.is_measured() {
        // `classify` looks at every port, and the fast path only at those that it is told.
        let ports = recorder.classify(args.appliance.engine.rules(&config));
        appliance
            .extend(ports.iter().filter(|&&port| port != 0).map(|port| format!("--sip-ports={port}").into()));
    }
    let source = &mut recorder.finish(variation)?;
    let description = match &args.files[..] {
        [first, others @ ..] if !others.is_empty() => {
            format!("Replay of {} and {} more", first.display(), others.len())
        }
        files => {
            format!("Replay of {}", files.iter().map(|only| only.display().to_string()).collect::<String>())
        }
    };
    let lab = LabSetup { limit: place.limit, arguments: appliance, keys: LabKeys::default() };
    session.run(Traffic { source, description, lab, scenario: None }, outputs)
}

fn dscp(text: &str) -> Result<Dscp, String> {
    text.parse::<i64>().map_err(|_| "write 0 to 63".to_owned())?.try_into()
}
