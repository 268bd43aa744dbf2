//! Strict priority under a limit, fair among senders.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use bluelight_classifier::{
    Class, Departure, Fairness, Flow, Rank, Ruling, Scheduler, Shed, Side, Transport,
};

use crate::rig::{SERVER, at};

const STEP: Duration = Duration::from_millis(1);
const TRUNK: &str = "203.0.113.1";

/// `rate` messages a second, from the sources that `source` gives for each one's number.
struct Load {
    name: &'static str,
    rank: Rank,
    rate: u64,
    source: fn(u64) -> String,
}

fn load(name: &'static str, rank: Rank, rate: u64, source: fn(u64) -> String) -> Load {
    Load { name, rank, rate, source }
}

fn crowd(n: u64) -> String {
    format!("198.18.{}.{}", n / 250 % 200, n % 250)
}

#[derive(Debug, Default)]
struct Served {
    sent: u64,
    shed: u64,
    /// After the first two seconds.
    longest_wait: Duration,
}

fn ruling(rank: Rank, source: IpAddr) -> Ruling {
    let class = if rank == Rank::Emergency { Class::Emergency } else { Class::Normal };
    Ruling { class, rank, cost: 1, payer: source, side: Side::Access, stream: None }
}

fn simulate(limit: u32, seconds: u64, loads: &[Load]) -> HashMap<&'static str, Served> {
    let fairness = Fairness::new(64, [(TRUNK.parse().unwrap(), NonZeroU16::new(30).unwrap())]);
    let mut scheduler = Scheduler::new(NonZeroU32::new(limit));
    let mut served: Vec<Served> = loads.iter().map(|_| Served::default()).collect();
    for step in 0..seconds * 1000 {
        let now = Duration::from_secs(100) + STEP * step as u32;
        let mut depart = |departure: Departure| {
            let served = &mut served[departure.frame as usize];
            *if departure.shed.is_some() { &mut served.shed } else { &mut served.sent } += 1;
            if departure.shed.is_none() && step > 2000 {
                served.longest_wait = served.longest_wait.max(departure.waited);
            }
        };
        for (index, load) in loads.iter().enumerate() {
            for n in step * load.rate / 1000..(step + 1) * load.rate / 1000 {
                let source = (load.source)(n).parse().unwrap();
                scheduler.offer(
                    &[index as u64],
                    &ruling(load.rank, source),
                    fairness.sender(source),
                    now,
                    &mut depart,
                );
            }
        }
        scheduler.release(now, &mut depart);
    }
    loads.iter().map(|load| load.name).zip(served).collect()
}

#[track_caller]
fn assert_near(actual: u64, expected: u64) {
    assert!(actual.abs_diff(expected) * 50 <= expected, "{actual} is not within 2% of {expected}");
}

#[test]
fn through_ten_minutes_of_overload_each_rank_gets_what_the_higher_ones_leave() {
    let served = simulate(
        100,
        600,
        &[
            load("new", Rank::New, 1000, crowd),
            load("established", Rank::Established, 30, crowd),
            load("priority", Rank::Priority, 20, crowd),
            load("emergency", Rank::Emergency, 10, crowd),
        ],
    );
    assert_eq!((served["emergency"].sent, served["emergency"].longest_wait), (6000, Duration::ZERO));
    assert_eq!(served["priority"].shed + served["established"].shed, 0);
    assert_near(served["new"].sent, 40 * 600);
    // Stale messages are shed first, so those that get through are fresh.
    assert!(served["new"].longest_wait <= Duration::from_millis(50));
}

#[test]
fn emergencies_alone_may_fill_the_limit_but_not_pass_it() {
    let served = simulate(
        1000,
        10,
        &[load("emergency", Rank::Emergency, 3000, crowd), load("callback", Rank::Callback, 50, crowd)],
    );
    assert_near(served["emergency"].sent, 10_000);
    assert!(served["callback"].sent < 5);
}

#[test]
fn fake_emergencies_from_some_sources_cost_another_source_nothing() {
    let served = simulate(
        1000,
        20,
        &[
            load("hosts", Rank::Emergency, 10_000, |n| format!("198.18.255.{}", n % 200)),
            load("prefix", Rank::Emergency, 5000, |n| format!("2001:db8:0:1::{:x}", n % 60_000)),
            load("real", Rank::Emergency, 20, crowd),
            load("neighbour", Rank::Emergency, 2, |_| "2001:db8:0:2::1".to_owned()),
        ],
    );
    assert_eq!(served["real"].shed + served["neighbour"].shed, 0);
    assert!(served["real"].sent >= 399 && served["neighbour"].sent >= 39);
    assert!(served["real"].longest_wait <= Duration::from_millis(30));
    assert!(served["prefix"].sent < served["hosts"].sent / 100);
}

#[test]
fn a_lone_trunk_is_not_throttled_and_under_attack_gets_its_weight() {
    let alone = simulate(
        5000,
        5,
        &[
            load("trunk", Rank::Emergency, 4500, |_| "192.0.2.1".to_owned()),
            load("new", Rank::New, 20_000, crowd),
        ],
    );
    assert_eq!((alone["trunk"].sent, alone["trunk"].shed), (22_500, 0));

    let attacked = simulate(
        1000,
        10,
        &[
            load("trunk", Rank::Emergency, 2000, |_| TRUNK.to_owned()),
            load("fake", Rank::Emergency, 10_000, |n| format!("203.0.113.{}", 2 + n % 10)),
        ],
    );
    assert_near(attacked["trunk"].sent, 7500);
}

