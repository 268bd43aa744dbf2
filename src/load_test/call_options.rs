//! The options of `generate` for whole calls.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use bluelight_bench::calls::{Accounts, FarEnd, Numbers, Settings, Sockets, Target, TlsClient, Transport};
use bluelight_classifier::Rules;
use bluelight_control::TlsFiles;
use clap::{ArgGroup, ValueEnum, value_parser};

use super::options::{percent, seconds};
use crate::failure::{Failure, Outcome};

#[derive(clap::Args)]
#[command(next_help_heading = "Whole calls")]
#[command(group = ArgGroup::new("whole").conflicts_with_all(["write", "mbps", "matching", "print"]))]
#[command(group = ArgGroup::new("answering").multiple(true).conflicts_with_all(["lab", "write", "receive", "print"]))]
pub struct CallOptions {
    /// Make whole calls to this SIP server. With --interface they come from all the scenario's addresses
    #[arg(long, value_name = "ADDR:PORT", groups = ["whole", "measured"])]
    target: Option<String>,

    /// With --lab: make whole calls, to a far end in the lab
    #[arg(long = "calls", group = "whole", requires = "lab", conflicts_with_all = ["interface", "receive"])]
    in_lab: bool,

    /// What carries the calls to --target
    #[arg(long, value_enum, ignore_case = true, default_value_t, requires = "target")]
    transport: TransportName,

    /// Dial real emergency numbers beyond loopback too, in place of the test URN. They can reach a real centre
    #[arg(long, requires = "target")]
    allow_real_numbers: bool,

    /// A sheet of the subscribers to call as, with the columns user and password
    #[arg(long, value_name = "FILE", requires = "whole")]
    pub accounts: Option<PathBuf>,

    /// The domain in the callers' URIs [default: the target]
    #[arg(long, value_name = "NAME", requires = "whole")]
    domain: Option<String>,

    /// The number or URI that ordinary calls ring [default: numbers that are kept for fiction]
    #[arg(long, value_name = "NUMBER", requires = "whole")]
    callee: Option<String>,

    /// The TCP or TLS connections that the callers share
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u16).range(1..=10_000), requires = "target")]
    pub connections: u16,

    /// With --topspeed, the calls that may wait for a response at once [default: 64]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000), requires = "whole")]
    concurrent: Option<u32>,

    /// Play the far end at this address, over UDP and TCP. With no scenario, do only that until Ctrl-C
    #[arg(long, value_name = "ADDR:PORT", group = "answering")]
    answer: Vec<SocketAddr>,

    /// The same over TLS
    #[arg(long, value_name = "ADDR:PORT", group = "answering", requires = "tls_certificate")]
    answer_tls: Vec<SocketAddr>,

    /// How long each call rings at our far end [default: it answers at once]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    ring: Option<Duration>,

    /// Fail if the audio of more than this share of the calls that have some doesn't flow both ways
    #[arg(long, value_name = "PERCENT", value_parser = percent, requires = "whole", conflicts_with = "search")]
    pub max_audio_loss: Option<f64>,

    /// The authorities that vouch for the target, in PEM form [default: the system's]
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,

    /// The name that the target's certificate must bear [default: the target's]
    #[arg(long, value_name = "NAME")]
    tls_name: Option<String>,

    /// Take any certificate from the target
    #[arg(long, conflicts_with = "tls_ca")]
    tls_no_verify: bool,

    /// Our certificate chain, for a target that asks for one and for --answer-tls
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,

    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum TransportName {
    #[default]
    Udp,
    Tcp,
    Tls,
}

impl CallOptions {
    /// Whether the callers listen.
    pub fn makes_calls(&self) -> bool {
        self.target.is_some() || self.in_lab
    }

    pub fn answers(&self) -> bool {
        !self.answer.is_empty() || !self.answer_tls.is_empty()
    }

    pub fn ringing(&self) -> Duration {
        self.ring.unwrap_or_default()
    }

    /// The files that these options read.
    pub fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        [&self.accounts, &self.tls_ca, &self.tls_certificate, &self.tls_key].into_iter().flatten().cloned()
    }

    /// None in the lab.
    pub fn target(&self) -> anyhow::Result<Option<Target>> {
        let transport = match self.transport {
            TransportName::Udp => Transport::Udp,
            TransportName::Tcp => Transport::Tcp,
            TransportName::Tls => Transport::Tls,
        };
        let wants_tls = self.tls_ca.is_some() || self.tls_name.is_some() || self.tls_no_verify;
        ensure!(transport == Transport::Tls || !wants_tls, "the options for TLS need --transport tls");
        self.target.as_deref().map(|target| Target::resolve(target, transport)).transpose()
    }

    /// `rules` are the user's own dial plan.
    pub fn settings(
        &self,
        target: Option<&Target>,
        has_interface: bool,
        rules: &Rules,
        timeout: Duration,
    ) -> anyhow::Result<Settings> {
        let mut numbers = match target {
            None => Numbers::IN_THE_LAB,
            Some(_) if self.allow_real_numbers => Numbers::ALLOWED,
            Some(_) if has_interface => Numbers::TEST_ONLY,
            Some(target) => Numbers::towards(target.address.ip()),
        };
        if let Some(callee) = &self.callee {
            numbers = numbers.with_callee(callee, rules)?;
        }
        let mut settings = Settings::new(numbers, timeout);
        if let Some(domain) = self.domain.clone().or(target.map(Target::domain)) {
            settings.set_domain(&domain)?;
        }
        settings.accounts = self.accounts.as_deref().map(Accounts::read).transpose()?.unwrap_or_default();
        settings.concurrent = self.concurrent.map_or(settings.concurrent, |calls| calls as usize);
        Ok(settings)
    }

    pub fn tls_client(&self, target: &Target) -> anyhow::Result<Option<TlsClient>> {
        if target.transport != Transport::Tls {
            return Ok(None);
        }
        let (config, _) = self.tls_files().configurations()?;
        let client = TlsClient::new(config, self.tls_name.as_deref().unwrap_or(&target.host))?;
        Ok(Some(if self.tls_no_verify { client.without_verifying() } else { client }))
    }

    /// Our own far end, if one is wanted.
    pub fn far_end(&self) -> Outcome<Option<FarEnd>> {
        if !self.answers() {
            return Ok(None);
        }
        let plain =
            self.answer.iter().flat_map(|&address| [(Transport::Udp, address), (Transport::Tcp, address)]);
        let listeners: Vec<_> =
            plain.chain(self.answer_tls.iter().map(|&address| (Transport::Tls, address))).collect();
        let tls = (!self.answer_tls.is_empty()).then(|| self.tls_files().configurations()).transpose();
        let tls =
            tls.context("cannot answer over TLS").map_err(Failure::Usage)?.and_then(|(_, serving)| serving);
        let sockets = Sockets::listen(&listeners, tls.as_ref())?;
        Ok(Some(FarEnd::new(sockets).ringing_for(self.ringing())))
    }

    fn tls_files(&self) -> TlsFiles {
        TlsFiles {
            identity: self.tls_certificate.clone().zip(self.tls_key.clone()),
            authorities: self.tls_ca.clone(),
        }
    }
}
