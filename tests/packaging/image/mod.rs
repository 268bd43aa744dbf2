//! The disk image in QEMU: Debian's own kernel, the virtio driver, and the package under systemd.
//!
//! These take minutes, so only `make test-image` runs them.

mod machine;

use std::net::{IpAddr, SocketAddr};
use std::thread;
use std::time::{Duration, Instant};

use bluelight_bench::lab::{APPLIANCE, CALLER, CENTRE, SERVER};

use crate::exposition::Exposition;
use crate::phones::{Answerer, Phone};
use machine::{Firmware, Machine, built};

const SERVERS: SocketAddr = SocketAddr::new(IpAddr::V4(SERVER.v4), 5060);
const PROTECTED: &str = "curl -sf 127.0.0.1:9560/healthz; \
    curl -sf 127.0.0.1:9560/metrics | grep -x 'bluelight_control_up 1'";

struct Trial {
    machine: Machine,
    phone: Phone,
    centre: Answerer,
    server: Answerer,
}

#[test]
#[ignore = "run by `make test-image`"]
fn the_appliance_serves_through_a_flood_hangs_and_an_upgrade() {
    let machine = Machine::boot(Firmware::Bios);
    let lab = &machine.lab;
    let trial = Trial {
        phone: Phone(lab.callers.udp((CALLER.v4, 5060)).unwrap()),
        centre: Answerer::on(lab.centres.udp((CENTRE.v4, 5060)).unwrap()),
        server: Answerer::on(lab.servers.udp(SERVERS).unwrap()),
        machine,
    };
    println!("{}", trial.machine.run("uname -r; journalctl -o cat -u bluelight-run | grep 'ready:'"));
    trial.is_locked_down();
    trial.puts_emergency_calls_first();
    trial.restarts_what_hangs();
    trial.upgrades_in_service();
    trial.purges_without_cutting_the_wire();
}

#[test]
#[ignore = "run by `make test-image`"]
fn it_boots_by_uefi_too_and_fills_its_disk() {
    let machine = Machine::boot(Firmware::Uefi);
    machine.run("test -d /sys/firmware/efi; systemctl is-active bluelight-run");
    assert_eq!(machine.run("df -BG --output=size / | tail -1"), "8G");
}

impl Trial {
    fn is_locked_down(&self) {
        let machine = &self.machine;
        assert_eq!(
            machine.run("awk -F: '$2 !~ /^[!*]/' /etc/shadow"),
            "",
            "accounts with a password, or none"
        );
        assert_eq!(machine.run("ip -o address show dev eno2; ip -o address show dev eno3"), "");
        let identity = |unit| {
            let process = format!("/proc/$(systemctl show -P MainPID bluelight-{unit})");
            machine.run(&format!(
                "stat -c %U {process}; grep -E '^(CapEff|Seccomp):' {process}/status | cut -f 2"
            ))
        };
        assert_eq!(identity("control"), "bluelight\n0000000000000000\n2");
        // BPF and PERFMON; SYS_NICE; NET_ADMIN, NET_RAW and IPC_LOCK.
        assert_eq!(identity("run"), "bluelight-run\n000000c000807000\n2");
    }

    fn puts_emergency_calls_first(&self) {
        const CALLS: usize = 20;
        const FLOOD: usize = 5000;
        let lab = &self.machine.lab;
        self.machine.until(PROTECTED);
        let crowd = Phone(lab.callers.udp((CALLER.v4, 5062)).unwrap());
        let started = Instant::now();
        thread::scope(|scope| {
            scope.spawn(|| {
                for number in 0..FLOOD {
                    crowd.dial_a_friend(SERVERS, number);
                    thread::sleep(Duration::from_millis(4));
                }
            });
            for number in 0..CALLS {
                thread::sleep(Duration::from_millis(500));
                self.phone.hang_up(&self.phone.call(SERVERS, &format!("emergency-{number}")));
            }
        });
        let routed = (0..CALLS).filter(|n| self.centre.has_heard("BYE", &format!("emergency-{n}"))).count();
        let (admitted, time) = (self.server.count("ordinary-"), started.elapsed());
        println!(
            "in {time:.1?}, {admitted} of {FLOOD} ordinary INVITEs reached the server; \
             {CALLS} emergency calls of {CALLS} completed, {routed} of them at the centre"
        );
        let metrics = Exposition::scrape(&lab.centres, &format!("{}:9560", APPLIANCE.v4));
        let shed =
            |class| metrics.value(&format!("bluelight_messages_total{{class=\"{class}\",verdict=\"shed\"}}"));
        assert_eq!(shed("emergency"), 0.0);
        assert!(shed("normal") > 0.0 && admitted > 0);
        // When the emulator stalls, the hand-off rightly gives up, and that call goes to the server.
        assert!(routed > 0);
    }

