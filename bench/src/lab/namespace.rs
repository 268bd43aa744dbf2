//! A host of the lab: a network namespace with no name and no route out.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{panic, thread};

use anyhow::{Context, anyhow, ensure};
use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use crate::link::Tap;

/// A network namespace that only file descriptors hold, so it vanishes with its owner however that ends.
/// A clone is another handle to the same namespace.
#[derive(Clone, Debug)]
pub struct Namespace {
    handle: Arc<File>,
}

impl Namespace {
    /// Makes a namespace whose only interface is the loopback.
    pub fn new() -> anyhow::Result<Self> {
        let handle = on_a_thread(|| {
            #[allow(unsafe_code, reason = "only the kernel makes namespaces")]
            // SAFETY: only the network namespace is unshared, not the table of file descriptors.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
            File::open("/proc/thread-self/ns/net")
        });
        let handle = handle.map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => anyhow!(
                "the lab makes network namespaces and loads an XDP program, which needs root: use sudo \
                 (in a container, run it privileged)"
            ),
            _ => anyhow!(error).context("cannot make a network namespace"),
        })?;
        let namespace = Self { handle: Arc::new(handle) };
        // A new namespace copies IPv4 settings from the machine's own.
        namespace.sysctl("ipv4/ip_forward", "0")?;
        namespace.sysctl("ipv4/conf/all/rp_filter", "0")?;
        namespace.sysctl("ipv4/conf/default/rp_filter", "0")?;
        // Addresses serve at once, and the wire stays quiet.
        namespace.sysctl("ipv6/conf/default/accept_dad", "0")?;
        namespace.sysctl("ipv6/conf/default/router_solicitations", "0")?;
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// Opens a namespace that exists, by its path or by the name that `ip netns` gave it.
    pub fn open(name: &Path) -> anyhow::Result<Self> {
        let is_name = name.components().count() == 1;
        let path = if is_name { Path::new("/run/netns").join(name) } else { name.to_owned() };
        let missing =
            || format!("cannot open the network namespace {}: `ip netns` lists them", path.display());
        Ok(Self { handle: Arc::new(File::open(&path).with_context(missing)?) })
    }

    /// Runs `work` on a thread inside the namespace. The sockets that it opens and the threads that it
    /// starts stay inside.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> anyhow::Result<T> {
        on_a_thread(|| {
            move_into_link_name_space(self.handle.as_fd(), Some(LinkNameSpaceType::Network))
                .context("cannot enter a network namespace")?;
            Ok(work())
        })
    }

    /// A command that runs inside the namespace, with the machine's own mounts: the BPF filesystem is
    /// there, and `/sys/class/net` shows the machine's interfaces rather than the namespace's.
    ///
    /// The kernel kills the child when the *thread* that spawned it ends.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (handle, owner) = (Arc::clone(&self.handle), getpid());
        let move_in = move || {
            move_into_link_name_space(handle.as_fd(), Some(LinkNameSpaceType::Network))?;
            set_parent_process_death_signal(Some(Signal::KILL))?;
            // The owner may have died before the signal was asked for.
            if getppid() == Some(owner) { Ok(()) } else { Err(ErrorKind::BrokenPipe.into()) }
        };
        let mut command = Command::new(program);
        #[allow(unsafe_code, reason = "the child must move between fork and exec")]
        // SAFETY: the closure makes three system calls, and neither allocates nor takes a lock.
        unsafe {
            command.pre_exec(move_in)
        };
        command
    }

    /// Runs a program to its end, with `arguments` split at white space, and gives its standard output.
    pub fn output(&self, program: &str, arguments: &str) -> anyhow::Result<String> {
        let mut command = self.command(program);
        // Its own process group, so that Ctrl-C doesn't turn into an error from a half-made lab.
        command.args(arguments.split_whitespace()).stdin(Stdio::null()).process_group(0);
        let output = command.output().map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                let package = if matches!(program, "ip" | "tc") { "iproute2" } else { program };
                anyhow!("the lab needs `{program}` on the PATH: install the package {package}")
            }
            _ => anyhow!(error).context(format!("cannot run {program}")),
        })?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`{program} {arguments}` failed: {}", complaint.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Runs `ip`, as in `ip("address add 192.0.2.9/24 dev eth0")`.
    pub fn ip(&self, arguments: &str) -> anyhow::Result<String> {
        self.output("ip", arguments)
    }

    /// Sets one of the namespace's settings under `/proc/sys/net`, such as `ipv4/ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> anyhow::Result<()> {
        self.enter(|| fs::write(format!("/proc/sys/net/{key}"), value))?
            .with_context(|| format!("cannot set net/{key} in the lab"))
    }

    /// A UDP socket inside the namespace, with a receive buffer that holds a flood.
    pub fn udp(&self, address: impl Into<SocketAddr>) -> anyhow::Result<UdpSocket> {
        let address = address.into();
        let open = || {
            let socket = UdpSocket::bind(address)?;
            rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 64 << 20)?;
            io::Result::Ok(socket)
        };
        self.enter(open)?.with_context(|| format!("cannot bind {address} in the lab"))
    }

    /// A tap on one of the namespace's interfaces.
    pub fn tap(&self, interface: &str) -> anyhow::Result<Tap> {
        self.enter(|| Tap::open(interface))?
    }

    /// The path by which other programs can name the namespace while this handle lives.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.handle.as_raw_fd())
    }
}

/// A namespace belongs to a thread, so work that changes it gets a thread that ends with it.
fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|cause| panic::resume_unwind(cause)))
}
