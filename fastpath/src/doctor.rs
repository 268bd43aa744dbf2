//! Checks the machine and the ports, and says how to mend what it finds. It changes nothing.

use std::collections::BTreeSet;
use std::fmt;

use bluelight_classifier::Side;
use bluelight_ebpf::{Port, Ports, Program, XdpMode, XdpSupport};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use crate::hardware::{self, Driver, Harm};
use crate::sizing::frame_size;

const OLDEST_KERNEL: (u32, u32) = (6, 1);

/// How much a finding matters.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Severity {
    /// All is well.
    Fine,
    /// Worth knowing.
    Note,
    /// It will run, but slowly or with some traffic harmed.
    Warning,
    /// It will not run, or it will change or lose frames.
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
    let (version, release) = hardware::kernel();
    if version >= OLDEST_KERNEL {
        findings.about("kernel").fine(format!("Linux {release}"));
    } else {
        let cure = "apt-get install linux-image-generic && reboot".to_owned();
        findings.about("kernel").add(Severity::Fault, format!("Linux {release} is older than 6.1"), cure);
    }

    let held = held_capabilities();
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

/// What a tap needs, which is far less: one capability, and a port that gets frames.
pub fn examine_tap(port: &Port) -> Vec<Finding> {
    let mut findings = Findings { subject: "privileges".to_owned(), list: Vec::new() };
    if held_capabilities().contains(CapabilitySet::NET_RAW) {
        findings.fine("all that a tap needs".to_owned());
    } else {
        findings.add(Severity::Fault, "we lack CAP_NET_RAW", "sudo bluelight ...".to_owned());
    }
    findings.list.extend(examine_mirror(port));
    findings.list
}

pub(crate) fn examine_mirror(port: &Port) -> Vec<Finding> {
    let mut findings = Findings { subject: port.name.clone(), list: Vec::new() };
    link(&mut findings, port, Severity::Warning);
    if port.program.is_some() {
        let text = "it has an XDP program, and a tap sees only what that passes to the host";
        findings.add(Severity::Warning, text, None);
    }
    if findings.list.is_empty() {
        findings.fine("it has a link, and a tap sees all that it receives".to_owned());
    }
    findings.list
}

fn held_capabilities() -> CapabilitySet {
    capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective)
}

/// Each port's driver, state, offloads, MTU, queues and interrupts.
pub fn examine_ports(ports: &Ports) -> Vec<Finding> {
    examine(ports, true)
}

/// The same without the obstacles, which a running fast path watches for itself.
pub(crate) fn examine_set_up(ports: &Ports) -> Vec<Finding> {
    examine(ports, false)
}

fn examine(ports: &Ports, with_obstacles: bool) -> Vec<Finding> {
    let mut findings = Findings { subject: String::new(), list: Vec::new() };
    for (side, port) in ports.iter() {
        findings.about(&port.name);
        if let Err(refusal) = hardware::refuse_bond(port, ports) {
            findings.add(Severity::Fault, refusal.to_string(), None);
            continue;
        }
        driver(&mut findings, port, ports.core.is_some());
        let Some(core) = &ports.core else { continue };
        let other = if side == Side::Access { core } else { &ports.access };
        if with_obstacles {
            obstacles(&mut findings, port, other);
        }
        as_a_wire(&mut findings, port, ports);
        interrupts(&mut findings, port, other);
    }
    findings.list
}

fn driver(findings: &mut Findings, port: &Port, two_ports: bool) {
    let driver = format!("driver {}", port.driver.as_deref().unwrap_or("unknown"));
    let known = Driver::of(port);
    match port.xdp_support {
        None if known.native_needs.is_some() => {
            findings.fine(format!("{driver}; this kernel doesn't say what XDP it has"))
        }
        None | Some(XdpSupport { native: false, .. }) => findings.add(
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
        Some(support) if !support.zero_copy => findings.fine(format!("{driver}, native XDP, copy mode only")),
        Some(_) if known.corrupts_in_zero_copy(hardware::kernel().0) => findings
            .fine(format!("{driver}, native XDP; zero-copy mode corrupts frames on it, and is refused")),
        Some(_) => {
            findings.fine(format!("{driver}, native XDP; in zero-copy mode, {}", known.zero_copy_price()))
        }
    }
    known.habits().into_iter().for_each(|habit| findings.add(Severity::Note, habit, None));
    match (port.check_program(), port.program) {
        (Err(error), _) => findings.add(Severity::Fault, error.to_string(), None),
        (Ok(()), Some((XdpMode::Generic, _))) => {
            let text = format!("our program is attached, in generic mode; {}", known.cure_for_generic());
            findings.add(Severity::Note, text, None)
        }
        (Ok(()), Some((mode, _))) => {
            findings.fine(format!("our program is attached, in {} mode", mode.name()))
        }
        (Ok(()), None) => {}
    }
    link(findings, port, if two_ports { Severity::Note } else { Severity::Warning });
}

fn link(findings: &mut Findings, port: &Port, if_down: Severity) {
    if !port.is_up {
        findings.add(if_down, "it is down", format!("ip link set dev {} up", port.name));
    } else if !port.has_carrier {
        findings.add(Severity::Warning, "it has no link: check the cable and the far end", None);
    }
}

/// Once a program is attached, `run` has had its chance to mend them.
fn obstacles(findings: &mut Findings, port: &Port, other: &Port) {
    let obstacles = hardware::obstacles(port, other);
    if obstacles.is_empty() {
        findings.fine(format!("no offload is in the way, nor its MTU of {}", port.mtu));
    }
    for obstacle in obstacles {
        if !obstacle.is_ours_to_mend || port.program.is_some() {
            findings.add(Severity::Fault, obstacle.text, obstacle.cure);
        } else if obstacle.harm == Harm::Mtu {
            findings.fine(format!("MTU {}, which `run` will raise for a second VLAN tag", port.mtu));
        } else {
            findings.add(Severity::Note, format!("{}; `run` will turn it off", obstacle.text), obstacle.cure);
        }
    }
}

fn interrupts(findings: &mut Findings, port: &Port, other: &Port) {
    let interrupts = hardware::interrupts_of(port, &port.card());
    let cpus: BTreeSet<_> = interrupts.iter().flat_map(|interrupt| &interrupt.now).collect();
    let queues = format!("{} queue{}", port.rx_queues, if port.rx_queues == 1 { "" } else { "s" });
    let list = cpus.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
    let has_choice = std::thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
    if cpus.is_empty() {
        findings.fine(queues);
    } else if cpus.len() == 1 && interrupts.len() > 1 && has_choice {
        let text = format!("its {queues} all interrupt CPU {list}, which must then forward every frame");
        findings.add(Severity::Warning, text, None);
    } else {
        findings.fine(format!("{queues}, with interrupts on CPU {list}"));
    }
    // Those that are astray already are an obstacle.
    if hardware::strays(&interrupts, other, |interrupt| &interrupt.now).is_none()
        && let Some((text, cure)) = hardware::strays(&interrupts, other, |interrupt| &interrupt.allowed)
    {
        findings.add(Severity::Warning, format!("its interrupts are free to move, and {text}"), cure);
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

    let (_, longest_frame) = frame_size(ports);
    if port.mtu > longest_frame {
        let text = format!(
            "with MTU {}, SIP in frames over {longest_frame} bytes passes in the kernel, marked by its request line but neither limited nor diverted",
            port.mtu
        );
        findings.add(Severity::Warning, text, format!("ip link set dev {name} mtu 3400"));
    }
}
