//! How other threads reach the relay.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use rustix::event::{EventfdFlags, eventfd};
use tokio::sync::oneshot;

use crate::relay::Relay;

type Errand = Box<dyn FnOnce(&mut Relay) + Send>;

struct Bell {
    event: OwnedFd,
    rung: AtomicBool,
}

impl Bell {
    fn ring(&self) {
        if !self.rung.swap(true, Ordering::SeqCst) {
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }
}

/// Runs code on the relay's thread. The queue has no bound of its own, because each errand answers a bounded
/// request of the relay's, or holds a permit of its connection.
#[derive(Clone)]
pub(crate) struct RelayHandle(mpsc::Sender<Errand>, Arc<Bell>);

/// The relay's end of the queue. It is readable while errands wait.
pub(crate) struct Errands(mpsc::Receiver<Errand>, Arc<Bell>);

pub(crate) fn errand_queue() -> io::Result<(RelayHandle, Errands)> {
    let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
    let (bell, (sender, receiver)) =
        (Arc::new(Bell { event, rung: AtomicBool::new(false) }), mpsc::channel());
    Ok((RelayHandle(sender, Arc::clone(&bell)), Errands(receiver, bell)))
}

impl RelayHandle {
    pub fn run(&self, errand: impl FnOnce(&mut Relay) + Send + 'static) {
        let _ = self.0.send(Box::new(errand));
        self.1.ring();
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

impl Errands {
    /// Takes up to `limit` errands. The queue stays readable if more wait.
    pub fn take(&self, limit: usize) -> Vec<Errand> {
        let _ = rustix::io::read(&self.1.event, &mut [0; 8]);
        self.1.rung.store(false, Ordering::SeqCst);
        let errands: Vec<_> = self.0.try_iter().take(limit).collect();
        if errands.len() == limit {
            self.1.ring();
        }
        errands
    }
}

impl AsFd for Errands {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.1.event.as_fd()
    }
}
