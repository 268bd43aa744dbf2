//! What a scenario needs in the lab besides a fast path: callers, phones that have registered, and a centre.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{APPLIANCE, CALLER, CENTRE, ETH0, Host, Lab, NOBODY, Namespace, Process, SERVER, SUBSCRIBERS};
use crate::calls::{Answering, FarEnd, Frames, Sockets, Transport};
use crate::link::{Driver, Interface, Mac, Sender};
use crate::traffic::{Arrivals, Call, Framing, Scenario};

/// The answers that are sent at once, which is well within a worker's ring.
const ANSWERS_AT_ONCE: usize = 200;

impl Namespace {
    /// A far end at this UDP port of the host's two addresses.
    pub fn far_end(&self, host: Host, port: u16) -> anyhow::Result<FarEnd> {
        let listeners =
            [(host.v4, port).into(), (host.v6, port).into()].map(|address| (Transport::Udp, address));
        Ok(FarEnd::new(self.enter(|| Sockets::listen(&listeners, None))??))
    }
}

impl Lab {
    /// Has the callers' host leave the [`SUBSCRIBERS`] to the tester, and no longer say that their ports are closed.
    /// Gives the servers a way back to the scenario's trunks too.
    pub fn route_to_tester(&self, scenario: &Scenario) -> anyhow::Result<()> {
        for range in SUBSCRIBERS {
            self.callers.ip(&format!("route delete local {range} dev lo"))?;
            self.callers.ip(&format!("route replace blackhole {range}"))?;
        }
        for trunk in scenario.traffic.iter().filter_map(|stream| stream.address) {
            let router = if trunk.is_ipv4() { CALLER.v4.to_string() } else { CALLER.v6.to_string() };
            self.servers.ip(&format!("route replace {trunk} via {router}"))?;
        }
        Ok(())
    }

    /// The wire for a scenario's whole calls to the servers, after [`route_to_tester`](Self::route_to_tester).
    pub fn callers_wire(&self, scenario: &Arc<Scenario>, driver: Option<Driver>) -> anyhow::Result<Frames> {
        self.callers.enter(|| {
            Frames::open(
                Sender::open(Interface::named(ETH0)?, driver)?,
                scenario,
                None,
                Some(Mac(SERVER.mac)),
            )
        })?
    }

    /// Has the servers accept a registration of each phone that the scenario says is registered.
    pub fn register_phones(&self, scenario: &Scenario) -> anyhow::Result<()> {
        let (servers, callers) = (self.servers.tap(ETH0)?, self.callers.tap(ETH0)?);
        let framing = Framing { source: Mac(SERVER.mac), destination: Mac(NOBODY), mtu: 1500 };
        let scenario = Arc::new(scenario.clone());
        for (number, Call { caller: phone, server, .. }) in Arrivals::of_registered(&scenario).enumerate() {
            let answer =
                format!("SIP/2.0 200 OK\r\nCall-ID: {number}@example.net\r\nCSeq: 2 REGISTER\r\n\r\n");
            let mut sent = Ok(());
            framing.frames((server, phone), 0, answer.as_bytes(), |frame| sent = servers.send(frame));
            sent?;
            if number % ANSWERS_AT_ONCE == ANSWERS_AT_ONCE - 1 {
                callers.receive_if(Duration::from_secs(5), |frame| frame.ends_with(answer.as_bytes()))?;
            }
        }
        Ok(())
    }
}

/// A control process that sends every call to one centre.
pub struct OnlyCentre {
    control: Process,
    /// The centre.
    pub far_end: Answering,
}

impl OnlyCentre {
    /// `arguments` say whom to trust. The control process listens at `socket`, and keeps its state in `folder`.
    /// Each call rings for `ringing` before it is answered.
    pub fn start(
        lab: &Lab,
        binary: &Path,
        socket: &Path,
        folder: &Path,
        arguments: &[String],
        ringing: Duration,
    ) -> anyhow::Result<Self> {
        let far_end = lab.centres.far_end(CENTRE, 5060)?.ringing_for(ringing).start();
        let mut command = lab.appliance.command(binary);
        command.args([
            "control",
            "--default-route",
            &format!("sip:centre@{}", CENTRE.v4),
            "--http",
            "127.0.0.1:8080",
        ]);
        command.args(["--sip", &SocketAddr::from((APPLIANCE.v4, 5060)).to_string()]).args(arguments);
        let control = Process::ready(
            "the lab's control process",
            command.arg("--control").arg(socket).arg("--state").arg(folder),
        )?;
        Ok(Self { control, far_end })
    }

    /// Fails if the control process has ended.
    pub fn check(&self) -> anyhow::Result<()> {
        self.control.check()
    }
}
