//! Checks the machine and the ports, and says how to mend what it finds. It changes nothing.

use std::fmt;

use bluelight_ebpf::{Port, Ports, Program};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use crate::worker::frame_size;

const OLDEST_KERNEL: (u32, u32) = (6, 1);

/// The offloads that change or hide frames before XDP sees them: the kernel's name, and the harm.
const OFFLOADS: [(&str, &str); 6] = [
    ("rx-vlan-hw-parse", "strips VLAN tags"),
    ("rx-vlan-stag-hw-parse", "strips outer VLAN tags"),
    ("rx-vlan-filter", "drops frames of unknown VLANs"),
    ("rx-vlan-stag-filter", "drops frames of unknown outer VLANs"),
    ("rx-lro", "merges frames"),
    ("rx-gro-hw", "merges frames"),
];

/// How much a finding matters.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Severity {
    /// All is well.
    Fine,
    /// Worth knowing.
    Note,
    /// It will run, but slowly or with some traffic harmed.
    Warning,
    /// It will not run.
    Fault,
}

/// The result of one check.
#[derive(Clone, Debug)]
pub struct Finding {
    /// How much it matters.
    pub severity: Severity,
    /// What was checked: `kernel`, `privileges`, or a port's name.
    pub subject: String,
    /// What was found.
    pub text: String,
    /// The command that mends it.
    pub cure: Option<String>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.subject, self.text)?;
        self.cure.as_ref().map_or(Ok(()), |cure| write!(f, "; mend it with `{cure}`"))
    }
}

struct Findings {
    subject: String,
    list: Vec<Finding>,
}

impl Findings {
    fn about(&mut self, subject: &str) -> &mut Self {
        subject.clone_into(&mut self.subject);
        self
    }

    fn fine(&mut self, text: String) {
        self.list.push(Finding { severity: Severity::Fine, subject: self.subject.clone(), text, cure: None });
    }

    fn add(&mut self, severity: Severity, text: impl Into<String>, cure: impl Into<Option<String>>) {
        self.list.push(Finding {
            severity,
            subject: self.subject.clone(),
            text: text.into(),
            cure: cure.into(),
        });
    }
}

/// The kernel, our privileges, and whether the program loads.
pub fn examine_host() -> Vec<Finding> {
    let mut findings = Findings { subject: String::new(), list: Vec::new() };
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    if (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) >= OLDEST_KERNEL {
        findings.about("kernel").fine(format!("Linux {release}"));
    } else {
        let cure = "apt-get install linux-image-generic && reboot".to_owned();
        findings.about("kernel").add(Severity::Fault, format!("Linux {release} is older than 6.1"), cure);
    }

    let held = capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    let bpf = |capability| held.contains(capability) || held.contains(CapabilitySet::SYS_ADMIN);
    let lacking: Vec<&str> = [
        ("CAP_BPF", bpf(CapabilitySet::BPF)),
        ("CAP_PERFMON", bpf(CapabilitySet::PERFMON)),
        ("CAP_NET_ADMIN", held.contains(CapabilitySet::NET_ADMIN)),
        ("CAP_NET_RAW", held.contains(CapabilitySet::NET_RAW)),
        (
            "CAP_IPC_LOCK",
            held.contains(CapabilitySet::IPC_LOCK) || getrlimit(Resource::Memlock).current.is_none(),
        ),
    ]
    .into_iter()
    .filter_map(|(name, is_held)| (!is_held).then_some(name))
    .collect();
    if !lacking.is_empty() {
        findings.about("privileges").add(
            Severity::Fault,
            format!("we lack {}", lacking.join(", ")),
            "sudo bluelight ...".to_owned(),
        );
        return findings.list;
    }
    findings.about("privileges").fine("all that are needed".to_owned());
    match Program::load() {
        Ok(_) => findings.about("kernel").fine("the XDP program loads".to_owned()),
        Err(error) => findings.about("kernel").add(Severity::Fault, error.to_string(), None),
    }
    findings.list
}

/// Each port's driver, state, offloads, MTU and queues.
pub fn examine_ports(ports: &Ports) -> Vec<Finding> {
    let mut findings = Findings { subject: String::new(), list: Vec::new() };
    for (_, port) in ports.iter() {
        findings.about(&port.name);
        driver(&mut findings, port, ports.core.is_some());
        if ports.core.is_some() {
            as_a_wire(&mut findings, port, ports);
        }
    }
    findings.list
}

