//! The options that `replay` and `generate` share.

use std::ffi::OsString;
use std::num::{NonZeroU32, NonZeroU64};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use bluelight_bench::link::{Driver, Interface, Mac};
use bluelight_bench::measure::Matching;
use bluelight_bench::report::Thresholds;
use bluelight_bench::traffic::{Pace, Plan};
use clap::{ArgGroup, ValueEnum};

use super::output::Forms;
use crate::config::Config;
use crate::config::engine::EngineArgs;
use crate::failure::{Failure, Outcome};

/// How long a frame may take, and a call in a search.
pub const SHORT_TIMEOUT: Duration = Duration::from_secs(2);

/// Where the frames go.
#[derive(clap::Args)]
#[command(next_help_heading = "Where", group = ArgGroup::new("place"), group = ArgGroup::new("measured"))]
pub struct Place {
    /// Send out of this interface
    #[arg(short, long, value_name = "IF", group = "place", alias = "intf1")]
    pub interface: Option<String>,

    /// Send through Bluelight in network namespaces of our own, and measure
    #[arg(long, groups = ["place", "measured"])]
    pub lab: bool,

    /// Send nothing: write the frames to this capture; - is standard output
    #[arg(short, long, value_name = "FILE", group = "place", conflicts_with_all = ["topspeed", "json", "html", "junit"])]
    pub write: Option<PathBuf>,

    /// Measure what arrives on this interface, on the far side of the device
    #[arg(short, long, value_name = "IF", group = "measured", conflicts_with = "write")]
    pub receive: Option<String>,

    /// The network namespace that the receiving interface is in, by name or path
    #[arg(long, value_name = "NETNS", requires = "receive", conflicts_with = "lab")]
    pub receive_netns: Option<PathBuf>,

    /// Send although the interface carries a default route, by which a call could reach a real centre
    #[arg(long)]
    pub allow_default_route: bool,

    /// The kind of socket that sends [default: af-xdp where it works]
    #[arg(long, value_enum)]
    driver: Option<DriverName>,

    /// The SIP messages a second that the lab's Bluelight lets through
    #[arg(long, value_name = "N")]
    pub limit: Option<NonZeroU32>,

    /// The source MAC address of every frame
    #[arg(long, value_name = "MAC", alias = "enet-smac", conflicts_with = "lab")]
    pub source_mac: Option<Mac>,

    /// The destination MAC address of every frame, such as a router's
    #[arg(long, value_name = "MAC", alias = "enet-dmac", conflicts_with = "lab")]
    pub destination_mac: Option<Mac>,
}

#[derive(Clone, Copy, ValueEnum)]
enum DriverName {
    AfXdp,
    AfPacket,
}

impl Place {
    pub fn driver(&self) -> Option<Driver> {
        self.driver.map(|name| match name {
            DriverName::AfXdp => Driver::AfXdp,
            DriverName::AfPacket => Driver::AfPacket,
        })
    }

    /// The interface to send on, if there is one and it is safe to.
    pub fn open_interface(&self) -> Outcome<Option<Interface>> {
        if self.limit.is_some() && !self.lab {
            return Err(Failure::usage(anyhow!(
                "--limit is for the lab's Bluelight: add --lab, or use --count to stop after N frames"
            )));
        }
        let interface = self.interface.as_deref().map(Interface::named).transpose()?;
        interface.as_ref().filter(|_| !self.allow_default_route).map(refuse_default_route).transpose()?;
        Ok(interface)
    }

    pub fn is_measured(&self) -> bool {
        self.lab || self.receive.is_some()
    }
}

/// Refuses an interface from which a frame could reach the world.
pub fn refuse_default_route(interface: &Interface) -> Outcome {
    let Some(carrier) = interface.default_route()? else { return Ok(()) };
    let name = interface.name();
    let through = if carrier == name { String::new() } else { format!(" (through {carrier})") };
    Err(Failure::usage(anyhow!(
        "{name} carries a default route{through}, so an emergency call sent on it could reach a real \
         centre: use an isolated interface or --lab, or add --allow-default-route if you are sure"
    )))
}

/// How fast and for how long.
#[derive(clap::Args)]
#[command(next_help_heading = "Speed and length", group = ArgGroup::new("pace"))]
pub struct Speed {
    /// Send this many frames a second, or make this many whole calls
    #[arg(short, long, visible_alias = "cps", value_name = "N", group = "pace", value_parser = positive)]
    pub pps: Option<f64>,

    /// Send this many megabits a second
    #[arg(short = 'M', long, value_name = "N", group = "pace", value_parser = positive)]
    mbps: Option<f64>,

    /// Keep the traffic's own timing, this many times as fast [default: 1]
    #[arg(short = 'x', long, value_name = "N", group = "pace", value_parser = positive)]
    multiplier: Option<f64>,

    /// Send as fast as possible
    #[arg(short, long, group = "pace")]
    topspeed: bool,

    /// Play the traffic this many times; 0 is until --duration, --count or Ctrl-C
    #[arg(short, long = "loop", value_name = "N", default_value = "1")]
    laps: u64,

    /// Stop after this many seconds; in a search, the length of each trial [default there: 2]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub duration: Option<Duration>,

