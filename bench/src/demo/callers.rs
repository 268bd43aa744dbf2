//! The demo's phones: the generator's calls, from callers who listen and try again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{PATIENCE, T1, receive};
use crate::link::Sender;
use crate::traffic::{Call, Dialog, Framing, sip_text};

/// All phones share one sender, and one socket for what comes back.
pub struct Callers<'a> {
    sender: &'a mut Sender,
    socket: &'a UdpSocket,
    phones: HashMap<u64, Phone>,
    timers: BinaryHeap<Reverse<(Instant, u64)>>,
    outcomes: HashMap<u64, Outcome>,
    buffer: Vec<u8>,
    /// The SIP messages sent so far.
    pub messages: u64,
}

/// When a caller had the 200 for its INVITE, and for its BYE.
#[derive(Clone, Copy, Default)]
pub struct Outcome {
    pub answered: Option<Instant>,
    pub hung_up: Option<Instant>,
}

struct Phone {
    call: Call,
    dialog: Option<Dialog>,
    /// When it next sends its request: the INVITE, or the BYE once it has a dialog.
    next: Instant,
    /// The wait after that (RFC 3261 section 17.1.1.2).
    interval: Duration,
    /// Whether a proxy has said that it has the INVITE.
    is_proceeding: bool,
}

impl<'a> Callers<'a> {
    pub fn new(sender: &'a mut Sender, socket: &'a UdpSocket) -> Self {
        let (phones, timers, outcomes) = Default::default();
        Self { sender, socket, phones, timers, outcomes, buffer: vec![0; 65_536], messages: 0 }
    }

    /// Dials at `at`.
    pub fn dial(&mut self, call: Call, at: Instant) {
        self.timers.push(Reverse((at, call.id)));
        self.phones
            .insert(call.id, Phone { call, dialog: None, next: at, interval: T1, is_proceeding: false });
    }

    pub fn outcome(&self, id: u64) -> Outcome {
        self.outcomes.get(&id).copied().unwrap_or_default()
    }

    /// Sends what is due and heeds what comes back, up to `end`.
    pub fn work_until(&mut self, end: Instant) -> anyhow::Result<()> {
        loop {
            let now = Instant::now();
            while let Some(&Reverse((at, id))) = self.timers.peek().filter(|next| next.0.0 <= now) {
                self.timers.pop();
                self.wake(id, at)?;
            }
            self.sender.flush()?;
            let next = self.timers.peek().map_or(end, |next| end.min(next.0.0));
            match receive(self.socket, &mut self.buffer, next)? {
                Some((length, _)) => {
                    if let Some((call, ack)) =
                        hear(&mut self.phones, &mut self.timers, &mut self.outcomes, &self.buffer[..length])
                    {
                        self.send(&call, &ack)?;
                    }
                }
                None if now >= end => return Ok(()),
                None => {}
            }
        }
    }

    fn wake(&mut self, id: u64, at: Instant) -> anyhow::Result<()> {
        let Some(phone) = self.phones.get_mut(&id).filter(|phone| phone.next == at) else { return Ok(()) };
        if phone.interval > PATIENCE {
            self.phones.remove(&id);
            return Ok(());
        }
        (phone.next, phone.interval) = (at + phone.interval, 2 * phone.interval);
        self.timers.push(Reverse((phone.next, id)));
        let (call, request) = match &phone.dialog {
            Some(dialog) => (phone.call.clone(), phone.call.bye(dialog)),
            None if phone.is_proceeding => return Ok(()),
            None => (phone.call.clone(), phone.call.invite()),
        };
        self.send(&call, &request)
    }

    fn send(&mut self, call: &Call, request: &str) -> anyhow::Result<()> {
        self.messages += 1;
        let mut frames = Vec::new();
        let (ends, id) = ((call.caller, call.server), self.messages as u32);
        Framing::default().frames(ends, id, request.as_bytes(), |frame| frames.push(frame.to_vec()));
        frames.iter().try_for_each(|frame| self.sender.push(frame))
    }
}

/// Takes a response in, and gives the ACK that it calls for.
fn hear(
    phones: &mut HashMap<u64, Phone>,
    timers: &mut BinaryHeap<Reverse<(Instant, u64)>>,
    outcomes: &mut HashMap<u64, Outcome>,
    response: &[u8],
) -> Option<(Call, String)> {
    let id = Call::id_of(sip_text::header(response, "Call-ID")?)?;
    let phone = phones.get_mut(&id)?;
    let is_for_invite = sip_text::header(response, "CSeq")?.ends_with(b"INVITE");
    match response.strip_prefix(b"SIP/2.0 ")?.first()? {
        b'1' => phone.is_proceeding = true,
        b'2' if is_for_invite => {
            if phone.dialog.is_none() {
                phone.dialog = Some(dialog(response)?);
                outcomes.entry(id).or_default().answered = Some(Instant::now());
                (phone.next, phone.interval) = (Instant::now() + phone.call.timing()?.1, T1);
                timers.push(Reverse((phone.next, id)));
            }
            return Some((phone.call.clone(), phone.call.ack(phone.dialog.as_ref()?)));
        }
        b'2' => {
            phones.remove(&id);
            outcomes.entry(id).or_default().hung_up = Some(Instant::now());
        }
        _ => drop(phones.remove(&id)),
    }
    None
}

fn dialog(answer: &[u8]) -> Option<Dialog> {
    let text = |place: std::ops::Range<usize>| String::from_utf8_lossy(&answer[place]).into_owned();
    let tag = sip_text::parameters(answer, sip_text::values(answer, "To").next()?, "tag").next()?;
    let contact = text(sip_text::values(answer, "Contact").next()?);
    let recorded: Vec<String> = sip_text::values(answer, "Record-Route").map(text).collect();
    Some(Dialog {
        tag: text(tag),
        target: contact.split(['<', '>']).nth(1)?.to_owned(),
        routes: recorded
            .iter()
            .flat_map(|line| line.split(','))
            .rev()
            .map(|it| it.trim().to_owned())
            .collect(),
    })
}
