//! A server that works through its requests in order, at a rate that a test can change.

use std::collections::VecDeque;
use std::time::Duration;

use crate::network::{Request, Step};

pub struct Server {
    /// Messages a second.
    pub capacity: u32,
    /// The requests that can wait.
    pub room: usize,
    /// What a request gets when there is no room.
    pub when_full: Option<u16>,
    /// The time that an answer takes with no queue.
    pub delay: Duration,
    /// The status for a call that it refuses.
    pub refusal: fn(u32) -> Option<u16>,
    /// Whether it drops a request without a word.
    pub ignores: fn(Request, Duration) -> bool,
    /// What it adds to Via.
    pub feedback: String,
    pub served: u64,
    busy_until: Duration,
    /// When each waiting request will have been served.
    backlog: VecDeque<Duration>,
    answers: VecDeque<(Duration, Request, u16)>,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            capacity: 1_000_000,
            room: 300,
            when_full: None,
            delay: Duration::from_millis(2),
            refusal: |_| None,
            ignores: |_, _| false,
            feedback: String::new(),
            served: 0,
            busy_until: Duration::ZERO,
            backlog: VecDeque::new(),
            answers: VecDeque::new(),
        }
    }
}

impl Server {
    pub fn receive(&mut self, request: Request, now: Duration) {
        if (self.ignores)(request, now) {
            return;
        }
        while self.backlog.pop_front_if(|done| *done <= now).is_some() {}
        if self.backlog.len() >= self.room {
            let status = self.when_full.filter(|_| request.step != Step::Ack);
            status.into_iter().for_each(|status| self.answers.push_front((now, request, status)));
            return;
        }
        self.busy_until = self.busy_until.max(now) + Duration::from_secs(1) / self.capacity;
        self.backlog.push_back(self.busy_until);
        self.served += 1;
        let status = match request.step {
            Step::Ack => return,
            Step::Register => 401,
            Step::Invite => (self.refusal)(request.call).unwrap_or(200),
            Step::Authenticate | Step::Bye => 200,
        };
        self.answers.push_back((self.busy_until + self.delay, request, status));
    }

    pub fn next_answer(&mut self, now: Duration) -> Option<(Request, u16)> {
        self.answers.pop_front_if(|(due, ..)| *due <= now).map(|(_, request, status)| (request, status))
    }
}
