//! `bluelight detach`.

use bluelight_ebpf::Ports;

use crate::config::Config;
use crate::config::run::PortArgs;
use crate::failure::{Failure, Outcome};

pub fn run(args: &PortArgs) -> Outcome {
    let (access, core) = args.required(&Config::load(args.config.as_deref())?)?;
    let (mut found, mut missing) = (Vec::new(), None);
    // One port may be gone, as when a card has failed. The other must still be freed.
    for name in [Some(access), core].into_iter().flatten() {
        match Ports::named(&name, None) {
            Ok(port) => found.extend(bluelight_ebpf::detach(&port)?),
            Err(error) => missing = Some(error),
        }
    }
    match (&found[..], &missing) {
        ([], None) => tracing::info!("nothing was attached"),
        ([], Some(_)) => {}
        _ => tracing::info!("detached from {}", found.join(" and ")),
    }
    missing.map_or(Ok(()), |error| Err(Failure::of_ports(error)))
}
