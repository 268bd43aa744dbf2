//! Several workers keep to one limit, one order and one view of each connection.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bluelight_classifier::admission::Admission;
use bluelight_classifier::wire::LinkType;
use bluelight_classifier::{
    Capacity, Class, Departure, Engine, Fairness, Frame, FrameId, Memory, Observer, Rank, Ruling, Scheduler,
    Side, Ticket,
};
use bluelight_testkit::sip::emergency;
use bluelight_testkit::wire::Ip;
use bluelight_testkit::wire::flags::ACK;

use crate::network::host;

/// Offers each sender's `rate` on its workers for four seconds, and gives what each had sent.
fn share_out<const N: usize>(limit: u32, senders: [(u32, &[usize]); N]) -> [u32; N] {
    let scheduler = Arc::new(Mutex::new(Scheduler::new(NonZeroU32::new(limit))));
    let mut workers = [(); 4].map(|()| Admission::new(Arc::clone(&scheduler), 1024));
    let mut sent = [0; N];
    let mut depart = |left: Departure| sent[left.frame as usize] += u32::from(left.shed.is_none());
    for step in 0..16_000_u64 {
        let now = Duration::from_secs(100) + Duration::from_micros(250 * step);
        for (index, (rate, queues)) in senders.into_iter().enumerate() {
            let payer = host(index as u32);
            let ruling = Ruling {
                class: Class::Normal,
                rank: Rank::New,
                cost: 1,
                payer,
                side: Side::Access,
                stream: None,
            };
            for n in step * u64::from(rate) / 4000..(step + 1) * u64::from(rate) / 4000 {
                let (worker, sender) =
                    (&mut workers[queues[n as usize % queues.len()]], Fairness::default().sender(payer));
                worker.offer(&[index as u64], &ruling, &Ticket::default(), sender, now, &mut depart);
            }
        }
        workers.iter_mut().for_each(|worker| worker.settle(now, &mut depart));
    }
    sent
}

#[test]
fn a_sender_on_every_queue_gets_no_more_than_one_on_one_queue_and_the_limit_holds() {
    for limit in [1000, 20_000] {
        let [everywhere, on_one, light] =
            share_out(limit, [(10 * limit, &[0, 1, 2, 3]), (3 * limit, &[0]), (100, &[0])]);
        assert!(light >= 399 && everywhere.abs_diff(on_one) < limit / 5, "{everywhere} {on_one} {light}");
        assert!((everywhere + on_one + light).abs_diff(4 * limit) < limit / 20);
    }
}

#[test]
fn loans_waste_none_of_the_limit() {
    assert_eq!(share_out(20_000, [(19_000, &[0]), (500, &[1, 2, 3])]), [76_000, 2000]);
}

struct LastClass(Class);

impl Observer for LastClass {
    fn frames(&mut self, _: &[FrameId], _: Side, ruling: Option<&Ruling>) {
        self.0 = ruling.unwrap().class;
    }
}

#[test]
fn a_connection_is_one_whichever_workers_see_it_while_others_come_and_go() {
    let memory = Arc::new(Memory::for_workers(&Capacity { connections: 1024, ..Capacity::SMALL }, 4));
    let mut engines = [(); 4].map(|()| Engine::new(Arc::default(), Arc::clone(&memory)));
    let server = SocketAddr::from(([192, 0, 2, 2], 5060));
    for n in 0..5000 {
        let (phone, message) = (
            SocketAddr::new(host(n), 7000),
            emergency(&n.to_string()).replace("urn:service:sos SIP", "sip:a@h SIP"),
        );
        let (first, rest) = message.split_at(40);
        let segments = [
            (Side::Access, Ip::tcp(phone, server, (1, 1), ACK, first)),
            (Side::Access, Ip::tcp(phone, server, (41, 1), ACK, rest)),
            (Side::Core, Ip::tcp(server, phone, (1, 1), ACK, "")),
        ];
        let mut last = LastClass(Class::Normal);
        for (turn, (side, ip)) in segments.into_iter().enumerate() {
            let frame = Frame { id: 0, side, link: LinkType::Ethernet, bytes: &ip.frame() };
            engines[(n as usize * (turn + 1) + turn) % 4].read(frame, Duration::from_secs(1), &mut last);
        }
        assert_eq!(last.0, Class::Emergency, "{n}");
    }
}
