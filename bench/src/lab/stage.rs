//! What a scenario needs in the lab besides a fast path: phones that have registered, and a centre.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{APPLIANCE, CENTRE, ETH0, Lab, NOBODY, Process, SERVER};
use crate::demo::Answerer;
use crate::link::Mac;
use crate::traffic::{Framing, Scenario};

/// The answers that are sent at once, which is well within a worker's ring.
const ANSWERS_AT_ONCE: usize = 200;

impl Lab {
    /// Has the servers accept a registration of each phone that the scenario says is registered.
    pub fn register_phones(&self, scenario: &Scenario) -> anyhow::Result<()> {
        let (servers, callers) = (self.servers.tap(ETH0)?, self.callers.tap(ETH0)?);
        let framing = Framing { source: Mac(SERVER.mac), destination: Mac(NOBODY), mtu: 1500 };
        for (number, (phone, server)) in scenario.registered_phones().enumerate() {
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

/// A control process that sends every call to one centre, where it rings and is never answered.
pub struct RingingCentre {
    control: Process,
    done: Arc<AtomicBool>,
    centre: Option<JoinHandle<()>>,
}

impl RingingCentre {
    /// `arguments` say whom to trust. The control process listens at `socket`, and keeps its state in `folder`.
    pub fn start(
        lab: &Lab,
        binary: &Path,
        socket: &Path,
        folder: &Path,
        arguments: &[String],
    ) -> anyhow::Result<Self> {
        let (phones, done) =
            (lab.centres.udp((Ipv6Addr::UNSPECIFIED, 5060))?, Arc::new(AtomicBool::new(false)));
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
        let is_done = Arc::clone(&done);
        let centre = thread::spawn(move || {
            if let Err(error) = Answerer::new(&phones, CENTRE, Duration::ZERO).only_ringing().serve(&is_done)
            {
                tracing::error!("the lab's centre failed: {error:#}");
            }
        });
        Ok(Self { control, done, centre: Some(centre) })
    }

    /// Fails if the control process has ended.
    pub fn check(&self) -> anyhow::Result<()> {
        self.control.check()
    }
}

impl Drop for RingingCentre {
    fn drop(&mut self) {
        self.done.store(true, Ordering::Relaxed);
        self.centre.take().map(JoinHandle::join);
    }
}
