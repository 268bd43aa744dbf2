//! Callers and a centre that cost far less than the proxy between them. Neither retransmits, so a message that
//! the proxy drops is a lost call.

use std::collections::HashSet;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

/// Round districts in a grid, about as many as Tokyo has municipalities.
pub const DISTRICTS: u32 = 64;
const VERTICES: u32 = 200;

/// Calls in progress at once. Their messages fit a socket buffer of the default size.
const WINDOW: usize = 48;

/// When nothing has come for this long, the calls in progress are lost.
const PATIENCE: Duration = Duration::from_secs(3);

/// A point in a district, as latitude and longitude: `reach` is 0 at its middle and 1 at its edge.
fn point(district: u32, turn: f64, reach: f64) -> (f64, f64) {
    let (sine, cosine) = (turn * std::f64::consts::TAU).sin_cos();
    (
        35.0 + 0.1 * f64::from(district / 8) + 0.049 * reach * sine,
        139.0 + 0.1 * f64::from(district % 8) + 0.049 * reach * cosine,
    )
}

/// A district as GeoJSON.
pub fn feature(district: u32, centre: SocketAddr) -> String {
    let vertex = |index| point(district, f64::from(index % VERTICES) / f64::from(VERTICES), 1.0);
    let ring: Vec<_> =
        (0..=VERTICES).map(vertex).map(|(north, east)| format!("[{east:.6},{north:.6}]")).collect();
    format!(
        r#"{{"type":"Feature","properties":{{"ServiceURI":"sip:d{district}@{centre}","DsplayName":"District"}},
        "geometry":{{"type":"Polygon","coordinates":[[{}]]}}}}"#,
        ring.join(",")
    )
}

pub struct Run {
    /// Completed calls a second.
    pub rate: f64,
    pub lost: u32,
}

pub struct Agents {
    /// Both ends share it, so that one thread serves both without polling.
    socket: UdpSocket,
    next_call: u32,
}

fn lines<'a>(message: &'a str, names: &'a [&str]) -> impl Iterator<Item = &'a str> {
    let head = message.split_inclusive('\n').take_while(|line| line.len() > 2);
    head.filter(move |line| names.iter().any(|name| line.starts_with(name)))
}

fn value<'a>(message: &'a str, name: &'a [&str; 1]) -> &'a str {
    lines(message, name).next().map_or("", |line| line[name[0].len()..].trim())
}

impl Agents {
    pub fn new() -> io::Result<Self> {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { socket, next_call: 0 })
    }

    pub fn centre(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Waits until the proxy answers OPTIONS.
    pub fn wait_for(&self, proxy: SocketAddr) -> io::Result<()> {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.set_read_timeout(Some(Duration::from_millis(200)))?;
        let request = format!(
            "OPTIONS sip:{proxy} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bKo\r\nFrom: <sip:a@b>;tag=1\r\n\
             To: <sip:{proxy}>\r\nCall-ID: o\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n",
            socket.local_addr()?
        );
        let is_answered =
            |_| socket.send_to(request.as_bytes(), proxy).and_then(|_| socket.recv(&mut [0; 2048])).is_ok();
        if (0..100).any(is_answered) { Ok(()) } else { Err(io::Error::other("a proxy did not start")) }
    }

    /// Makes `count` calls, as fast as the proxy completes them.
    pub fn call(&mut self, proxy: SocketAddr, count: u32) -> io::Result<Run> {
        let (here, last, mut buffer) = (self.centre()?, self.next_call + count, vec![0; 8192]);
        let (began, mut open, mut completed) = (Instant::now(), HashSet::new(), 0);
        while self.next_call < last || !open.is_empty() {
            while open.len() < WINDOW && self.next_call < last {
                self.socket.send_to(invite(self.next_call, here).as_bytes(), proxy)?;
                open.insert(self.next_call);
                self.next_call += 1;
            }
            let Ok(length) = self.socket.recv(&mut buffer) else {
                open.clear();
                continue;
            };
            let message = str::from_utf8(&buffer[..length]).unwrap_or_default();
            let Ok(call) = value(message, &["Call-ID:"]).parse::<u32>() else { continue };
            let is_of_invite = value(message, &["CSeq:"]).ends_with("INVITE");
            let replies = match message.get(..9).unwrap_or_default() {
                "SIP/2.0 1" => continue,
                "SIP/2.0 2" if is_of_invite => {
                    vec![within(message, "ACK", 1, here), within(message, "BYE", 2, here)]
                }
                "SIP/2.0 2" => {
                    completed += u32::from(open.remove(&call));
                    continue;
                }
                _ if message.starts_with("BYE") => vec![accept(message, here)],
                _ if message.starts_with("INVITE")
                    && message.contains(&format!("sip:d{}@", call % DISTRICTS)) =>
                {
                    vec![accept(message, here)]
                }
                _ if message.starts_with("ACK") => continue,
                _ => {
                    open.remove(&call);
                    continue;
                }
            };
            replies.iter().try_for_each(|reply| self.socket.send_to(reply.as_bytes(), proxy).map(drop))?;
        }
        Ok(Run { rate: f64::from(completed) / began.elapsed().as_secs_f64(), lost: count - completed })
    }
}

