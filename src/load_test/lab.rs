//! `--lab`: Bluelight between namespaces of the test's own.

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::time::Duration;

use bluelight_bench::lab::{Lab, OnlyCentre, Process};
use bluelight_bench::report::grouped;
use bluelight_bench::traffic::LabKeys;
use tempfile::TempDir;

/// How to set the lab's Bluelight up.
pub struct LabSetup {
    pub limit: Option<NonZeroU32>,
    /// More arguments for `bluelight run`.
    pub arguments: Vec<OsString>,
    pub keys: LabKeys,
}

/// A lab whose Bluelight is at work.
pub struct RunningLab {
    appliance: Process,
    pub centre: Option<OnlyCentre>,
    pub lab: Lab,
    /// The way through it, for the report.
    pub path: String,
    _state: TempDir,
}

impl LabSetup {
    /// If there is a centre, each call rings there for `ringing`.
    pub fn start(&self, ringing: Duration) -> anyhow::Result<RunningLab> {
        let (lab, state, binary) = (Lab::new()?, tempfile::tempdir()?, std::env::current_exe()?);
        let mut command = lab.bluelight_run(&binary);
        command.arg("--state").arg(state.path()).args(&self.arguments);
        // A socket's path leads out of any network namespace. The one in the user's configuration may belong
        // to a control process that would put these calls through to real centres.
        let socket = state.path().join("control.sock");
        let trusted: Vec<String> =
            self.keys.trusted.iter().map(|network| format!("--trusted={network}")).collect();
        command
            .arg("--control")
            .arg(&socket)
            .args(&trusted)
            .args(self.limit.map(|limit| format!("--limit={limit}")));
        let start_centre = || OnlyCentre::start(&lab, &binary, &socket, state.path(), &trusted, ringing);
        let centre = self.keys.centre.then(start_centre).transpose()?;
        let appliance = Process::ready("the lab's Bluelight", &mut command)?;

        let mut path =
            format!("Through Bluelight in the lab{}", if self.keys.centre { " to a centre" } else { "" });
        path.extend(
            self.limit
                .map(|limit| format!(", limited to {} SIP messages a second", grouped(limit.get().into()))),
        );
        Ok(RunningLab { appliance, centre, lab, path, _state: state })
    }
}

impl RunningLab {
    /// Fails if one of its processes has ended.
    pub fn check(&self) -> anyhow::Result<()> {
        self.appliance.check()?;
        self.centre.iter().try_for_each(OnlyCentre::check)
    }
}