#[test]
fn forged_dialogs_take_no_more_than_half_of_what_is_left() {
    let served = simulate(
        1000,
        10,
        &[load("forged", Rank::Unproven, 5000, crowd), load("new", Rank::New, 5000, crowd)],
    );
    assert_near(served["new"].sent, 5000);
}

#[test]
fn the_frames_of_a_datagram_count_once_and_share_one_fate() {
    let (mut scheduler, mut departures) = (Scheduler::new(NonZeroU32::new(1000)), Vec::new());
    for n in 0..20_000 {
        let (now, source) = (Duration::from_micros(100 * n), crowd(n % 7).parse().unwrap());
        let frames = [0, 1, 2, 3, 4, 5, 6, 7, 8].map(|piece| 9 * n + piece);
        scheduler.offer(
            &frames,
            &ruling(Rank::New, source),
            Fairness::default().sender(source),
            now,
            &mut |left| departures.push(left),
        );
        scheduler.release(now, &mut |left| departures.push(left));
    }
    for datagram in departures.chunks(9) {
        assert!(
            datagram
                .iter()
                .zip(0..)
                .all(|(left, piece)| left.frame % 9 == piece && left.shed == datagram[0].shed)
        );
    }
    assert_near(departures.iter().filter(|left| left.shed.is_none()).count() as u64, 9 * 2025);
    assert!(departures.iter().any(|left| left.shed == Some(Shed::Full)));
}

#[test]
fn a_promoted_stream_takes_its_waiting_segments_along_in_order() {
    let (mut scheduler, mut sent) = (Scheduler::new(NonZeroU32::new(100)), Vec::new());
    let source = at("192.0.2.1:7000");
    let stream = |port| {
        Some(Flow { source: (source.ip(), port).into(), destination: at(SERVER), transport: Transport::Tcp })
    };
    let mut depart = |left: Departure| sent.push(left.frame);
    let mut offer = |frame, rank, cost, stream| {
        let ruling = Ruling { cost, stream, ..ruling(rank, source.ip()) };
        scheduler.offer(
            &[frame],
            &ruling,
            Fairness::default().sender(source.ip()),
            Duration::ZERO,
            &mut depart,
        );
    };
    (100..110).for_each(|frame| offer(frame, Rank::New, 1, None));
    offer(1, Rank::New, 1, stream(7000));
    offer(2, Rank::New, 0, stream(7000));
    offer(50, Rank::New, 0, stream(7001));
    offer(3, Rank::Emergency, 1, stream(7000));
    offer(4, Rank::New, 0, stream(7000));
    scheduler.release(Duration::ZERO, &mut depart);
    assert_eq!(sent, [100, 101, 102, 50, 1, 2, 3, 4]);
}

#[test]
fn a_segment_of_many_messages_pays_before_it_goes_and_keeps_no_emergency_waiting() {
    for rank in [Rank::New, Rank::Emergency] {
        let (mut scheduler, mut waits) = (Scheduler::new(NonZeroU32::new(1000)), HashMap::new());
        let mut depart = |left: Departure| _ = waits.insert(left.frame, (left.waited, left.shed));
        for step in 0..1000 {
            let (source, ruling) = match step {
                0 => ("192.0.2.66", (rank, 300)),
                _ if step % 10 == 0 => ("192.0.2.1", (Rank::Emergency, 1)),
                _ => {
                    scheduler.release(STEP * step, &mut depart);
                    continue;
                }
            };
            let source = source.parse().unwrap();
            let ruling = Ruling { cost: ruling.1, ..self::ruling(ruling.0, source) };
            scheduler.offer(
                &[step.into()],
                &ruling,
                Fairness::default().sender(source),
                STEP * step,
                &mut depart,
            );
        }
        let (waited, shed) = waits.remove(&0).unwrap();
        assert!(waited > STEP * 250 && shed.is_none(), "{rank:?} {waited:?}");
        assert!(
            waits.len() == 99 && waits.values().all(|(waited, _)| *waited <= STEP * 16),
            "{rank:?} {waits:?}"
        );
    }
}

#[test]
fn one_stream_from_two_senders_holds_nothing_up() {
    let (mut scheduler, mut sent) = (Scheduler::new(NonZeroU32::new(100)), 0);
    let stream =
        Some(Flow { source: at("192.0.2.1:7000"), destination: at(SERVER), transport: Transport::Tcp });
    let mut depart = |left: Departure| sent += u32::from(left.shed.is_none());
    // The last comes through a tunnel.
    for payer in ["192.0.2.1"; 10].into_iter().chain(["100::1"]).map(|it| it.parse().unwrap()) {
        let ruling = Ruling { stream, ..ruling(Rank::New, payer) };
        scheduler.offer(&[0], &ruling, Fairness::default().sender(payer), Duration::ZERO, &mut depart);
    }
    (0..100).for_each(|step| scheduler.release(STEP * step, &mut depart));
    assert_eq!(sent, 11);
}