const SDP: &str =
    "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n";

fn invite(call: u32, here: SocketAddr) -> String {
    let (north, east) = point(call % DISTRICTS, f64::from(call % 997) / 997.0, f64::from(call % 89) / 100.0);
    let body = format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\n{SDP}\r\n--b\r\nContent-Type: application/pidf+xml\r\n\
         Content-ID: <here@example.net>\r\n\r\n<?xml version=\"1.0\"?>\
         <presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:gp=\"urn:ietf:params:xml:ns:pidf:geopriv10\" \
         xmlns:gml=\"http://www.opengis.net/gml\" entity=\"pres:a@example.net\"><tuple id=\"t\"><status><gp:geopriv>\
         <gp:location-info><gml:Point srsName=\"urn:ogc:def:crs:EPSG::4326\"><gml:pos>{north:.5} {east:.5}</gml:pos>\
         </gml:Point></gp:location-info><gp:usage-rules/></gp:geopriv></status></tuple></presence>\r\n--b--\r\n"
    );
    format!(
        "INVITE urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP {here};branch=z9hG4bK{call}\r\nMax-Forwards: 70\r\n\
         From: <sip:03{call:08}@example.net>;tag=a\r\nTo: <urn:service:sos>\r\nCall-ID: {call}\r\nCSeq: 1 INVITE\r\n\
         Contact: <sip:03{call:08}@{here}>\r\nGeolocation: <cid:here@example.net>\r\n\
         Content-Type: multipart/mixed;boundary=b\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// The centre's 200.
fn accept(request: &str, here: SocketAddr) -> String {
    let echoed: String = lines(request, &["Via:", "Record-Route:", "From:", "Call-ID:", "CSeq:"]).collect();
    let (media_type, body) =
        if request.starts_with("INVITE") { ("Content-Type: application/sdp\r\n", SDP) } else { ("", "") };
    format!(
        "SIP/2.0 200 OK\r\n{echoed}To: <urn:service:sos>;tag=b\r\nContact: <sip:centre@{here}>\r\n\
         {media_type}Content-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// The caller's request in the dialog that `answer` starts.
fn within(answer: &str, method: &str, cseq: u32, here: SocketAddr) -> String {
    let (dialog, call): (String, _) =
        (lines(answer, &["From:", "To:", "Call-ID:"]).collect(), value(answer, &["Call-ID:"]));
    format!(
        "{method} sip:centre@{here} SIP/2.0\r\nVia: SIP/2.0/UDP {here};branch=z9hG4bK{call}{method}\r\nRoute: {}\r\n\
         Max-Forwards: 70\r\n{dialog}CSeq: {cseq} {method}\r\nContent-Length: 0\r\n\r\n",
        value(answer, &["Record-Route:"])
    )
}
