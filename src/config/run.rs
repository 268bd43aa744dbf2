//! The settings of the fast path.

use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use bluelight_classifier::admission::{DoubtfulList, LimitRange, Priority};
use bluelight_classifier::{Fairness, Network, Rules};
use bluelight_ebpf::{Policy, XdpMode};
use bluelight_fastpath::{CopyMode, HandoffMode, Hardware, Options, Overload, Polling, Settings, Shedding};
use clap::Args;
use serde::Deserialize;

use super::engine::EngineArgs;
use super::run_values::{
    BitRate, Copying, DscpKeys, Handoff, Ipv6Prefix, Limit, LinkPriorityKeys, Order, Peers, Shed, Waiting,
    Xdp,
};
use super::{Config, OneOrMany};
use crate::failure::{Failure, Outcome};

const RETRY_AFTER: u32 = 30;

/// The keys of the configuration file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct RunKeys {
    access: Option<String>,
    core: Option<String>,
    one_port: bool,
    tap: Option<String>,
    hep: Option<SocketAddr>,
    limit: Option<Limit>,
    limit_floor: Option<NonZeroU32>,
    limit_ceiling: Option<NonZeroU32>,
    priority: Option<Order>,
    doubtful_senders: OneOrMany<Network>,
    doubtful_numbers: OneOrMany<String>,
    link_rate: Option<BitRate>,
    shed: Option<Shed>,
    retry_after: Option<u32>,
    control: Option<PathBuf>,
    handoff: Option<Handoff>,
    state: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
    sip_ports: Vec<NonZeroU16>,
    xdp_mode: Option<Xdp>,
    copy_mode: Option<Copying>,
    polling: Option<Waiting>,
    cpus: Vec<usize>,
    workers: Option<NonZeroU16>,
    propagate_link: bool,
    dscp: DscpKeys,
    pcp: LinkPriorityKeys,
    mpls_tc: LinkPriorityKeys,
    media_idle_seconds: Option<NonZeroU16>,
    ipv6_prefix: Option<Ipv6Prefix>,
    peers: Peers,
}

impl RunKeys {
    /// Whether the file names a port for `run`, and no control process for it to hand calls to.
    pub fn is_for_a_lone_fast_path(&self) -> bool {
        (self.access.is_some() || self.tap.is_some()) && self.control.is_none()
    }

    pub(super) fn sip_ports(&self) -> Vec<u16> {
        self.sip_ports.iter().map(|port| port.get()).collect()
    }

    fn ipv6_prefix(&self) -> u8 {
        self.ipv6_prefix.map_or(Fairness::IPV6_PREFIX, |prefix| prefix.0)
    }

    pub(super) fn fairness(&self) -> Fairness {
        Fairness::new(
            self.ipv6_prefix(),
            self.peers.0.iter().filter_map(|peer| Some((peer.network, peer.weight?))),
        )
    }
}

/// The flags that name the ports.
#[derive(Args, Clone, Debug, Default)]
pub struct PortArgs {
    /// Read settings from this TOML file; flags win
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// The port towards the callers
    #[arg(long, value_name = "IF")]
    access: Option<String>,

    /// The port towards the SIP servers
    #[arg(long, value_name = "IF")]
    core: Option<String>,

    /// Use no core port: mark and police on --access, and pass frames to this host
    #[arg(long, conflicts_with = "core")]
    one_port: bool,
}

impl PortArgs {
    /// The mirror port to watch, if any: that of the flag `--tap`, or the file's unless flags name other ports.
    pub fn tap<'a>(&self, flag: Option<&'a str>, config: &'a Config) -> Outcome<Option<&'a str>> {
        let keys = &config.run;
        if flag.is_some() || self.access.is_some() || self.core.is_some() || self.one_port {
            return Ok(flag);
        }
        if keys.tap.is_some() && (keys.access.is_some() || keys.core.is_some() || keys.one_port) {
            return Err(Failure::usage(anyhow!(
                "the configuration has both `tap` and the ports of a wire: remove one"
            )));
        }
        Ok(keys.tap.as_deref())
    }

