//! The tries of one call. A proxy may make several, at once or in turn, and all through one next hop.

use std::net::IpAddr;

use crate::hash::HashKey;
use crate::sip::{Address, Message};

/// One try: a hash of the branch in its top Via (RFC 3261 section 8.1.1.7), and the server that it is with.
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
    Ringing,
    Over,
}

/// The latest tries, oldest first. Those that are over stay, so that what repeats them is no news.
#[derive(Default)]
pub(super) struct Branches([Option<(Branch, Progress)>; 6]);

impl Branches {
    pub fn contains(&self, branch: Branch) -> bool {
        self.0.iter().flatten().any(|(known, _)| *known == branch)
    }

    pub fn begin(&mut self, branch: Branch) {
        let is_over = |place: &Option<_>| matches!(place, Some((_, Progress::Over)));
        let spare = self.0.iter().position(Option::is_none).or_else(|| self.0.iter().position(is_over));
        let later = &mut self.0[spare.unwrap_or(0)..];
        later[0] = Some((branch, Progress::Silent));
        later.rotate_left(1);
    }

    /// The place of the try that a message is about. A server may answer from another of its addresses, and a BYE
    /// has a branch of its own.
    fn find(&self, branch: Branch) -> Option<usize> {
        let last =
            |is_it: &dyn Fn(Branch) -> bool| self.0.iter().rposition(|it| it.is_some_and(|it| is_it(it.0)));
        last(&|known| known == branch)
            .or_else(|| last(&|known| known.id == branch.id))
            .or_else(|| last(&|known| known.server == branch.server))
    }

    pub fn ring(&mut self, branch: Branch) {
        if let Some((_, progress @ Progress::Silent)) = self.find(branch).and_then(|at| self.0[at].as_mut()) {
            *progress = Progress::Ringing;
        }
    }

    /// Ends a try. False if it had ended before.
    pub fn end(&mut self, branch: Branch) -> bool {
        let progress = self.find(branch).and_then(|at| self.0[at].as_mut()).map(|(_, progress)| progress);
        progress.is_some_and(|progress| std::mem::replace(progress, Progress::Over) != Progress::Over)
    }

    /// Ends a try, and the silent ones before it, which get no CANCEL of their own (RFC 3261 section 9.1).
    pub fn cancel(&mut self, branch: Branch) {
        let at = self.find(branch).unwrap_or(0);
        for (_, progress) in self.0[..at].iter_mut().flatten().filter(|(_, it)| *it == Progress::Silent) {
            *progress = Progress::Over;
        }
        self.end(branch);
    }

    pub fn are_over(&self) -> bool {
        self.0.iter().flatten().all(|(_, progress)| *progress == Progress::Over)
    }
}
