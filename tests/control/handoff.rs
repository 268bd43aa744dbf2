//! The listening end of the hand-off, with the test as the fast path.

use std::collections::VecDeque;
use std::io::Read;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use bluelight_classifier::handoff::{Envelope, FromControl, MAX_PACKET, ReturnPath, ToControl};
use bluelight_classifier::{Class, Transport};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::control::{Folder, SOS};
use crate::phone::{Phone, Wire};
use crate::sockets::{PATIENCE, centre};

const CALLER: &str = "192.0.2.1:5062";
const CALLED: &str = "192.0.2.2:5060";

struct Worker {
    socket: Socket,
    deadline: Duration,
    /// Whether each diverted message was taken.
    answers: VecDeque<bool>,
    for_caller: VecDeque<Vec<u8>>,
    windows: Vec<(Vec<u8>, String)>,
    heartbeats: usize,
}

fn envelope<'a>(source: &str, destination: &str, message: &'a [u8]) -> Envelope<'a> {
    let (source, destination, path) =
        (source.parse().unwrap(), destination.parse().unwrap(), ReturnPath::new(&[7; 14]).unwrap());
    Envelope { source, destination, transport: Transport::Udp, class: Class::Emergency, path, message }
}

impl Worker {
    fn connect(folder: &Folder) -> Self {
        let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
        socket.connect(&SockAddr::unix(folder.path("control.sock")).unwrap()).unwrap();
        socket.set_read_timeout(PATIENCE).unwrap();
        let (answers, for_caller, windows) = Default::default();
        Self { socket, deadline: Duration::MAX, answers, for_caller, windows, heartbeats: 0 }
    }

    /// Reads until `wanted` gives something.
    fn until<T>(&mut self, mut wanted: impl FnMut(&mut Self) -> Option<T>) -> T {
        let mut packet = vec![0; MAX_PACKET];
        loop {
            if let Some(found) = wanted(self) {
                return found;
            }
            assert!(self.heartbeats < 1000, "only heartbeats are coming");
            let length = self.socket.read(&mut packet).unwrap();
            match FromControl::decode(&packet[..length]).unwrap() {
                FromControl::Heartbeat => self.heartbeats += 1,
                FromControl::Taken(_) => self.answers.push_back(true),
                FromControl::Declined(_) => self.answers.push_back(false),
                FromControl::Send(sent) => {
                    assert_eq!(sent, envelope(CALLED, CALLER, sent.message));
                    self.for_caller.push_back(sent.message.to_vec());
                }
                FromControl::HandBack(_) => panic!("the call was handed back"),
                FromControl::CallbackWindow { caller, centre, .. } => {
                    self.windows.push((caller.to_vec(), centre.to_string()))
                }
            }
        }
    }
}

impl Wire for Worker {
    fn address(&self) -> SocketAddr {
        CALLER.parse().unwrap()
    }

    fn send(&mut self, bytes: &[u8]) {
        let mut packet = Vec::new();
        ToControl::Diverted { id: 1, deadline: self.deadline, envelope: envelope(CALLER, CALLED, bytes) }
            .encode(&mut packet);
        self.socket.send(&packet).unwrap();
    }

    fn receive(&mut self) -> Option<Vec<u8>> {
        Some(self.until(|worker| worker.for_caller.pop_front()))
    }
}

#[test]
fn a_diverted_call_outlives_both_processes_and_so_does_its_call_back_window() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let control = folder.configure(&psap.listed(), "control = 'control.sock'").start_at("127.0.7.2:0");
    let (mut caller, sip) =
        (Phone::new("5550100", Worker::connect(&folder)), control.address("sip").to_string());
    caller.dial(SOS, "");
    psap.pick_up(&mut caller);
    assert!(caller.wire.until(|worker| worker.answers.pop_front()));
    assert_eq!(control.json("/api/v1/calls", crate::control::OPERATOR)["calls"][0]["outcome"], "answered");

    drop(control);
    let _control = folder.start_at(&sip);
    caller.wire = Worker::connect(&folder);
    caller.wire.until(|worker| (worker.heartbeats >= 2).then_some(()));
    psap.hang_up(&mut caller);
    for mut worker in [caller.wire, Worker::connect(&folder)] {
        assert_eq!(
            worker.until(|worker| worker.windows.pop()),
            (b"5550100".to_vec(), "127.0.0.1/32".to_owned())
        );
    }
}

#[test]
fn what_is_late_or_no_emergency_is_declined_and_other_users_cannot_connect() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let _control = folder.configure(&psap.listed(), "control = 'control.sock'").start();
    let mut caller = Phone::new("alice", Worker::connect(&folder));
    caller.dial("sip:friend@example.net", "");
    caller.wire.send(b"rubbish");
    caller.wire.deadline = Duration::from_nanos(1);
    caller.dial(SOS, "");
    caller.wire.deadline = Duration::MAX;
    caller.dial(SOS, "");
    assert_eq!(
        [(); 4].map(|()| caller.wire.until(|worker| worker.answers.pop_front())),
        [false, false, false, true]
    );
    assert_eq!(psap.pick_up(&mut caller).call_id(), caller.call_id);
    assert_eq!(folder.path("control.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}
