//! The tries of one call. A proxy may make several, at once or in turn, and all through one next hop.

use std::net::IpAddr;
use std::time::Duration;

use crate::hash::HashKey;
use crate::sip::{Address, Message};

/// Tries that begin within this time of one another are made at once.
const AT_ONCE: Duration = Duration::from_millis(400);

/// Names a try: a hash of the branch in its top Via (RFC 3261 section 8.1.1.7), and the server that it is with.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Branch {
    id: u32,
    server: IpAddr,
}

impl Branch {
    pub fn of(message: &Message, server: IpAddr) -> Self {
        let branch = message.list("Via").next().and_then(|via| Address::parse(via).parameter("branch"));
        Self { id: HashKey::FIXED.bytes(branch.unwrap_or_default()) as u32, server }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Silent,
    /// Its sender no longer waits for it. A silent try gets no CANCEL (RFC 3261 section 9.1), and may yet ring.
    GivenUp,
    Ringing,
    Over,
}

#[derive(Clone, Copy)]
struct Try {
    branch: Branch,
    began: Duration,
    progress: Progress,
}

/// The latest tries, oldest first. Those that are over stay, so that what repeats them is no news.
#[derive(Default)]
pub(super) struct Branches([Option<Try>; 6]);

impl Branches {
    pub fn contains(&self, branch: Branch) -> bool {
        self.0.iter().flatten().any(|known| known.branch == branch)
    }

    pub fn begin(&mut self, branch: Branch, now: Duration) {
        self.give_up_before(now.saturating_sub(AT_ONCE));
        let is_over = |place: &Option<Try>| place.is_some_and(|it| it.progress == Progress::Over);
        let spare = self.0.iter().position(Option::is_none).or_else(|| self.0.iter().position(is_over));
        let later = &mut self.0[spare.unwrap_or(0)..];
        later[0] = Some(Try { branch, began: now, progress: Progress::Silent });
        later.rotate_left(1);
    }

    fn give_up_before(&mut self, time: Duration) {
        for silent in
            self.0.iter_mut().flatten().filter(|it| it.progress == Progress::Silent && it.began < time)
        {
            silent.progress = Progress::GivenUp;
        }
    }

    /// The try that a message is about. A server may answer from another of its addresses, and a BYE has a branch
    /// of its own.
    fn find(&mut self, branch: Branch) -> Option<&mut Try> {
        let likeness =
            |known: &&mut Try| (known.branch.id == branch.id, known.branch.server == branch.server);
        self.0.iter_mut().flatten().filter(|known| likeness(known) != (false, false)).max_by_key(likeness)
    }

    pub fn ring(&mut self, branch: Branch) {
        if let Some(open) = self.find(branch).filter(|it| it.progress != Progress::Over) {
            open.progress = Progress::Ringing;
        }
    }

    /// Ends a try. False if it had ended before.
    pub fn end(&mut self, branch: Branch) -> bool {
        self.find(branch)
            .is_some_and(|it| std::mem::replace(&mut it.progress, Progress::Over) != Progress::Over)
    }

    /// Ends a try, and gives up the silent ones that were made with it.
    pub fn cancel(&mut self, branch: Branch) {
        if let Some(cancelled) = self.find(branch) {
            cancelled.progress = Progress::Over;
            let began = cancelled.began;
            self.give_up_before(began + AT_ONCE);
        }
    }

    pub fn is_ringing(&self) -> bool {
        self.0.iter().flatten().any(|it| it.progress == Progress::Ringing)
    }

    /// When the latest of the tries began from which a first response is still awaited.
    pub fn silent_since(&self) -> Option<Duration> {
        self.0.iter().flatten().filter(|it| it.progress == Progress::Silent).map(|it| it.began).max()
    }

    pub fn are_over(&self) -> bool {
        !self.is_ringing() && self.silent_since().is_none()
    }
}
