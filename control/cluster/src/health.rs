//! How the two threads are keeping up, and how other threads wake them and wait for them.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Being behind for longer raises the alarm.
const SLOW: Duration = Duration::from_secs(2);

/// How far this node is behind.
#[derive(Clone, Debug, Default)]
pub struct Lag {
    /// The changes that wait to be shipped.
    pub waiting: u64,
    /// Why the nodes are not in step.
    pub alarm: Option<String>,
}

/// One thread's progress.
pub(crate) struct Progress {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    /// It has dealt with all that came before this.
    done_until: Instant,
    failure: Option<String>,
    is_woken: bool,
}

impl State {
    fn trouble(&self) -> Option<String> {
        self.failure.clone().or_else(|| (self.done_until.elapsed() > SLOW).then(|| "it is slow".to_owned()))
    }
}

impl Progress {
    pub fn new() -> Self {
        let state = State { done_until: Instant::now(), failure: None, is_woken: false };
        Self { state: state.into(), changed: Condvar::new() }
    }

    /// A round that `began` then has succeeded. If it `is_done`, it left nothing.
    pub fn succeeded(&self, began: Instant, is_done: bool) {
        let mut state = self.state.lock();
        state.failure = None;
        if is_done {
            state.done_until = began;
        }
        self.changed.notify_all();
    }

    pub fn failed(&self, cause: String) {
        self.state.lock().failure = Some(cause);
        self.changed.notify_all();
    }

    pub fn trouble(&self) -> Option<String> {
        self.state.lock().trouble()
    }

    pub fn wake(&self) {
        if !std::mem::replace(&mut self.state.lock().is_woken, true) {
            self.changed.notify_all();
        }
    }

    /// For the thread itself: waits until it is woken, but no longer than `longest`.
    pub fn rest(&self, longest: Duration) {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| !state.is_woken, longest);
        state.is_woken = false;
    }

    /// Waits until the thread has dealt with all that has come so far. False if it is in trouble, or takes too long.
    pub fn catch_up(&self, patience: Duration) -> bool {
        let now = Instant::now();
        self.wake();
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |it| it.done_until < now && it.trouble().is_none(), patience);
        state.done_until >= now
    }
}
