//! Control processes that share a real PostgreSQL, on loopback.

mod access;
mod calls;
mod outages;
mod records;

use std::collections::BTreeSet;

use bluelight_sip::Name;
use bluelight_testkit::{Postgres, eventually};
use serde_json::Value;

use crate::control::{Control, Folder, OPERATOR, SOS};
use crate::phone::Phone;
use crate::sockets::Udp;

struct Node {
    control: Control,
    folder: Folder,
}

impl Node {
    fn start(url: &str, psap: &Phone<Udp>, keys: &str) -> Self {
        let folder = Folder::new();
        Self {
            control: folder.configure(&psap.listed(), &format!("database = '{url}'\n{keys}")).start(),
            folder,
        }
    }

    /// Starts two at once on a new database, and waits until each knows the other.
    fn pair(database: &Postgres, psap: &Phone<Udp>, keys: &str) -> [Self; 2] {
        let url = &database.url();
        let nodes = std::thread::scope(|scope| {
            [(); 2]
                .map(|()| scope.spawn(move || Self::start(url, psap, keys)))
                .map(|node| node.join().unwrap())
        });
        nodes.iter().for_each(|node| node.wait_for_nodes(&["up", "up"]));
        nodes
    }

    fn status(&self) -> Value {
        self.control.json("/api/v1/status", "")
    }

    #[track_caller]
    fn wait_for_nodes(&self, wanted: &[&str]) {
        eventually(&format!("nodes that are {wanted:?}"), || {
            let status = self.status();
            let mut states: Vec<_> =
                status["nodes"].as_array().unwrap().iter().map(|it| it["state"].to_string()).collect();
            states.sort();
            states.iter().map(|state| state.trim_matches('"')).eq(wanted.iter().copied())
        });
    }

    /// Waits until the cause of the alarm holds `text`.
    #[track_caller]
    fn wait_for_alarm(&self, text: &str) {
        let cause = || self.status()["alarm_causes"]["database"].as_str().map(str::to_owned);
        eventually(&format!("an alarm that says {text:?}"), || {
            cause().is_some_and(|cause| cause.contains(text))
        });
    }

    /// Waits until it has no alarm, and searches the database.
    #[track_caller]
    fn wait_until_in_step(&self) {
        eventually("the alarm to end", || self.status()["alarms"].as_array().unwrap().is_empty());
        assert_eq!(self.control.json("/api/v1/calls?limit=1", OPERATOR)["partial"], Value::Null);
    }

    /// Makes a call that is answered. Returns the caller, and the call's id.
    fn answered(&self, psap: &mut Phone<Udp>, user: &str) -> (Phone<Udp>, String) {
        let mut caller = self.control.caller(user);
        caller.dial(SOS, "");
        let id = psap.pick_up(&mut caller).get(Name::OwnCall).unwrap().to_owned();
        (caller, id)
    }

    /// Makes a whole call, and returns its id.
    fn call(&self, psap: &mut Phone<Udp>, user: &str) -> String {
        let (mut caller, id) = self.answered(psap, user);
        caller.hang_up(psap);
        id
    }

    /// Has a phone send its next request to this node.
    fn serve(&self, phone: &mut Phone<Udp>) {
        phone.wire.peer = Some(self.control.address("sip"));
    }
}

/// Waits until the database has these calls, each once and each with its end, and no others.
#[track_caller]
fn wait_for_ended(database: &Postgres, ids: &BTreeSet<String>) {
    let ended = "SELECT string_agg(id, ',' ORDER BY id) FROM bluelight.calls WHERE NOT is_open AND outcome = 'answered'";
    database.wait_for(ended, &Vec::from_iter(ids.iter().cloned()).join(","));
    assert_eq!(database.sql("SELECT count(*) FROM bluelight.calls"), ids.len().to_string());
}

fn events(record: &Value) -> Vec<&str> {
    record["events"].as_array().unwrap().iter().map(|event| event["what"].as_str().unwrap()).collect()
}
