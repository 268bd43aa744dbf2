//! Puts the program on the ports, takes over from an earlier one, and takes it off.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::Relaxed;

use aya::maps::{MapData, MapInfo};
use aya::programs::{ProgramInfo, loaded_programs};
use bluelight_classifier::Side;

use crate::netlink::link::{self, Link};
use crate::program::NAME;
use crate::shared::{Inheritance, Mapped};
use crate::{Error, MAX_QUEUES, Port, Program};

/// Where the program runs.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum XdpMode {
    /// In the driver.
    Native,
    /// After the kernel has made a socket buffer: on any driver, and much slower.
    Generic,
}

impl XdpMode {
    /// The name used in logs and configuration.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Generic => "generic",
        }
    }
}

/// The ports of one appliance.
#[derive(Clone, Debug)]
pub struct Ports {
    /// Towards the callers.
    pub access: Port,
    /// Towards the servers; `None` where those are on this host or behind its routing.
    pub core: Option<Port>,
}

impl Ports {
    /// Finds the ports, and checks that they can be an appliance's.
    pub fn named(access: &str, core: Option<&str>) -> Result<Self, Error> {
        let ports = Self { access: Port::named(access)?, core: core.map(Port::named).transpose()? };
        if core == Some(access) {
            return Err(Error::SamePort(access.to_owned()));
        }
        for (_, port) in ports.iter() {
            if !port.is_ethernet {
                return Err(Error::NotEthernet(port.name.clone()));
            }
            if port.rx_queues as usize > MAX_QUEUES {
                return Err(Error::TooManyQueues(port.name.clone()));
            }
        }
        Ok(ports)
    }

    /// The access port, then any core port.
    pub fn iter(&self) -> impl Iterator<Item = (Side, &Port)> {
        [(Side::Access, &self.access)].into_iter().chain(self.core.iter().map(|core| (Side::Core, core)))
    }

    /// Brings the ports of a wire up, and asks about them again: a port that is down may not say what it can do.
    pub fn raised(self) -> Result<Self, Error> {
        let Some(core) = &self.core else { return Ok(self) };
        for (_, port) in self.iter().filter(|(_, port)| !port.is_up) {
            link::set_flag(port.index, link::UP, true).map_err(Error::system("bring the ports up"))?;
        }
        Self::named(&self.access.name, Some(&core.name))
    }

    /// The modes to try. Both ports take the same, since native XDP can redirect only to a native port.
    pub fn modes(&self) -> Vec<XdpMode> {
        let two_ports = self.core.is_some();
        match self.iter().find_map(|(_, port)| port.program) {
            // Changing the mode means detaching, which can flap the link.
            Some((mode, _)) => vec![mode],
            None if two_ports && self.iter().any(|(_, port)| port.loses_redirected_frames()) => {
                vec![XdpMode::Generic]
            }
            None => vec![XdpMode::Native, XdpMode::Generic],
        }
    }
}

/// A program on its ports.
#[derive(Clone, Debug)]
pub struct Attachment {
    /// The mode that worked.
    pub mode: XdpMode,
    /// Whether it replaced an earlier program of ours.
    pub took_over: bool,
    program: u32,
    indices: Vec<u32>,
}

impl Attachment {
    /// False once another process has replaced or detached the program.
    pub fn is_current(&self) -> Result<bool, Error> {
        self.indices.iter().try_fold(true, |current, &index| {
            let link =
                Link::with_index(index).map_err(Error::system("find a port that we are attached to"))?;
            Ok(current && link.program().is_some_and(|(_, program)| program == self.program))
        })
    }
}