    /// The access port and any core port, or `None` if neither is named.
    pub fn given(&self, config: &Config) -> Outcome<Option<(String, Option<String>)>> {
        let keys = &config.run;
        let one_port = self.one_port || (keys.one_port && self.core.is_none());
        let core = self.core.as_ref().or(keys.core.as_ref().filter(|_| !self.one_port));
        let fault = match (self.access.as_ref().or(keys.access.as_ref()), core, one_port) {
            (None, None, false) => return Ok(None),
            (Some(access), core @ Some(_), false) | (Some(access), core @ None, true) => {
                return Ok(Some((access.clone(), core.cloned())));
            }
            (None, ..) => "name the port towards the callers with --access",
            (_, None, _) => "name the port towards the servers with --core, or use --one-port",
            (_, Some(_), _) => "the configuration has both `core` and `one_port`: remove one",
        };
        Err(Failure::usage(anyhow!(fault)))
    }

    /// The access port and any core port.
    pub fn required(&self, config: &Config) -> Outcome<(String, Option<String>)> {
        self.given(config)?.ok_or_else(|| Failure::usage(anyhow!("name the ports with --access and --core")))
    }
}

/// The flags of `run`.
#[derive(Args, Clone, Debug, Default)]
pub struct RunArgs {
    #[command(flatten)]
    pub ports: PortArgs,

    /// Only watch this mirror port: transmit nothing, and count what a limit would have shed
    #[arg(long, value_name = "IF", conflicts_with_all = ["access", "core", "one_port", "propagate_link"])]
    tap: Option<String>,

    #[command(flatten)]
    engine: EngineArgs,

    /// The SIP messages a second that the servers can take, or `auto` to follow them [default: no limit]
    #[arg(long, value_name = "N|auto")]
    limit: Option<Limit>,

    /// With --limit auto: the least that it may be [default: 50]
    #[arg(long, value_name = "N")]
    limit_floor: Option<NonZeroU32>,

    /// With --limit auto: the most that it may be
    #[arg(long, value_name = "N")]
    limit_ceiling: Option<NonZeroU32>,

    /// How emergency calls rank under the limit [default: fair]
    #[arg(long, value_name = "ORDER")]
    priority: Option<Order>,

    /// Police other traffic so that a link of this rate never fills, such as 100M or 10G
    #[arg(long, value_name = "BITS")]
    link_rate: Option<BitRate>,

    /// What an ordinary request gets when there is no room for it [default: drop]
    #[arg(long, value_name = "HOW")]
    shed: Option<Shed>,

    /// With --shed 503: callers are asked to wait from this long to twice it [default: 30]
    #[arg(long, value_name = "SECONDS")]
    retry_after: Option<u32>,

    /// Hand emergency calls to the control process that listens here
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,

    /// What the control process gets [default: divert]
    #[arg(long, value_name = "MODE")]
    handoff: Option<Handoff>,

    /// Keep the emergency calls in progress here, so that they keep their class over a restart
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,

    /// Serve /metrics and /healthz here
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<SocketAddr>,

    /// Copy urgent signalling to this HEP 3 collector, such as Homer or sngrep
    #[arg(long, value_name = "ADDR:PORT")]
    hep: Option<SocketAddr>,

    /// The ports of SIP [default: 5060]
    #[arg(long, visible_alias = "sip-port", value_name = "PORT", value_delimiter = ',')]
    sip_ports: Vec<NonZeroU16>,

    /// While one port has no link, hold the other down, so that routers on both sides reroute
    #[arg(long)]
    propagate_link: bool,

    /// Where the XDP program runs [default: auto]
    #[arg(long, value_name = "MODE", help_heading = "Tuning")]
    xdp_mode: Option<Xdp>,

