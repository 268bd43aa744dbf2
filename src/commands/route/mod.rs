//! `bluelight route`: the decision that the control process would make for a call, step by step.

mod call;
mod explanation;
mod what_if;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use clap::Args;

use self::call::CallArgs;
use self::explanation::Explained;
use self::what_if::WhatIfArgs;
use super::Format;
use crate::config::Config;
use crate::config::control::ControlArgs;
use crate::config::engine::EngineArgs;
use crate::config::routing::RoutingArgs;
use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(after_help = "Exit status: 0 if the call has a route or a rule answers it, 1 if it has none.")]
pub struct RouteArgs {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// How to print the decision
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    #[command(flatten)]
    engine: EngineArgs,

    #[command(flatten)]
    routing: RoutingArgs,

    #[command(flatten)]
    call: CallArgs,

    #[command(flatten)]
    what_if: WhatIfArgs,
}

impl RouteArgs {
    pub fn run(self) -> Outcome {
        let (config, format) = (Config::load(self.config.as_deref())?, self.format);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let explained = runtime.block_on(self.explain(&config)).map_err(Failure::Usage)?;
        match format {
            Format::Text => explained.write(&mut io::stdout().lock())?,
            Format::Json => writeln!(io::stdout(), "{:#}", explained.json())?,
        }
        if explained.steps.is_empty() {
            return Err(anyhow!("no centre takes the call, and there is no --default-route").into());
        }
        Ok(())
    }

    async fn explain(self, config: &Config) -> anyhow::Result<Explained> {
        let options = ControlArgs::for_routing(self.engine, self.routing).options(config)?;
        let mapping = &options.mapping;
        ensure!(
            !mapping.tables.is_empty() || !mapping.lost.servers.is_empty() || mapping.default_route.is_some(),
            "there is nothing to route by: give --boundaries FILE, or --config FILE"
        );
        let (router, has_file) = (bluelight_control::load_router(&options)?, self.call.pidf.is_some());
        ensure!(
            self.call.cell.is_none() || router.mapper.tables().has_cells(),
            "--cell needs a cell table: give --cells FILE"
        );
        let (call, is_emergency) =
            self.call.sample(&router.rules)?.to_request(&router, self.what_if.time())?;
        let mut routing = router.route(&call).await;
        let explanation = routing.explain(&self.what_if.states(&routing.decision.routes, &router)?);
        let mut explained = Explained::new(routing, explanation, has_file);
        if options.subscribers.is_some() {
            explained.note_caller(&call.record.caller);
        }
        let borders = config.control.peer_options(config).interworking.borders;
        if !is_emergency && !borders.iter().any(|border| border.contains(call.source.ip())) {
            explained.note(
                "this is no emergency call by the dial plan, so `control` would refuse it; if it were one:",
            );
        }
        Ok(explained)
    }
}
