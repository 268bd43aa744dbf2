//! Between whom a message went, and over what.

use std::net::SocketAddr;
use std::time::Duration;

use serde::Serialize;

/// What carried a SIP message.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// One message in a datagram.
    Udp,
    /// Messages in a stream.
    Tcp,
}

/// One direction of a conversation, inside any tunnels.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Flow {
    /// The sender.
    pub source: SocketAddr,
    /// The addressee.
    pub destination: SocketAddr,
    /// The protocol.
    pub transport: Transport,
}

impl Flow {
    /// The other direction.
    pub fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source, ..self }
    }
}

/// What carried a message, in more detail than a [`Transport`] has.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Carrier {
    /// UDP.
    Udp,
    /// TCP, or TLS that has been decrypted.
    Tcp,
    /// SCTP.
    Sctp,
    /// WebSocket.
    #[serde(rename = "ws")]
    WebSocket,
}

impl From<Transport> for Carrier {
    fn from(transport: Transport) -> Self {
        match transport {
            Transport::Udp => Self::Udp,
            Transport::Tcp => Self::Tcp,
        }
    }
}

/// Where a message went, by its wrapper's account.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Origin {
    /// The sender.
    pub source: SocketAddr,
    /// The addressee.
    pub destination: SocketAddr,
    /// What carried it.
    pub carrier: Carrier,
    /// Since the Unix epoch, if the wrapper has a time of its own.
    pub time: Option<Duration>,
}

impl Origin {
    /// As a flow, in which every reliable carrier counts as TCP.
    pub fn flow(&self) -> Flow {
        let transport = if self.carrier == Carrier::Udp { Transport::Udp } else { Transport::Tcp };
        Flow { source: self.source, destination: self.destination, transport }
    }
}
