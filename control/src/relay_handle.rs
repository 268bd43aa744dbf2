//! How other threads reach the relay.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use bluelight_relay::Relay;
use rustix::event::{EventfdFlags, eventfd};
use tokio::sync::oneshot;

type Command = Box<dyn FnOnce(&mut Relay) + Send>;

struct Waker {
    event: OwnedFd,
    is_woken: AtomicBool,
}

impl Waker {
    fn wake(&self) {
        if !self.is_woken.swap(true, Ordering::SeqCst) {
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }
}

/// Runs code on the relay's thread. The queue has no bound of its own, because each command answers a bounded
/// request of the relay's, or holds a permit of its connection.
#[derive(Clone)]
pub(crate) struct RelayHandle(mpsc::Sender<Command>, Arc<Waker>);

/// The relay's end of the queue. It is readable while commands wait.
pub(crate) struct Commands(mpsc::Receiver<Command>, Arc<Waker>);

pub(crate) fn channel() -> io::Result<(RelayHandle, Commands)> {
    let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
    let (waker, (sender, receiver)) =
        (Arc::new(Waker { event, is_woken: AtomicBool::new(false) }), mpsc::channel());
    Ok((RelayHandle(sender, Arc::clone(&waker)), Commands(receiver, waker)))
}

impl RelayHandle {
    pub fn run(&self, command: impl FnOnce(&mut Relay) + Send + 'static) {
        let _ = self.0.send(Box::new(command));
        self.1.wake();
    }

    /// Runs `question` and gives its result, or `None` if the relay has stopped.
    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Relay) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, receiver) = oneshot::channel();
        self.run(move |relay| drop(sender.send(question(relay))));
        receiver.await.ok()
    }
}

impl Commands {
    /// Takes up to `limit` commands. The queue stays readable if more wait.
    pub fn take(&self, limit: usize) -> Vec<Command> {
        let _ = rustix::io::read(&self.1.event, &mut [0; 8]);
        self.1.is_woken.store(false, Ordering::SeqCst);
        let commands: Vec<_> = self.0.try_iter().take(limit).collect();
        if commands.len() == limit {
            self.1.wake();
        }
        commands
    }
}

impl AsFd for Commands {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.1.event.as_fd()
    }
}
