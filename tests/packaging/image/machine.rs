//! The disk image, running in QEMU in the place of the lab's appliance.
//!
//! Its three virtio ports are taps, each bridged to one of the appliance's links. It has no other network.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use bluelight_bench::lab::{ACCESS, APPLIANCE, CORE, Lab, MANAGEMENT};
use bluelight_testkit::Daemon;
use tempfile::TempDir;

use crate::succeed;

/// An emulated processor on a busy machine is very slow.
const PATIENCE: Duration = Duration::from_secs(600);

pub enum Firmware {
    Bios,
    Uefi,
}

pub struct Machine {
    _qemu: Daemon,
    pub lab: Lab,
    folder: TempDir,
}

/// A file that `make test-image` has built.
pub fn built(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("image").join(name);
    assert!(path.exists(), "there is no {}: run `make test-image`", path.display());
    path
}

impl Machine {
    /// Boots a copy of the image on a disk of 8 GiB, and returns once systemd has started everything.
    pub fn boot(firmware: Firmware) -> Self {
        let (lab, folder) = (Lab::new().unwrap(), tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        let disk = folder.path().join("disk.img");
        succeed(Command::new("cp").arg("--sparse=always").arg(built("disk.img")).arg(&disk));
        File::options().write(true).open(disk).unwrap().set_len(8 << 30).unwrap();

        // Emulated even where there is a /dev/kvm, which inside another virtual machine may be far slower.
        let mut qemu = lab.appliance.command("nice");
        qemu.args("-n 19 qemu-system-x86_64 -accel tcg -smp 1 -m 1536 -nodefaults".split(' '));
        qemu.args("-display none -serial file:console -device virtio-rng-pci".split(' '));
        qemu.args(["-drive", "file=disk.img,format=raw,if=virtio,cache=unsafe"]).current_dir(folder.path());
        if let Firmware::Uefi = firmware {
            qemu.args(["-bios", "/usr/share/ovmf/OVMF.fd"]);
        }
        lab.appliance.ip(&format!("address flush dev {MANAGEMENT}")).unwrap();
        let _ = lab.appliance.sysctl("bridge/bridge-nf-call-iptables", "0");
        // The ACPI index makes the ports eno1, eno2 and eno3.
        for (n, link) in (1..).zip([MANAGEMENT, ACCESS, CORE]) {
            for step in [
                format!("link add cable{n} up type bridge mcast_snooping 0"),
                format!("tuntap add tap{n} mode tap vnet_hdr"),
                format!("link set tap{n} up master cable{n}"),
                format!("link set {link} master cable{n}"),
            ] {
                lab.appliance.ip(&step).unwrap();
            }
            qemu.args(["-netdev", &format!("tap,id=n{n},ifname=tap{n},script=no,downscript=no"), "-device"]);
            qemu.arg(format!("virtio-net-pci,netdev=n{n},mac=02:00:00:00:02:0{n},acpi-index={n},romfile="));
        }

        let machine = Self { _qemu: Daemon::spawn(&mut qemu), lab, folder };
        machine.until("true");
        assert_eq!(machine.run("systemctl is-system-running --wait || systemctl --failed"), "running");
        machine
    }

    fn ssh(&self, script: &str) -> Command {
        let mut ssh = self.lab.centres.command("ssh");
        ssh.args(["-F", "none", "-i"]).arg(built("key"));
        for option in [
            "BatchMode=yes",
            "StrictHostKeyChecking=no",
            "UserKnownHostsFile=/dev/null",
            "LogLevel=error",
            "ConnectTimeout=60",
            "KexAlgorithms=curve25519-sha256",
        ] {
            ssh.args(["-o", option]);
        }
        ssh.arg(format!("root@{}", APPLIANCE.v4)).arg(format!("set -e; {script}"));
        ssh
    }

    /// Runs a shell script, which must succeed, and gives its output.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        succeed(&mut self.ssh(script)).trim().to_owned()
    }

    /// Runs a shell script until it succeeds.
    #[track_caller]
    pub fn until(&self, script: &str) {
        let deadline = Instant::now() + PATIENCE;
        while !self.ssh(script).output().unwrap().status.success() {
            assert!(Instant::now() < deadline, "gave up waiting for `{script}`");
            thread::sleep(Duration::from_secs(1));
        }
    }

    pub fn upload(&self, file: &Path, destination: &str) {
        succeed(self.ssh(&format!("cat >{destination}")).stdin(File::open(file).unwrap()));
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if thread::panicking() {
            let console = fs::read(self.folder.path().join("console")).unwrap_or_default();
            let journal = self.ssh("journalctl -b -n 80 -p info -u 'bluelight-*' -u first-boot").output();
            for text in [console, journal.map(|output| output.stdout).unwrap_or_default()] {
                eprintln!("{}", String::from_utf8_lossy(&text));
            }
        }
    }
}
