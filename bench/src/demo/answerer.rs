//! The far end of the demo's calls: the server, of limited capacity, or a centre.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{PATIENCE, T1, receive};
use crate::lab::Host;
use crate::traffic::{Call, sip_text};

/// About as many INVITEs as Linux's default socket buffer holds.
const BACKLOG: usize = 100;

/// Answers every call at once, and repeats the answer until it is acknowledged (RFC 3261 section 13.3.1.4).
pub struct Answerer<'a> {
    socket: &'a UdpSocket,
    host: Host,
    /// How long each message keeps it busy.
    cost: Duration,
    only_rings: bool,
    /// Requests, and when each will have been dealt with.
    backlog: VecDeque<(Instant, SocketAddr, Vec<u8>)>,
    answers: HashMap<u64, (SocketAddr, Vec<u8>)>,
    /// When to repeat an answer, and the interval before that.
    repeats: BinaryHeap<Reverse<(Instant, u64, Duration)>>,
    completed: HashMap<u64, Instant>,
}

impl<'a> Answerer<'a> {
    pub fn new(socket: &'a UdpSocket, host: Host, cost: Duration) -> Self {
        let (backlog, answers, repeats, completed) = Default::default();
        Self { socket, host, cost, only_rings: false, backlog, answers, repeats, completed }
    }

    /// One at which every call rings, and none is answered.
    pub fn only_ringing(self) -> Self {
        Self { only_rings: true, ..self }
    }

    /// Serves until `done`, and gives the time at which each call was completed by its ACK.
    pub fn serve(mut self, done: &AtomicBool) -> anyhow::Result<HashMap<u64, Instant>> {
        let mut buffer = vec![0; 65_536];
        while !done.load(Ordering::Relaxed) {
            let next = self.backlog.front().map_or_else(|| Instant::now() + T1 / 50, |request| request.0);
            if let Some((length, peer)) = receive(self.socket, &mut buffer, next)? {
                let free = self.backlog.back().map_or_else(Instant::now, |last| last.0);
                if self.backlog.len() < BACKLOG || self.cost.is_zero() {
                    self.backlog.push_back((free + self.cost, peer, buffer[..length].to_vec()));
                }
            }
            let now = Instant::now();
            while let Some((_, peer, request)) = self.backlog.pop_front_if(|request| request.0 <= now) {
                self.handle(&request, peer, now);
            }
            self.repeat_answers(now);
        }
        Ok(self.completed)
    }

    fn handle(&mut self, request: &[u8], peer: SocketAddr, now: Instant) {
        let id = sip_text::header(request, "Call-ID").and_then(Call::id_of);
        match (request.split(|&byte| byte == b' ').next(), id) {
            (Some(b"ACK"), Some(id)) if self.answers.remove(&id).is_some() => {
                self.completed.entry(id).or_insert(now);
            }
            (Some(b"INVITE"), _) if self.only_rings => {
                self.send(&self.respond("180 Ringing", request, peer, false), peer)
            }
            (Some(b"INVITE"), Some(id)) => {
                let answer = self.respond("200 OK", request, peer, true);
                self.send(&answer, peer);
                if self.answers.insert(id, (peer, answer)).is_none() {
                    self.repeats.push(Reverse((now + T1, id, T1)));
                }
            }
            (Some(b"BYE" | b"OPTIONS" | b"CANCEL"), _) => {
                self.send(&self.respond("200 OK", request, peer, false), peer)
            }
            _ => {}
        }
    }

    fn repeat_answers(&mut self, now: Instant) {
        while let Some(&Reverse((at, id, interval))) = self.repeats.peek().filter(|next| next.0.0 <= now) {
            self.repeats.pop();
            match self.answers.get(&id) {
                Some((peer, answer)) if interval < PATIENCE => {
                    self.send(answer, *peer);
                    self.repeats.push(Reverse((at + 2 * interval, id, 2 * interval)));
                }
                _ => drop(self.answers.remove(&id)),
            }
        }
    }

    fn send(&self, response: &[u8], peer: SocketAddr) {
        // A response that can't be sent is one more that was lost.
        let _ = self.socket.send_to(response, peer);
    }

    fn respond(&self, status: &str, request: &[u8], peer: SocketAddr, answers_a_call: bool) -> Vec<u8> {
        let mut response = format!("SIP/2.0 {status}\r\n");
        for name in ["Via", "Record-Route", "From", "To", "Call-ID", "CSeq"] {
            for value in sip_text::values(request, name).map(|place| String::from_utf8_lossy(&request[place]))
            {
                let tag = if name == "To" && !value.contains(";tag=") { ";tag=answered" } else { "" };
                response += &format!("{name}: {value}{tag}\r\n");
            }
        }
        let mut body = String::new();
        if answers_a_call {
            let is_ipv4 = peer.ip().to_canonical().is_ipv4();
            let (family, host) =
                if is_ipv4 { ("IP4", self.host.v4.into()) } else { ("IP6", self.host.v6.into()) };
            let contact = SocketAddr::new(host, self.socket.local_addr().map_or(5060, |local| local.port()));
            response += &format!("Contact: <sip:callee@{contact}>\r\nContent-Type: application/sdp\r\n");
            body = format!(
                "v=0\r\no=- 1 1 IN {family} {host}\r\ns=-\r\nc=IN {family} {host}\r\nt=0 0\r\nm=audio 20000 RTP/AVP 0\r\n"
            );
        }
        format!("{response}Content-Length: {}\r\n\r\n{body}", body.len()).into_bytes()
    }
}
