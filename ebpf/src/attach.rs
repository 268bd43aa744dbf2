//! Puts the program on the ports, takes over from an earlier one, and takes it off.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use aya::maps::{MapData, PerCpuArray, PerCpuValues};
use aya::programs::{ProgramInfo, loaded_programs};

use crate::layout::Settings;
use crate::maps::Maps;
use crate::netlink::link::{self, Link};
use crate::program::NAME;
use crate::shared::Inheritance;
use crate::tenancy::Tenancy;
use crate::{Change, Error, Pins, Port, Ports, Program, XdpMode};

/// A program on its ports.
#[derive(Clone, Debug)]
pub struct Attachment {
    /// The mode that worked.
    pub mode: XdpMode,
    /// Whether the ports had a program of ours already.
    pub took_over: bool,
    /// Whether that program stays, because it is this build's.
    pub kept: bool,
    /// The port that refused native XDP, and the kernel's reason.
    pub refusal: Option<(String, String)>,
    /// Why the next process will not be able to keep this program.
    pub unpinned: Option<Arc<io::Error>>,
    tenancy: Tenancy,
    program: u32,
    indices: Vec<u32>,
}

impl Attachment {
    /// False once another process has taken over, or detached the program.
    pub fn is_current(&self) -> Result<bool, Error> {
        self.indices.iter().try_fold(self.tenancy.holds(), |current, &index| {
            let link =
                Link::with_index(index).map_err(Error::system("find a port that we are attached to"))?;
            Ok(current && link.program().is_some_and(|(_, program)| program == self.program))
        })
    }
}

impl Program {
    /// The program that is on the ports, if it is this build's, in the first of `modes`, and within our reach.
    /// Otherwise a new one.
    pub fn for_ports(ports: &Ports, modes: &[XdpMode], pins: Pins) -> Result<Self, Error> {
        let attached = ports.access.program;
        let stays = attached.is_some_and(|(mode, _)| modes.first() == Some(&mode))
            && ports.iter().all(|(_, port)| port.program == attached);
        let maps = maps_on(&ports.access, &pins)?.filter(|maps| stays && Tenancy::suits(maps, ports));
        let kept = maps.and_then(|maps| Self::over(maps, None).ok());
        let mut program = kept.map_or_else(Self::load, Ok)?;
        program.pins = pins;
        Ok(program)
    }

    /// Attaches to the ports in the first of `modes` that works, atomically in place of an earlier program
    /// of ours. Until a worker is alive, everything is forwarded in the kernel.
    pub fn attach(&self, ports: &Ports, modes: &[XdpMode]) -> Result<Attachment, Error> {
        let kept = ports.access.program.filter(|_| self.object.is_none());
        let (mut refusal, mut unpinned) = (None, None);
        let (mode, program) = match kept {
            Some(attached) => attached,
            None => {
                let mode = self.replace(ports, modes, &mut refusal)?;
                let id = self.xdp()?.info().map_err(|error| Error::load(&error))?.id();
                ports.iter().filter_map(|(_, port)| port.program).for_each(|(_, old)| self.pins.remove(old));
                // Pins would keep the maps after their ports have gone, so they are made only where needed.
                if program_with_id(id).is_none() {
                    unpinned = self.pins.pin(id, &self.maps).err().map(Arc::new);
                }
                (mode, id)
            }
        };
        // A bump in the wire must hear every frame, also after we are gone.
        for (_, port) in ports.iter().filter(|(_, port)| ports.core.is_some() && !port.is_promiscuous) {
            port.change(&Change::Promiscuous).map_err(Error::system("make the ports promiscuous"))?;
        }
        Ok(Attachment {
            mode,
            took_over: ports.iter().any(|(_, port)| port.program.is_some()),
            kept: kept.is_some(),
            refusal,
            unpinned,
            tenancy: Tenancy::begin(&self.maps, ports)?,
            program,
            indices: ports.iter().map(|(_, port)| port.index).collect(),
        })
    }

