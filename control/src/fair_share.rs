//! Shares a processor among sources. A hostile shape costs tens of milliseconds to map, and without this a few
//! hundred of them would stand in front of everybody else's call.

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::pin::pin;
use std::task::Poll;

use bluelight_sip::admission::Source;
use tokio::sync::Mutex;

/// Sources share this many queues, by a keyed hash.
const QUEUES: usize = 4096;

pub(crate) struct FairShare {
    queues: Vec<Mutex<()>>,
    hasher: RandomState,
}

impl FairShare {
    pub fn new() -> Self {
        Self { queues: (0..QUEUES).map(|_| Mutex::new(())).collect(), hasher: RandomState::new() }
    }

    /// Runs `work`, with at most one piece of each source's in the runtime's queue. A turn ends when the work
    /// first waits, so a slow location server doesn't hold up its source's other calls.
    pub async fn run<T>(&self, source: IpAddr, work: impl Future<Output = T>) -> T {
        let (mut work, queue) =
            (pin!(work), &self.queues[self.hasher.hash_one(Source::from(source)) as usize % QUEUES]);
        let turn = queue.lock().await;
        let first = poll_fn(|context| Poll::Ready(work.as_mut().poll(context))).await;
        // While the turn is still held, so that the source's other work queues behind it and not in the runtime.
        tokio::task::yield_now().await;
        drop(turn);
        match first {
            Poll::Ready(result) => result,
            Poll::Pending => work.await,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[tokio::test]
    async fn one_sources_backlog_does_not_stand_before_another_source() {
        let (share, done) = (Arc::new(FairShare::new()), Arc::new(AtomicUsize::new(0)));
        let spawn = |host: u8| {
            let (share, done) = (Arc::clone(&share), Arc::clone(&done));
            tokio::spawn(async move {
                share.run([192, 0, 2, host].into(), async { done.fetch_add(1, Ordering::Relaxed) }).await
            })
        };
        (0..1000).for_each(|_| drop(spawn(1)));
        // Either may share the flood's queue, once in thousands of runs.
        let (first, second) = (spawn(2), spawn(3));
        assert!(first.await.unwrap().min(second.await.unwrap()) < 100);
    }
}