    /// How frames reach the workers [default: auto, which is copy]
    #[arg(long, value_name = "MODE", help_heading = "Tuning")]
    copy_mode: Option<Copying>,

    /// How workers wait for frames [default: auto]
    #[arg(long, value_name = "MODE", help_heading = "Tuning")]
    polling: Option<Waiting>,

    /// The number of workers, at most one for each queue [default: one for each of --cpus, or up to 4]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    workers: Option<NonZeroU16>,

    /// Pin the workers to these processors [default: near the card, and off its interrupts]
    #[arg(long, value_name = "CPU", value_delimiter = ',', help_heading = "Tuning")]
    cpus: Vec<usize>,
}

impl RunArgs {
    /// Refuses a file that `run` would refuse. A file that names no port leaves them to the flags.
    pub fn check(config: &Config) -> Outcome {
        let mut args = Self::default();
        if args.tap(config)?.is_none() && args.ports.given(config)?.is_none() {
            (args.ports.access, args.ports.core) = (Some("access".into()), Some("core".into()));
        }
        args.options(config)?.control_address().map_err(Failure::usage)?;
        args.hardware(config).and(args.overload(config)).and(args.hep(config)).map(drop)
    }

    /// The mirror port, if it is to watch one.
    pub fn tap<'a>(&'a self, config: &'a Config) -> Outcome<Option<&'a str>> {
        self.ports.tap(self.tap.as_deref(), config)
    }

    /// The mirror port, or else the access port and any core port.
    fn port_names(&self, config: &Config) -> Outcome<(String, Option<String>)> {
        self.tap(config)?.map_or_else(|| self.ports.required(config), |tap| Ok((tap.to_owned(), None)))
    }

    fn has_one_port(&self, config: &Config) -> Outcome<bool> {
        Ok(self.tap(config)?.is_none() && self.ports.required(config)?.1.is_none())
    }

    /// The HEP collector, if there is one.
    pub fn hep(&self, config: &Config) -> Outcome<Option<SocketAddr>> {
        let fault = match self.hep.or(config.run.hep) {
            Some(address) if address.port() == 0 || address.ip().is_unspecified() => {
                "--hep takes the collector's own address and port, such as 192.0.2.9:9060"
            }
            Some(_) if self.has_one_port(config)? => {
                "with one port no worker reads the messages, so --hep has none to copy: leave it out"
            }
            address => return Ok(address),
        };
        Err(Failure::usage(anyhow!(fault)))
    }

    /// What is fixed at the start.
    pub fn options(&self, config: &Config) -> Outcome<Options> {
        let keys = &config.run;
        let (access, core) = self.port_names(config)?;
        let path = |flag: &Option<PathBuf>, key: &Option<PathBuf>| {
            flag.clone().or_else(|| key.as_ref().map(|path| config.resolve(path)))
        };
        Ok(Options {
            access,
            core,
            xdp: match self.xdp_mode.or(keys.xdp_mode) {
                None | Some(Xdp::Auto) => None,
                Some(Xdp::Native) => Some(XdpMode::Native),
                Some(Xdp::Generic) => Some(XdpMode::Generic),
            },
            copy: match self.copy_mode.or(keys.copy_mode) {
                None | Some(Copying::Auto) => None,
                Some(Copying::ZeroCopy) => Some(CopyMode::ZeroCopy),
                Some(Copying::Copy) => Some(CopyMode::Copy),
            },
            polling: match self.polling.or(keys.polling) {
                None | Some(Waiting::Auto) => Polling::Adaptive,
                Some(Waiting::Busy) => Polling::Busy,
                Some(Waiting::Sleep) => Polling::Sleep,
            },
            cpus: if self.cpus.is_empty() { &keys.cpus } else { &self.cpus }.clone(),
            control: path(&self.control, &keys.control),
            state: path(&self.state, &keys.state),
            metrics: self.metrics.or(keys.metrics),
        })
    }

