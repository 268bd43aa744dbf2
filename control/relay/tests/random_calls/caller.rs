//! A phone that retransmits, gives up, and tries again.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use bluelight_sip::{Draft, Message, Name};

use crate::user_agent::{Dialog, Outbox, Repeater, Time, branch, code};

/// One INVITE.
pub struct Try {
    pub invite: Message,
    /// Each different final response, by its status and To tag.
    pub finals: BTreeSet<(u16, String)>,
}

pub struct Caller {
    pub address: SocketAddr,
    call_id: u64,
    pub tries: Vec<Try>,
    inviting: Option<Repeater>,
    cancelling: Option<Repeater>,
    is_proceeding: bool,
    gives_up_at: Time,
    pub has_cancelled: bool,
    /// Whether it tries again after a 5xx, with nothing new but its branch, as a proxy before the relay would.
    retries: bool,
    /// How long it talks before it hangs up, unless it leaves that to the call taker.
    talks_for: Option<Duration>,
    pub dialogs: Vec<Dialog>,
    pub finished_at: Option<Time>,
    pub was_queued: bool,
}

impl Caller {
    pub fn dial(call_id: u64, address: SocketAddr, random: &mut fastrand::Rng, out: &mut Outbox) -> Self {
        let patience = [50, 3_000, 10_000, 200_000, 200_000, 200_000, 200_000][random.usize(..7)];
        let mut caller = Self {
            address,
            call_id,
            tries: Vec::new(),
            inviting: None,
            cancelling: None,
            is_proceeding: false,
            gives_up_at: out.now + Duration::from_millis(random.u64(..patience)),
            has_cancelled: false,
            retries: random.bool(),
            talks_for: random.bool().then(|| Duration::from_millis(random.u64(..30_000))),
            dialogs: Vec::new(),
            finished_at: None,
            was_queued: false,
        };
        caller.invite(1, "Session-Expires: 90", out);
        caller
    }

    fn invite(&mut self, cseq: u32, timer: &str, out: &mut Outbox) {
        let (id, here, number) = (self.call_id, self.address, self.tries.len());
        let text = format!(
            "INVITE urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP {here};branch=z9hG4bK{number}\r\n\
             From: <sip:{id}@example.net>;tag=a\r\nTo: <urn:service:sos>\r\nCall-ID: {id}\r\nCSeq: {cseq} INVITE\r\n\
             Contact: <sip:{id}@{here}>\r\nSupported: timer\r\n{timer}\r\nContent-Type: application/sdp\r\n\r\n\
             v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\nm=audio 4000 RTP/AVP 0\r\n"
        );
        let invite = Message::parse(text.into()).unwrap();
        (self.inviting, self.is_proceeding) = (Repeater::start(here, invite.bytes().clone(), out), false);
        self.tries.push(Try { invite, finals: BTreeSet::new() });
        self.finished_at = None;
    }

    pub fn receive(&mut self, message: &Message, out: &mut Outbox) {
        if message.is("BYE") {
            let tag = message.tag(if message.status().is_some() { Name::To } else { Name::From });
            if let Some(dialog) = self.dialogs.iter_mut().find(|dialog| dialog.tag == tag) {
                dialog.receive_bye(message, out);
            }
        } else if message.is("CANCEL") {
            self.cancelling = None;
        } else {
            let number = self.tries.iter().position(|it| branch(&it.invite) == branch(message)).unwrap();
            self.receive_for_invite(number, message, out);
        }
    }

    fn receive_for_invite(&mut self, number: usize, response: &Message, out: &mut Outbox) {
        let (status, tag) = (code(response), response.tag(Name::To));
        let is_open = number + 1 == self.tries.len() && self.tries[number].finals.is_empty();
        if is_open {
            (self.inviting, self.is_proceeding) = (None, status < 200);
        }
        self.was_queued |= status == 182;
        if status < 200 {
            return;
        } else if is_open {
            self.finished_at = Some(out.now);
        }
        self.tries[number].finals.insert((status, tag.to_owned()));
        if status == 200 {
            let mut dialog = Dialog::of_caller(response, self.address);
            out.messages.push((self.address, dialog.request("ACK", response.cseq().number)));
            if self.dialogs.iter().all(|known| known.tag != tag) {
                let is_wanted = is_open && !self.has_cancelled && self.dialogs.is_empty();
                dialog.hang_up_at =
                    if is_wanted { self.talks_for.map(|it| out.now + it) } else { Some(out.now) };
                self.dialogs.push(dialog);
            }
            return;
        }
        out.messages.push((self.address, sibling("ACK", &self.tries[number].invite, response)));
        if is_open && !self.has_cancelled && number < 2 {
            match status {
                422 => self.invite(response.cseq().number + 1, "Session-Expires: 1800\r\nMin-SE: 1800", out),
                500.. if self.retries => self.invite(response.cseq().number, "Session-Expires: 90", out),
                _ => {}
            }
        }
    }

    pub fn tick(&mut self, out: &mut Outbox) {
        if self.cancel_due().is_some_and(|due| due <= out.now) {
            let invite = &self.tries.last().unwrap().invite;
            self.cancelling = Repeater::start(self.address, sibling("CANCEL", invite, invite), out);
            self.has_cancelled = true;
        }
        Repeater::tick(&mut self.inviting, out);
        Repeater::tick(&mut self.cancelling, out);
        self.dialogs.iter_mut().for_each(|dialog| dialog.tick(out));
    }

    fn cancel_due(&self) -> Option<Time> {
        (self.is_proceeding && !self.has_cancelled).then_some(self.gives_up_at)
    }

    pub fn due(&self) -> Option<Time> {
        let repeats = self.inviting.iter().chain(&self.cancelling).map(|repeater| repeater.due);
        repeats.chain(self.cancel_due()).chain(self.dialogs.iter().filter_map(Dialog::due)).min()
    }
}

fn sibling(method: &str, invite: &Message, to_of: &Message) -> bytes::Bytes {
    let mut request = Draft::request(method, invite.uri());
    request.copy(invite, Name::Via).copy(invite, Name::From).copy(to_of, Name::To).copy(invite, Name::CallId);
    request.add(Name::CSeq, format_args!("{} {method}", invite.cseq().number)).finish()
}
