//! Phones on real sockets, and a small HTTP client.

use std::io::{Read, Write};
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use bluelight_sip::{Deframer, Frame};

use crate::phone::{Phone, SDP, Wire};

/// Only a failing test waits this long.
pub const PATIENCE: Option<Duration> = Some(Duration::from_secs(30));

/// A UDP socket that answers whoever last wrote to it.
pub struct Udp {
    pub socket: UdpSocket,
    pub peer: Option<SocketAddr>,
}

impl Udp {
    pub fn phone(user: &str, socket: UdpSocket, peer: Option<SocketAddr>) -> Phone<Self> {
        socket.set_read_timeout(PATIENCE).unwrap();
        Phone::new(user, Self { socket, peer })
    }
}

pub fn centre(user: &str) -> Phone<Udp> {
    Udp::phone(user, UdpSocket::bind("127.0.0.1:0").unwrap(), None)
}

impl Phone<Udp> {
    /// Its URI for a routing table. It names the transport, since another test may have the same port for TCP.
    pub fn listed(&self) -> String {
        format!("{};transport=udp", self.uri())
    }
}

impl Wire for Udp {
    fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    fn send(&mut self, bytes: &[u8]) {
        self.socket.send_to(bytes, self.peer.unwrap()).unwrap();
    }

    fn receive(&mut self) -> Option<Vec<u8>> {
        let mut buffer = vec![0; 65536];
        let (length, peer) = self.socket.recv_from(&mut buffer).ok()?;
        self.peer = Some(peer);
        Some(buffer[..length].to_vec())
    }
}

pub trait Duplex: Read + Write {}

impl<T: Read + Write> Duplex for T {}

/// A TCP or TLS connection.
pub struct Stream {
    stream: Box<dyn Duplex>,
    address: SocketAddr,
    transport: &'static str,
    deframer: Deframer,
}

impl Stream {
    pub fn new(stream: impl Duplex + 'static, address: SocketAddr, transport: &'static str) -> Self {
        Self { stream: Box::new(stream), address, transport, deframer: Deframer::default() }
    }
}

impl Wire for Stream {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).and_then(|()| self.stream.flush()).unwrap();
    }

    fn receive(&mut self) -> Option<Vec<u8>> {
        loop {
            if let Some(Frame::Message(bytes)) = self.deframer.next_frame().unwrap() {
                return Some(bytes.to_vec());
            }
            let mut buffer = [0; 4096];
            let length = self.stream.read(&mut buffer).ok().filter(|length| *length > 0)?;
            self.deframer.buffer().extend_from_slice(&buffer[..length]);
        }
    }

    fn transport(&self) -> &'static str {
        self.transport
    }
}

/// The fields, the type and the body of an INVITE from `point`, which is latitude, a space, and longitude.
pub fn located(sdp: &str, point: &str) -> (&'static str, &'static str, String) {
    let body = format!(
        "--b\r\nContent-Type: {SDP}\r\n\r\n{sdp}\r\n--b\r\nContent-Type: application/pidf+xml\r\nContent-ID: <here@example.net>\r\n\r\n\
         <presence xmlns=\"urn:ietf:params:xml:ns:pidf\" entity=\"pres:caller@example.net\"><tuple id=\"t\"><status>\
         <geopriv xmlns=\"urn:ietf:params:xml:ns:pidf:geopriv10\"><location-info>\
         <Point xmlns=\"http://www.opengis.net/gml\" srsName=\"urn:ogc:def:crs:EPSG::4326\"><pos>{point}</pos></Point>\
         </location-info><usage-rules/></geopriv></status></tuple></presence>\r\n--b--\r\n"
    );
    ("Geolocation: <cid:here@example.net>\r\n", "multipart/mixed;boundary=b", body)
}

impl<W: Wire> Phone<W> {
    pub fn dial_from(&mut self, uri: &str, point: &str, more_fields: &str) {
        let (fields, media_type, body) = located(&self.sdp(), point);
        self.aim(uri).request("INVITE", &format!("{fields}{more_fields}"), media_type, &body);
    }
}

/// Sends `request`, a method and a path, and returns the status and the body.
pub fn http(mut stream: impl Duplex, request: &str, token: &str, body: &str) -> (u16, String) {
    let authorization =
        if token.is_empty() { String::new() } else { format!("Authorization: Bearer {token}\r\n") };
    let head = format!("{request} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{authorization}");
    stream.write_all(format!("{head}Content-Length: {}\r\n\r\n{body}", body.len()).as_bytes()).unwrap();
    let mut response = Vec::new();
    let _ = stream.read_to_end(&mut response);
    let response = String::from_utf8(response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// The path of a centre's state.
pub fn state_of(uri: &str) -> String {
    format!("PUT /api/v1/centres/{}/state", uri.replace(':', "%3A").replace('@', "%40").replace(';', "%3B"))
}