    /// Stop after this many frames, or whole calls
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,

    /// Shorten pauses to this many milliseconds
    #[arg(long, value_name = "MS", value_parser = positive)]
    maxsleep: Option<f64>,

    /// Find the highest rate with no emergency loss, and with no loss at all, up to --pps if that is given
    #[arg(long, requires = "measured", conflicts_with_all = ["mbps", "multiplier", "laps", "count", "maxsleep"])]
    pub search: bool,
}

impl Speed {
    /// The plan of one trial of a search.
    pub fn trial(&self, pace: Pace) -> Plan {
        Plan::looped(pace, self.duration.unwrap_or(Duration::from_secs(2)))
    }

    pub fn plan(&self) -> Plan {
        let asked =
            self.pps.map(Pace::Pps).or(self.mbps.map(Pace::Mbps)).or(self.topspeed.then_some(Pace::TopSpeed));
        Plan {
            pace: asked.unwrap_or(Pace::Multiplier(self.multiplier.unwrap_or(1.0))),
            laps: NonZeroU64::new(self.laps),
            duration: self.duration,
            frames: self.count.map(NonZeroU64::get),
            longest_gap: self.maxsleep.map(|milliseconds| Duration::from_secs_f64(milliseconds / 1e3)),
        }
    }
}

/// What is measured, and what is done with it.
#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub struct Results {
    #[command(flatten)]
    pub forms: Forms,

    /// How arrivals are recognised
    #[arg(long = "match", value_enum, value_name = "BY", default_value_t)]
    matching: MatchingName,

    /// A frame that takes longer to arrive is lost, and so is a call that takes longer to be answered
    /// [default: 2; for whole calls 32, unless in a search]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,

    /// Fail if more than this share of the emergency calls' frames is lost, or of whole emergency calls fails
    #[arg(long, value_name = "PERCENT", value_parser = percent, requires = "measured", conflicts_with = "search")]
    max_emergency_loss: Option<f64>,

    /// Fail if more than this share of all frames is lost, or of all whole calls fails
    #[arg(long, value_name = "PERCENT", value_parser = percent, requires = "measured", conflicts_with = "search")]
    max_loss: Option<f64>,

    /// Fail if the 99th percentile of emergency signalling's latency, or of emergency calls' set-up, is above this
    #[arg(long, value_name = "MS", value_parser = positive, requires = "measured", conflicts_with = "search")]
    max_emergency_latency: Option<f64>,

    /// Fail if the sender reaches less than this share of the rate asked for
    #[arg(long, value_name = "PERCENT", value_parser = percent, conflicts_with_all = ["search", "topspeed", "write"])]
    min_rate: Option<f64>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum MatchingName {
    /// Every frame, by its addresses and payload: for a bridge or a router
    #[default]
    Frames,
    /// Every SIP message, by Call-ID and CSeq: for a proxy or a NAT
    Sip,
}

impl Results {
    pub fn matching(&self) -> Matching {
        match self.matching {
            MatchingName::Frames => Matching::Frames,
            MatchingName::Sip => Matching::Sip,
        }
    }

    pub fn thresholds(&self) -> Thresholds {
        Thresholds {
            emergency_loss: self.max_emergency_loss,
            loss: self.max_loss,
            emergency_latency: self.max_emergency_latency,
            rate: self.min_rate,
        }
    }
}

/// What counts as an emergency, for the classes of a capture and for the lab's Bluelight.
#[derive(clap::Args)]
#[command(next_help_heading = "Classes, and the lab's Bluelight")]
pub struct Appliance {
    #[command(flatten)]
    pub engine: EngineArgs,

    /// Bluelight's configuration file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

impl Appliance {
    pub fn config(&self) -> Outcome<Config> {
        Config::load(self.config.as_deref())
    }

    /// The same flags, for `bluelight run`.
    pub fn arguments(&self) -> Vec<OsString> {
        let EngineArgs { country, trusted, roamers_dial_any_country, .. } = &self.engine;
        let flags = (country.iter().map(|country| format!("--country={country}")))
            .chain(trusted.iter().map(|network| format!("--trusted={network}")))
            .chain(roamers_dial_any_country.then(|| "--roamers-dial-any-country".to_owned()));
        let config = self.config.iter().flat_map(|path| ["--config".into(), path.into()]);
        flags.map(OsString::from).chain(config).collect()
    }
}

fn positive(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().parse().ok().filter(|number| (1e-6..=1e12).contains(number));
    number.ok_or("write a number from 0.000001 to 1e12, such as 2500 or 0.5")
}

/// Seconds, or a time with its unit.
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let time = bluelight_formats::duration::parse(text).ok();
    time.filter(|time| (1e-3..=1e8).contains(&time.as_secs_f64()))
        .ok_or("write seconds, such as 30 or 0.5, or a time such as 500ms, 10min or 2h")
}

pub fn percent(text: &str) -> Result<f64, &'static str> {
    let number =
        text.trim().trim_end_matches('%').parse().ok().filter(|number| (0.0..=100.0).contains(number));
    number.ok_or("write a percentage from 0 to 100, such as 0 or 0.5%")
}
