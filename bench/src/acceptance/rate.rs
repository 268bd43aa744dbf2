//! How many frames a second cross, when one sender offers all that it can.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::anyhow;

use super::Rate;
use super::frames::{Kind, Packet, is_ours};
use super::rig::Rig;
use crate::link::{Interface, Ring, Sender};

/// Enough senders to spread over a card's queues.
const FLOWS: usize = 1024;
const QUIET: Duration = Duration::from_millis(200);

pub(super) fn measure(rig: &mut Rig, duration: Duration, stop: &AtomicBool) -> anyhow::Result<Vec<Rate>> {
    rig.reload("", "reloaded")?;
    let [callers, _, _, servers] = &rig.cabling.0;
    let mut sender = callers.namespace.enter(|| Sender::open(Interface::named(&callers.name)?, None))??;
    // An AF_XDP socket can restart the port that it sends on.
    rig.await_link()?;
    let mut ring = servers.namespace.enter(|| Ring::open(Interface::named(&servers.name)?))??;

    let kinds: [Kind; 3] = [
        ("not SIP", Packet::bulk),
        ("not SIP", || Packet::bulk().of_length(1500)),
        ("SIP", || Packet::ordinary().of_length(930)),
    ];
    let mut measure = |(traffic, make): Kind| {
        let frames: Vec<Vec<u8>> = (0..FLOWS).flat_map(|_| make().sent()).collect();
        let is_sent = AtomicBool::new(false);
        let (sent, arrived) = thread::scope(|scope| {
            let counter = scope.spawn(|| count_arrivals(&mut ring, &is_sent));
            let sent = send(&mut sender, &frames, duration, stop);
            is_sent.store(true, Relaxed);
            (sent, counter.join().map_err(|_| anyhow!("the receiver has failed")))
        });
        let (sent, time) = sent?;
        let per_second = |frames: u64| (frames as f64 / time.as_secs_f64()) as u64;
        let bytes = frames.first().map_or(0, Vec::len);
        Ok(Rate { traffic, bytes, offered: per_second(sent), delivered: per_second(arrived??) })
    };
    kinds.into_iter().map(&mut measure).collect()
}

fn send(
    sender: &mut Sender,
    frames: &[Vec<u8>],
    duration: Duration,
    stop: &AtomicBool,
) -> anyhow::Result<(u64, Duration)> {
    let (start, mut sent) = (Instant::now(), 0);
    while start.elapsed() < duration && !stop.load(Relaxed) {
        frames.iter().try_for_each(|frame| sender.push(frame))?;
        sent += frames.len() as u64;
    }
    sender.flush()?;
    Ok((sent, start.elapsed()))
}

/// Frames that our own ring had no room for did cross the wire.
fn count_arrivals(ring: &mut Ring, is_sent: &AtomicBool) -> anyhow::Result<u64> {
    let (mut arrived, dropped_before) = (0, ring.drops()?);
    let mut last = Instant::now();
    while !is_sent.load(Relaxed) || last.elapsed() < QUIET {
        ring.wait(QUIET)?;
        let before = arrived;
        ring.read(|_, frame| arrived += u64::from(is_ours(frame)));
        if arrived > before {
            last = Instant::now();
        }
    }
    Ok(arrived + ring.drops()?.saturating_sub(dropped_before))
}