    /// Starts the counters of a kept program from zero, as those of the process do.
    pub fn reset_counters(&self) -> Result<(), Error> {
        let mut counters: PerCpuArray<MapData, u64> = self.maps.open("counters")?;
        let processors = counters.get(&0, 0).map_err(Error::map("counters"))?.len();
        for index in 0..counters.len() {
            let zeros = PerCpuValues::try_from(vec![0; processors]).map_err(Error::map("counters"))?;
            counters.set(index, zeros, 0).map_err(Error::map("counters"))?;
        }
        Ok(())
    }

    fn replace(
        &self,
        ports: &Ports,
        modes: &[XdpMode],
        refusal: &mut Option<(String, String)>,
    ) -> Result<XdpMode, Error> {
        let mut earlier = Vec::new();
        for (_, port) in ports.iter() {
            earlier.extend(maps_on(port, &self.pins)?.inspect(|maps| note_old_changes(port, maps)));
        }
        if let Some(old) = earlier.iter().find_map(inheritance) {
            self.shared.inherit(&old);
        }
        self.set_ports(ports.access.index, ports.core.as_ref().map(|core| core.index));

        let mut failure = None;
        for &mode in modes {
            let Err(error) = self.attach_in(ports, mode) else { return Ok(mode) };
            if let Error::Attach { port, reason, .. } = &error {
                *refusal = Some((port.clone(), reason.to_string()));
            }
            failure = Some(error);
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
}

/// Takes our program off the ports, undoes our changes to them, and gives the names of those that had the
/// program. The wire is then cut.
pub fn detach(ports: &Ports) -> Result<Vec<String>, Error> {
    let pins = Pins::default();
    let maps: Vec<_> = ports.iter().map(|(_, port)| maps_on(port, &pins)).collect::<Result<_, _>>()?;
    let mut detached = Vec::new();
    for ((_, port), maps) in ports.iter().zip(maps) {
        maps.inspect(|maps| note_old_changes(port, maps));
        if let Some((mode, id)) = port.program {
            link::set_program(port.index, mode, None).map_err(Error::system("detach the XDP program"))?;
            pins.remove(id);
            detached.push(port.name.clone());
        }
        port.restore().map_err(Error::system("restore the port's settings"))?;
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
    match program_with_id(id) {
        Some(program) if program.name() != NAME.as_bytes() => Err(Error::ForeignProgram {
            port: port.name.clone(),
            program: String::from_utf8_lossy(program.name()).into_owned(),
        }),
        program => Ok(program),
    }
}

fn program_with_id(id: u32) -> Option<ProgramInfo> {
    loaded_programs().take(1 << 16).flatten().find(|program| program.id() == id)
}

/// The maps of the port's program, if it has one and we can reach them.
fn maps_on(port: &Port, pins: &Pins) -> Result<Option<Maps>, Error> {
    let by_id = own_program(port)?.as_ref().and_then(Maps::of_program);
    Ok(by_id.or_else(|| pins.maps_of(port.program?.1)))
}

/// `None` if the maps are laid out differently from ours.
fn inheritance(maps: &Maps) -> Option<Inheritance> {
    Some(Inheritance { settings: maps.mapped("settings").ok()?, watches: maps.mapped("watches").ok()? })
}

/// Version 0.1.0 noted in its `settings` which ports it had made promiscuous. This moves that note to the port.
fn note_old_changes(port: &Port, maps: &Maps) {
    if let Ok(settings) = maps.mapped::<Settings>("settings")
        && let Some(position) = settings.ifindex.iter().position(|index| index.load(Relaxed) == port.index)
        && settings.restore_flags.load(Relaxed) >> position & 1 != 0
    {
        // At worst, the port stays promiscuous after `detach`.
        let _ = port.note(&Change::Promiscuous);
    }
}
