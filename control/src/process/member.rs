//! This process as a member of a cluster: what the other nodes say goes to the relay and to the centres' states.

use std::sync::{Arc, mpsc};

use bluelight_cluster::{Declared, Member, SharedCall};
use bluelight_records::{Record, RecordId};
use bluelight_relay::{Relay, Resumable};
use serde_json::{Value, json};

use crate::http::{NodeReport, Services};

/// The most calls that the relay takes in between its own messages.
const AT_ONCE: usize = 64;

pub(super) struct ThisNode(pub Arc<Services>);

impl ThisNode {
    /// Waits for the answer, so that a backlog of news stays in the database and not in the relay's queue.
    fn ask<T: Send + 'static>(&self, question: impl FnOnce(&mut Relay) -> T + Send + 'static) -> Option<T> {
        let (sender, receiver) = mpsc::channel();
        self.0.routing.relay.run(move |relay| drop(sender.send(question(relay))));
        receiver.recv().ok()
    }

    fn give(&self, calls: Vec<SharedCall<Resumable>>, take: fn(&mut Relay, Record, Option<Resumable>)) {
        let mut calls = calls.into_iter();
        while calls.len() > 0 {
            let some: Vec<_> = calls.by_ref().take(AT_ONCE).collect();
            self.ask(move |relay| some.into_iter().for_each(|call| take(relay, call.record, call.resumable)));
        }
    }
}

impl Member<Resumable> for ThisNode {
    fn learn(&self, calls: Vec<SharedCall<Resumable>>) {
        self.give(calls, Relay::learn);
    }

    fn inherit(&self, calls: Vec<SharedCall<Resumable>>) {
        self.give(calls, Relay::inherit);
    }

    fn open_calls(&self) -> Vec<RecordId> {
        self.ask(|relay| relay.open_calls()).unwrap_or_default()
    }

    fn caught_up(&self) {
        self.ask(Relay::caught_up);
    }

    fn accept_keys(&self, secrets: Vec<Vec<u8>>) {
        self.ask(move |relay| relay.accept_keys(&secrets));
    }

    fn declarations(&self) -> Vec<Declared> {
        self.0.routing.router.centres.declarations()
    }

    fn declare(&self, declarations: Vec<Declared>) {
        if let Err(error) = self.0.routing.router.centres.learn(declarations) {
            tracing::error!(%error, "a centre's state from another node is in force, but could not be stored");
        }
    }

    fn report(&self) -> Value {
        json!(NodeReport::of(&self.0))
    }
}