fn driver(findings: &mut Findings, port: &Port, two_ports: bool) {
    let name = &port.name;
    let driver = format!("driver {}", port.driver.as_deref().unwrap_or("unknown"));
    match port.xdp_support {
        None => findings.fine(format!("{driver}; this kernel doesn't say what XDP it has")),
        Some(support) if !support.native => findings.add(
            Severity::Warning,
            format!("{driver} has no native XDP, and generic XDP is much slower"),
            None,
        ),
        Some(_) if two_ports && port.is_up && port.loses_redirected_frames() => {
            let text = format!(
                "{driver} has native XDP only if GRO is turned on at its peer while that is up, and generic XDP is slower"
            );
            findings.add(
                Severity::Warning,
                text,
                "ethtool -K PEER gro off && ethtool -K PEER gro on".to_owned(),
            );
        }
        Some(support) => findings.fine(format!(
            "{driver}, native XDP, {}",
            if support.zero_copy { "zero-copy" } else { "copy mode only" }
        )),
    }
    match (port.check_program(), port.program) {
        (Err(error), _) => findings.add(Severity::Fault, error.to_string(), None),
        (Ok(()), Some((mode, _))) => {
            findings.fine(format!("our program is attached, in {} mode", mode.name()))
        }
        (Ok(()), None) => {}
    }
    if !port.is_up {
        let severity = if two_ports { Severity::Note } else { Severity::Warning };
        findings.add(severity, "it is down", format!("ip link set dev {name} up"));
    } else if !port.has_carrier {
        findings.add(Severity::Warning, "it has no link: check the cable and the far end", None);
    }
}

fn as_a_wire(findings: &mut Findings, port: &Port, ports: &Ports) {
    let name = &port.name;
    if let Some(master) = &port.master {
        findings.add(
            Severity::Warning,
            format!("it belongs to {master}, which will get none of its frames"),
            format!("ip link set dev {name} nomaster"),
        );
    }

    // virtio turns its merging off by itself when a program is attached.
    let is_virtio = port.driver.as_deref() == Some("virtio_net");
    let harmful = OFFLOADS
        .iter()
        .filter(|(offload, _)| !(is_virtio && *offload == "rx-gro-hw"))
        .filter(|(offload, _)| port.offloads.iter().any(|on| on == offload));
    // A veth reports VLAN offloads, but leaves alone the tags that are in a frame.
    let severity = if port.driver.as_deref() == Some("veth") { Severity::Note } else { Severity::Warning };
    let before = findings.list.len();
    harmful.for_each(|(offload, harm)| {
        findings.add(
            severity,
            format!("the offload {offload} {harm}"),
            format!("ethtool -K {name} {offload} off"),
        )
    });
    if findings.list.len() == before {
        findings.fine("no offload is in the way".to_owned());
    }

    let (largest, (_, longest_frame)) =
        (ports.iter().map(|(_, port)| port.mtu).max().unwrap_or(0), frame_size(ports));
    if port.mtu < largest {
        let text =
            format!("its MTU of {} is less than the other port's, so larger frames are lost", port.mtu);
        findings.add(Severity::Warning, text, format!("ip link set dev {name} mtu {largest}"));
    } else if port.mtu > longest_frame {
        let text = format!(
            "with MTU {}, SIP in frames over {longest_frame} bytes passes in the kernel, marked by its request line but neither limited nor diverted",
            port.mtu
        );
        findings.add(Severity::Warning, text, format!("ip link set dev {name} mtu 3400"));
    } else {
        findings.fine(format!("MTU {}", port.mtu));
    }

    let cpus = std::thread::available_parallelism().map_or(1, |cpus| cpus.get() as u32);
    let wanted = ports.iter().map(|(_, port)| port.rx_queues).fold(cpus, u32::min);
    if port.rx_queues > wanted {
        let text = format!(
            "it has {} queues, but the other port and the {cpus} processors suit {wanted}",
            port.rx_queues
        );
        let kinds = if port.driver.as_deref() == Some("veth") {
            format!("rx {wanted} tx {wanted}")
        } else {
            format!("combined {wanted}")
        };
        findings.add(Severity::Note, text, format!("ethtool -L {name} {kinds}"));
    } else {
        findings.fine(format!("{} of its queues for as many workers", port.rx_queues));
    }
}
