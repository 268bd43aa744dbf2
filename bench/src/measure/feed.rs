//! The frames of a run, made on another thread ahead of their time, so that making them never delays one.

use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use crossbeam_channel as channel;

use crate::traffic::{Category, Frame, Plan, Player, Role, Source};

const BATCH_BYTES: usize = 256 << 10;
/// Together 128 MB, which is most of a second of INVITEs at 200,000 a second.
const BATCHES_AHEAD: usize = 512;
/// Of sparse traffic a batch covers this long at most, so that little is made for a run that ends early.
const BATCH_TIME: Duration = Duration::from_millis(20);
/// The longest that a run waits for its head start.
const HEAD_START: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    /// With where each ends in `bytes`.
    frames: Vec<(Duration, Category, Role, usize)>,
}

pub enum Feed<'a> {
    /// From a source that has its frames in memory.
    Direct(Player<'a>),
    Ahead {
        full: channel::Receiver<Batch>,
        spent: channel::Sender<Batch>,
        batch: Batch,
        next: usize,
    },
}

impl<'a> Feed<'a> {
    /// Returns once the first frames are ready. The thread that makes them ends when the feed is dropped.
    pub fn new(scope: &'a Scope<'a, '_>, source: &'a mut dyn Source, plan: Plan) -> Self {
        if source.is_prepared() {
            return Self::Direct(Player::new(source, plan));
        }
        let ((made, full), (spent, empty)) = (channel::bounded(BATCHES_AHEAD), channel::unbounded());
        let maker = scope.spawn(move || make(Player::new(source, plan), &made, &empty));
        let start = Instant::now();
        while !full.is_full() && !maker.is_finished() && start.elapsed() < HEAD_START {
            thread::sleep(Duration::from_millis(1));
        }
        Self::Ahead { full, spent, batch: Batch::default(), next: 0 }
    }

    /// Whether [`next`](Self::next) may have to wait for its frame to be made.
    pub fn is_dry(&self) -> bool {
        matches!(self, Self::Ahead { full, batch, next, .. } if *next == batch.frames.len() && full.is_empty())
    }

    /// Fills in the next frame and gives its role, unless the run is over.
    pub fn next(&mut self, frame: &mut Frame) -> Option<Role> {
        match self {
            Self::Direct(player) => player.next(frame).then(|| player.role()),
            Self::Ahead { full, spent, batch, next } => {
                while *next == batch.frames.len() {
                    // The maker may have finished, and need no more.
                    let _ = spent.send(std::mem::replace(batch, full.recv().ok()?));
                    *next = 0;
                }
                let start = next.checked_sub(1).map_or(0, |previous| batch.frames[previous].3);
                let (at, category, role, end) = batch.frames[*next];
                (frame.at, frame.category) = (at, category);
                batch.bytes[start..end].clone_into(&mut frame.bytes);
                *next += 1;
                Some(role)
            }
        }
    }
}

fn make(mut player: Player<'_>, made: &channel::Sender<Batch>, empty: &channel::Receiver<Batch>) {
    let (mut frame, mut batch) = (Frame::default(), Batch::default());
    while player.next(&mut frame) {
        let is_long = batch.frames.first().is_some_and(|first| first.0 + BATCH_TIME < frame.at);
        if is_long || batch.bytes.len() + frame.bytes.len() > BATCH_BYTES {
            let room = batch.bytes.capacity();
            if made.send(batch).is_err() {
                return;
            }
            batch = empty.try_recv().unwrap_or_else(|_| Batch {
                bytes: Vec::with_capacity(room.min(BATCH_BYTES)),
                frames: Vec::new(),
            });
            batch.bytes.clear();
            batch.frames.clear();
        }
        batch.bytes.extend_from_slice(&frame.bytes);
        batch.frames.push((frame.at, frame.category, player.role(), batch.bytes.len()));
    }
    let _ = made.send(batch);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::traffic::{Framing, Generator, Scenario};

    #[test]
    fn frames_made_ahead_are_the_same_frames_and_an_endless_maker_ends() {
        let text =
            "duration = 1\n[[traffic]]\nkind = 'emergency'\nrate = [[0, 1], [1, 900]]\nfragmented = 0.5";
        let generator = || Generator::new(Scenario::parse(text).unwrap(), Framing::default());
        let (expected, mut source) = (generator().lap(), generator());
        thread::scope(|scope| {
            let (mut feed, mut frame) =
                (Feed::new(scope, &mut source, Plan { laps: None, ..Plan::ONCE }), Frame::default());
            assert!(expected.iter().all(|wanted| feed.next(&mut frame).is_some() && frame == *wanted));
        });
    }
}
