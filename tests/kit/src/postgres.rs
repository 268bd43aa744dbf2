//! A PostgreSQL server with a folder of its own, which listens there and on loopback only.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::daemon::{Daemon, eventually};
use crate::needs::skip;

/// The server refuses to run as root.
const NOBODY: u32 = 65534;

/// The socket in its folder trusts everybody. Over TCP, it takes TLS and a password.
const ACCESS: &str = "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n";

/// A server whose ordinary user `bluelight` owns the database `bluelight`. Dropping it stops it.
pub struct Postgres {
    server: Option<Daemon>,
    programs: PathBuf,
    folder: TempDir,
    /// Its TCP port.
    pub port: u16,
}

impl Postgres {
    /// Makes and starts one, or skips the test if none is installed.
    pub fn new() -> Option<Self> {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let Some(programs) =
            versions.map(|it| it.path().join("bin")).filter(|it| it.join("initdb").exists()).max()
        else {
            skip("it needs postgresql");
            return None;
        };
        let (folder, free) = (tempfile::tempdir().expect("a folder"), TcpListener::bind("127.0.0.1:0"));
        let port = free.and_then(|listener| listener.local_addr()).expect("a free port").port();
        let mut postgres = Self { server: None, programs, folder, port };
        Self::give(postgres.folder.path());
        let mut initdb = postgres.command("initdb");
        output(initdb.args(["--no-sync", "--username=postgres", "--encoding=UTF8", "--locale=C", "data"]));
        postgres.write("pg_hba.conf", ACCESS);
        postgres.start();
        postgres.sql_in("postgres", "CREATE ROLE bluelight LOGIN");
        postgres.sql_in("postgres", "CREATE DATABASE bluelight OWNER bluelight");
        Some(postgres)
    }

    /// Makes a file or a folder the server's alone.
    pub fn give(path: &Path) {
        let mode = if path.is_dir() { 0o700 } else { 0o600 };
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).expect("it is ours");
        chown(path, geteuid().is_root().then_some(NOBODY), None).expect("it is ours");
    }

    /// Writes a file in its data folder.
    pub fn write(&self, name: &str, content: &str) {
        let path = self.folder().join("data").join(name);
        fs::write(&path, content).expect("the folder is ours");
        Self::give(&path);
    }

    /// The folder that holds its socket and its data.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.current_dir(self.folder()).env_clear();
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// Its socket, as a host in a URL. Every network namespace can reach it.
    pub fn host(&self) -> String {
        format!("{}:{}", self.folder().display().to_string().replace('/', "%2F"), self.port)
    }

    /// What `--database` takes.
    pub fn url(&self) -> String {
        format!("postgresql://bluelight@{}/bluelight", self.host())
    }

    /// Starts it, and waits until it serves.
    pub fn start(&mut self) {
        let mut command = self.command("postgres");
        command
            .args(["-D", "data", "-h", "127.0.0.1", "-p", &self.port.to_string(), "-k"])
            .arg(self.folder());
        let server = Daemon::spawn(&mut command);
        server.wait_for("ready to accept");
        self.server = Some(server);
    }

    /// Stops it at once, as a crash would.
    pub fn stop(&mut self) {
        self.signal(Signal::CONT);
        if let Some(mut server) = self.server.take() {
            server.signal(Signal::QUIT);
            server.wait();
        }
    }

    /// The server's process, which starts the others.
    pub fn id(&self) -> Option<u32> {
        self.server.as_ref().map(Daemon::id)
    }

    /// Signals the server and each process that it has started.
    pub fn signal(&self, signal: Signal) {
        let Some(server) = &self.server else { return };
        server.signal(signal);
        let children =
            fs::read_to_string(format!("/proc/{0}/task/{0}/children", server.id())).unwrap_or_default();
        for child in children.split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?)) {
            let _ = kill_process(child, signal);
        }
    }

    /// Runs SQL as the superuser, and gives what it prints.
    #[track_caller]
    pub fn sql_in(&self, database: &str, sql: &str) -> String {
        let mut psql = self.command("psql");
        psql.args(["-XAtq", "-U", "postgres", "-p", &self.port.to_string(), "-d", database, "-c", sql, "-h"]);
        output(psql.arg(self.folder()))
    }

    /// The same, in the database `bluelight`.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.sql_in("bluelight", sql)
    }

    /// Waits until a query prints `wanted`.
    #[track_caller]
    pub fn wait_for(&self, query: &str, wanted: &str) {
        eventually(&format!("{wanted:?} from {query}"), || self.sql(query) == wanted);
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().expect("it is installed");
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}