    fn restarts_what_hangs(&self) {
        let restarts = |unit| format!("$(systemctl show -P NRestarts bluelight-{unit})");
        for unit in ["control", "run"] {
            let before = self.machine.run(&format!("echo {}", restarts(unit)));
            self.without_loss(&format!("a hang of {unit}"), || {
                self.machine.run(&format!("systemctl kill --signal STOP bluelight-{unit}"));
                let call_id = format!("while-{unit}-hangs");
                self.phone.hang_up(&self.phone.call(SERVERS, &call_id));
                assert!(self.server.has_heard("INVITE", &call_id));
                self.machine.until(&format!("test {} -gt {before}; {PROTECTED}", restarts(unit)));
            });
            self.machine.run(&format!("journalctl -u bluelight-{unit} | grep 'Watchdog timeout'"));
        }
        self.machine.run("journalctl -u bluelight-run | grep 'ready:.*program kept'");
        self.machine.run("systemctl reload bluelight-run bluelight-control");
        self.machine.until("journalctl -u bluelight-run | grep 'reloaded the configuration'");
    }

    fn upgrades_in_service(&self) {
        let (machine, config) = (&self.machine, "/etc/bluelight/bluelight.toml");
        let processes = || machine.run("systemctl show -P MainPID bluelight-run bluelight-control");
        let records = || machine.run(&format!("bluelight calls --config {config} --format csv"));
        machine.upload(&built("upgrade.deb"), "upgrade.deb");
        let (old_processes, old_records) = (processes(), records());
        assert!(old_records.contains("emergency-"), "{old_records}");
        let call = self.phone.call(SERVERS, "over-the-upgrade");

        self.without_loss("the upgrade", || {
            machine.run("dpkg -i upgrade.deb </dev/null");
            machine.until(PROTECTED);
        });
        assert!(machine.run("dpkg-query -W bluelight").ends_with("-2"));
        let (new_processes, new_records) = (processes(), records());
        assert!(new_processes.split_whitespace().all(|id| !old_processes.lines().any(|old| old == id)));
        assert!(
            old_records.lines().all(|record| new_records.contains(record)),
            "{old_records}\n{new_records}"
        );
        self.phone.hang_up(&call);

        // With a mistake in the configuration, a new process could not start, so the old ones must stay.
        let said = machine.run(&format!("echo 'limt = 1' >>{config}; dpkg -i upgrade.deb 2>&1 </dev/null"));
        assert!(said.contains("limt"), "{said}");
        assert_eq!(processes(), new_processes);
    }

    fn purges_without_cutting_the_wire(&self) {
        self.without_loss("the purge", || drop(self.machine.run("dpkg --purge bluelight")));
        self.machine.run("test ! -e /usr/bin/bluelight; test -s /var/lib/bluelight/route.key");
        self.phone.call(SERVERS, "after-the-purge");
        assert!(self.server.has_heard("INVITE", "after-the-purge"));
    }

    /// Sends a datagram across the wire every 20 ms during `work`. All must arrive.
    fn without_loss(&self, what: &str, work: impl FnOnce() + Send) {
        let (lab, destination) = (&self.machine.lab, (SERVER.v4, 40000));
        let (sender, receiver) =
            (lab.callers.udp((CALLER.v4, 0)).unwrap(), lab.servers.udp(destination).unwrap());
        let (mut sent, mut received) = (0, 0);
        thread::scope(|scope| {
            let worker = scope.spawn(work);
            while !worker.is_finished() {
                sender.send_to(b"media", destination).unwrap();
                sent += 1;
                thread::sleep(Duration::from_millis(20));
            }
        });
        receiver.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        while received < sent && receiver.recv(&mut [0; 16]).is_ok() {
            received += 1;
        }
        println!("during {what}, {received} of {sent} datagrams crossed the wire");
        assert_eq!(received, sent);
    }
}
