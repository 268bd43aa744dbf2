//! The pair of ports that a wire has, or the one.

use bluelight_classifier::Side;

use crate::{Change, Error, MAX_QUEUES, Port, XdpMode};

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
            // This also ends the hold of a process that was killed while it propagated a lost link.
            port.undo(&Change::HeldDown).map_err(Error::system("bring the ports up"))?;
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