impl Program {
    /// Attaches to the ports in the first of `modes` that works, atomically in place of an earlier program
    /// of ours. Until a worker is alive, everything is forwarded in the kernel.
    pub fn attach(&self, ports: &Ports, modes: &[XdpMode]) -> Result<Attachment, Error> {
        let earlier: Vec<_> = ports.iter().map(|(_, port)| own_program(port)).collect::<Result<_, _>>()?;
        if let Some(old) = earlier.iter().flatten().find_map(shared_of) {
            self.shared.inherit(&old);
        }
        self.set_ports(ports.access.index, ports.core.as_ref().map(|core| core.index));

        let mut failure = None;
        for &mode in modes {
            match self.attach_in(ports, mode) {
                Ok(()) => {
                    self.open_ports(ports).map_err(Error::system("make the ports promiscuous"))?;
                    let program = self.xdp()?.info().map_err(|error| Error::load(&error))?.id();
                    let took_over = ports.iter().any(|(_, port)| port.program.is_some());
                    return Ok(Attachment {
                        mode,
                        took_over,
                        program,
                        indices: ports.iter().map(|(_, port)| port.index).collect(),
                    });
                }
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.unwrap_or(Error::Load("no XDP mode was allowed".to_owned())))
    }

    fn attach_in(&self, ports: &Ports, mode: XdpMode) -> Result<(), Error> {
        let program = self.xdp()?.fd().map_err(|error| Error::load(&error))?.as_fd().as_raw_fd();
        for (_, port) in ports.iter() {
            let other_mode = port.program.map(|(old, _)| old).filter(|&old| old != mode);
            let cleared = other_mode.map_or(Ok(()), |old| link::set_program(port.index, old, None));
            let Err(reason) = cleared.and_then(|()| link::set_program(port.index, mode, Some(program)))
            else {
                continue;
            };
            // Leave the wire as we found it, where we can.
            let _ = other_mode.map(|old| link::set_program(port.index, old, Some(program)));
            match ports.access.program {
                _ if port.index == ports.access.index => {}
                Some((old, _)) if old == mode => {}
                earlier => {
                    let _ = link::set_program(ports.access.index, mode, None);
                    let _ = earlier.map(|(old, _)| link::set_program(ports.access.index, old, Some(program)));
                }
            }
            return Err(match reason.kind() {
                io::ErrorKind::PermissionDenied => Error::Privilege("attach the XDP program"),
                _ => Error::Attach { port: port.name.clone(), mode: mode.name(), reason },
            });
        }
        Ok(())
    }

    /// A bump in the wire must hear every frame, also after we are gone. `detach` undoes it.
    fn open_ports(&self, ports: &Ports) -> io::Result<()> {
        for (position, (_, port)) in ports.iter().enumerate().filter(|_| ports.core.is_some()) {
            self.shared.settings.restore_flags.fetch_or(u32::from(!port.is_promiscuous) << position, Relaxed);
            link::set_flag(port.index, link::PROMISCUOUS, true)?;
        }
        Ok(())
    }
}

/// Takes our program off the ports, and gives the names of those that had it. The wire is then cut.
pub fn detach(ports: &Ports) -> Result<Vec<String>, Error> {
    let programs: Vec<_> = ports.iter().map(|(_, port)| own_program(port)).collect::<Result<_, _>>()?;
    let mut detached = Vec::new();
    for ((_, port), program) in ports.iter().zip(programs) {
        let Some((mode, _)) = port.program else { continue };
        let we_made_it_promiscuous = program.as_ref().and_then(shared_of).is_some_and(|shared| {
            let position = shared.settings.ifindex.iter().position(|index| index.load(Relaxed) == port.index);
            position.is_some_and(|position| shared.settings.restore_flags.load(Relaxed) >> position & 1 != 0)
        });
        link::set_program(port.index, mode, None).map_err(Error::system("detach the XDP program"))?;
        if we_made_it_promiscuous {
            link::set_flag(port.index, link::PROMISCUOUS, false)
                .map_err(Error::system("end promiscuous mode"))?;
        }
        detached.push(port.name.clone());
    }
    Ok(detached)
}

impl Port {
    /// Fails if the port has an XDP program that is not ours.
    pub fn check_program(&self) -> Result<(), Error> {
        own_program(self).map(drop)
    }
}

/// Without CAP_SYS_ADMIN we can't look at a program, and take it to be ours.
fn own_program(port: &Port) -> Result<Option<ProgramInfo>, Error> {
    let Some((_, id)) = port.program else { return Ok(None) };
    match loaded_programs().take(1 << 16).flatten().find(|program| program.id() == id) {
        Some(program) if program.name() != NAME.as_bytes() => Err(Error::ForeignProgram {
            port: port.name.clone(),
            program: String::from_utf8_lossy(program.name()).into_owned(),
        }),
        program => Ok(program),
    }
}

/// `None` if the program's maps are laid out differently from ours.
fn shared_of(program: &ProgramInfo) -> Option<Inheritance> {
    let ids = program.map_ids().ok()??;
    let named = |name: &str| {
        let id =
            ids.iter().find(|&&id| MapInfo::from_id(id).is_ok_and(|map| map.name() == name.as_bytes()))?;
        MapData::from_id(*id).ok()
    };
    let settings = Mapped::new(&named("settings")?, "settings").ok()?;
    Some(Inheritance { settings, watches: Mapped::new(&named("watches")?, "watches").ok()? })
}
