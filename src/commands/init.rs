//! `bluelight init`: a first configuration, from a few questions or flags.

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, ErrorKind, IsTerminal, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{self, PathBuf};
use std::str::FromStr;

use anyhow::{Context, anyhow, bail, ensure};
use bluelight_classifier::Country;
use bluelight_ebpf::Netlink;
use bluelight_mapping::settings::TableFile;
use bluelight_mapping::{Settings, Tables};
use bluelight_sip::SipUri;
use clap::Args;

use crate::config::Limit;
use crate::config::first::{FirstConfig, Placement};
use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(after_help = "At a terminal it asks for what the flags leave out. It overwrites nothing.")]
pub struct InitArgs {
    /// The file to write
    #[arg(long, visible_alias = "output", value_name = "FILE", default_value = "bluelight.toml")]
    config: PathBuf,

    /// Only watch this mirror port, which is the safe way to start
    #[arg(long, value_name = "IF", conflicts_with_all = ["access", "core"])]
    tap: Option<String>,

    /// The port towards the callers
    #[arg(long, value_name = "IF", requires = "core")]
    access: Option<String>,

    /// The port towards the SIP servers
    #[arg(long, value_name = "IF", requires = "access")]
    core: Option<String>,

    /// Add this country's emergency numbers to 112 and 911 (may be repeated)
    #[arg(long, value_name = "CC", value_delimiter = ',')]
    country: Vec<Country>,

    /// The SIP messages a second that the servers can take, or `auto` [default: no limit]
    #[arg(long, value_name = "N|auto")]
    limit: Option<Limit>,

    /// Centres' boundaries, as GeoJSON or GeoPackage
    #[arg(long, value_name = "FILE", num_args = 1..)]
    boundaries: Vec<PathBuf>,

    /// Where a call would go when no centre covers it
    #[arg(long, value_name = "URI")]
    default_route: Option<SipUri>,

    /// Ask nothing
    #[arg(long, short)]
    yes: bool,
}

/// An Ethernet port of this machine.
struct Port {
    name: String,
    /// Whether the default route leaves by it, so that it is probably how the machine is managed.
    is_in_use: bool,
    has_link: bool,
}