    /// How the machine and its links are used.
    pub fn hardware(&self, config: &Config) -> Outcome<Hardware> {
        let mut hardware = Hardware::default();
        hardware.workers = self.workers.or(config.run.workers);
        hardware.propagate_link = self.propagate_link || config.run.propagate_link;
        hardware.link_marks = LinkPriorityKeys::marks(&config.run.pcp, &config.run.mpls_tc);
        if hardware.propagate_link && self.has_one_port(config)? {
            return Err(Failure::usage(anyhow!(
                "--propagate-link needs two ports: name --core, or leave it out"
            )));
        }
        Ok(hardware)
    }

    /// The bounds of the limit, if that finds itself.
    fn auto_limit(&self, keys: &RunKeys) -> Option<LimitRange> {
        let usual = LimitRange::default();
        let ceiling = self.limit_ceiling.or(keys.limit_ceiling).unwrap_or(usual.ceiling);
        let floor = self.limit_floor.or(keys.limit_floor).unwrap_or(usual.floor.min(ceiling));
        (self.limit.or(keys.limit) == Some(Limit::Auto)).then_some(LimitRange { floor, ceiling })
    }

    /// How the limit is found and shared. A reload can change it.
    pub fn overload(&self, config: &Config) -> Outcome<Overload> {
        let (keys, mut overload) = (&config.run, Overload::default());
        overload.auto_limit = self.auto_limit(keys);
        if let Some(LimitRange { floor, ceiling }) = overload.auto_limit {
            if floor > ceiling {
                return Err(Failure::usage(anyhow!(
                    "the limit's floor of {floor} is above its ceiling of {ceiling}"
                )));
            }
            if self.tap(config)?.is_some() {
                return Err(Failure::usage(anyhow!(
                    "a tap can't try the servers with a limit, so that can't be `auto`: give a number, or none"
                )));
            }
            if self.has_one_port(config)? {
                return Err(Failure::usage(anyhow!(
                    "with one port the servers' answers pass unseen, so the limit can't be `auto`: give a number"
                )));
            }
        }
        overload.suspicion.priority = match self.priority.or(keys.priority) {
            None | Some(Order::Fair) => Priority::Fair,
            Some(Order::Strict) => Priority::Strict,
        };
        let numbers = keys.doubtful_numbers.0.iter().map(String::as_str);
        overload.suspicion.listed = DoubtfulList::new(keys.doubtful_senders.0.iter().copied(), numbers);
        Ok(overload)
    }

    /// What else a reload can change.
    pub fn settings(&self, config: &Config) -> Settings {
        let keys = &config.run;
        let mut rules = self.engine.rule_settings(config);
        if !self.sip_ports.is_empty() {
            rules.sip_ports = self.sip_ports.iter().map(|port| port.get()).collect();
        }
        let defaults = Policy::default();
        Settings {
            rules: Arc::new(Rules::new(&rules)),
            policy: Policy {
                limit: match self.limit.or(keys.limit) {
                    Some(Limit::Fixed(messages)) => Some(messages),
                    _ => self.auto_limit(keys).map(|range| range.start()),
                },
                link_rate: self.link_rate.or(keys.link_rate).map(|rate| rate.0),
                marks: keys.dscp.over(defaults.marks),
                media_idle: keys
                    .media_idle_seconds
                    .map_or(defaults.media_idle, |seconds| Duration::from_secs(seconds.get().into())),
                ipv6_prefix: keys.ipv6_prefix(),
                peers: keys.peers.0.clone(),
            },
            shedding: match self.shed.or(keys.shed) {
                None | Some(Shed::Drop) => Shedding::Drop,
                Some(Shed::Reject) => Shedding::Reject {
                    retry_after: self.retry_after.or(keys.retry_after).unwrap_or(RETRY_AFTER),
                },
            },
            handoff: match self.handoff.or(keys.handoff) {
                None | Some(Handoff::Divert) => HandoffMode::Divert,
                Some(Handoff::Observe) => HandoffMode::Observe,
            },
        }
    }
}