impl InitArgs {
    pub fn run(mut self) -> Outcome {
        let file = self.config.clone();
        let exists = || Failure::usage(anyhow!("{} exists: name another file with --config", file.display()));
        if file.symlink_metadata().is_ok() {
            return Err(exists());
        }
        let (ports, mut out) = (ports().context("cannot list this machine's ports")?, io::stdout());
        writeln!(
            out,
            "{}",
            if ports.is_empty() { "This machine has no Ethernet port." } else { "This machine's ports:" }
        )?;
        for Port { name, is_in_use, has_link } in &ports {
            let note = if *is_in_use { ", carries the default route" } else { "" };
            writeln!(out, "  {name:<16}{}{note}", if *has_link { "link" } else { "no link" })?;
        }
        if io::stdin().is_terminal() && !self.yes {
            self.interview(&mut io::stdin().lock(), &ports)?;
        }
        let first = self.first_config(&ports).map_err(Failure::Usage)?;
        let cannot = || format!("cannot write {}", file.display());
        match OpenOptions::new().write(true).create_new(true).mode(0o640).open(&file) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Err(exists()),
            opened => {
                opened.and_then(|mut it| it.write_all(first.to_string().as_bytes())).with_context(cannot)?
            }
        }
        let file = file.display();
        writeln!(out, "\nWrote {file}. It holds a new token for the status page. Next:\n")?;
        for command in ["check", "doctor", "control", "run"] {
            writeln!(out, "  bluelight {command} --config {file}")?;
        }
        Ok(())
    }

    fn interview(&mut self, input: &mut impl BufRead, ports: &[Port]) -> anyhow::Result<()> {
        let port = |name: &String| check_port(name, ports);
        if self.tap.is_none() && self.access.is_none() {
            self.tap = ask(input, "A mirror port to watch, which is the safe way to start", port)?;
        }
        if self.tap.is_none() && self.access.is_none() {
            self.access = ask(input, "Or to sit in the wire, the port towards the callers", port)?;
        }
        while self.access.is_some() && self.core.is_none() {
            self.core = ask(input, "The port towards the SIP servers", port)?;
        }
        if self.country.is_empty() {
            self.country.extend(ask::<Country>(input, "Your country, such as JP", |_| Ok(()))?);
        }
        if self.limit.is_none() {
            self.limit = ask(input, "The SIP messages a second that your servers can take", |_| Ok(()))?;
        }
        if self.default_route.is_none() {
            self.default_route =
                ask(input, "The SIP URI of the centre that takes calls with no location", |_| Ok(()))?;
        }
        Ok(())
    }

    fn first_config(self, ports: &[Port]) -> anyhow::Result<FirstConfig> {
        [&self.tap, &self.access, &self.core]
            .into_iter()
            .flatten()
            .try_for_each(|name| check_port(name, ports))?;
        let placement = match (self.tap, self.access.zip(self.core)) {
            (Some(_), _) if self.limit == Some(Limit::Auto) => {
                bail!("a tap can't find the limit by itself: give a number, or none")
            }
            (Some(tap), _) => Placement::Tap(tap),
            (None, Some((access, core))) if access == core => bail!("the two ports must differ"),
            (None, Some((access, core))) => Placement::Inline { access, core },
            (None, None) => Placement::Undecided,
        };
        let mut secret = [0; 24];
        File::open("/dev/urandom")?.read_exact(&mut secret)?;
        // The file's paths are relative to its own folder, and the flags' to this one.
        let boundaries: Vec<PathBuf> =
            self.boundaries.iter().map(path::absolute).collect::<Result<_, _>>()?;
        Tables::load(&Settings {
            tables: boundaries.iter().map(TableFile::from).collect(),
            ..Settings::default()
        })?;
        let token = secret.iter().map(|byte| format!("{byte:02x}")).collect();
        let Self { country: countries, limit, default_route, .. } = self;
        Ok(FirstConfig { placement, countries, limit, boundaries, default_route, token })
    }
}

fn ports() -> io::Result<Vec<Port>> {
    /// `IFF_LOWER_UP`.
    const HAS_LINK: u32 = 1 << 16;
    let netlink = Netlink::open()?;
    let exits = netlink.default_exits()?;
    let ethernet = netlink.links()?.into_iter().filter(|link| link.is_ethernet());
    Ok(ethernet
        .map(|link| Port {
            name: link.name(),
            is_in_use: exits.contains(&link.index()),
            has_link: link.flags() & HAS_LINK != 0,
        })
        .collect())
}

fn check_port(name: &str, ports: &[Port]) -> anyhow::Result<()> {
    let port = ports.iter().find(|port| port.name == name);
    let port = port.with_context(|| format!("this machine has no Ethernet port named {name:?}"))?;
    ensure!(
        !port.is_in_use,
        "{name} carries this machine's default route, and Bluelight would take it over: choose another"
    );
    Ok(())
}

/// Asks until the answer is right, or empty.
fn ask<T: FromStr<Err: Display>>(
    input: &mut impl BufRead,
    question: &str,
    check: impl Fn(&T) -> anyhow::Result<()>,
) -> anyhow::Result<Option<T>> {
    loop {
        write!(io::stdout(), "{question} [none]: ").and_then(|()| io::stdout().flush())?;
        let mut answer = String::new();
        ensure!(
            input.read_line(&mut answer)? > 0,
            "the questions were not all answered, so nothing was written"
        );
        if answer.trim().is_empty() {
            return Ok(None);
        }
        match answer.trim().parse().map_err(|error| anyhow!("{error}")).and_then(|it| check(&it).map(|()| it))
        {
            Ok(value) => return Ok(Some(value)),
            Err(error) => writeln!(io::stdout(), "  {error}")?,
        }
    }
}
