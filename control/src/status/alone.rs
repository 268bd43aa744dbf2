//! The status page of a fast path that runs with no control process.

use std::time::{Duration, Instant};

use bluelight_classifier::outcome::Outcome;
use bluelight_formats::Fault;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::json;

use super::memory::{Fate, Memory};
use super::page::page_file;
use super::summary::{Wire, summary};
use crate::credentials::{Access, Credential, Role};
use crate::tls::ClientTrust;

/// After a wrong token, no token is looked at for this long, which keeps guessing slow.
const AFTER_A_GUESS: Duration = Duration::from_millis(100);

/// Answers the page's requests from what the fast path knows.
pub struct Standalone {
    node: String,
    access: Access,
    wire: Mutex<Wire>,
    memory: Memory,
    last_guess: Mutex<Option<Instant>>,
}

impl Standalone {
    /// Of the `credentials`, only an operator's token counts here.
    pub fn new(node: String, mut credentials: Vec<Credential>) -> Result<Self, Fault> {
        credentials.retain(|credential| credential.is_token() && !matches!(credential.role, Role::Centre(_)));
        let (access, (wire, memory, last_guess)) =
            (Access::new(&credentials, &ClientTrust::default())?, Default::default());
        Ok(Self { node, access, wire, memory, last_guess })
    }

    /// Takes the fast path's state, and its emergency calls so far in the order of [`Outcome::ALL`]. Unless it
    /// `is_failing`, the latest failures are of calls from before the last answer.
    pub fn update(
        &self,
        wire: Wire,
        [answered, refused, unanswered, abandoned]: [u64; Outcome::ALL.len()],
        is_failing: bool,
    ) {
        let now = Timestamp::now();
        self.memory.follow(Fate::Answered, answered, now);
        let last_answered = self.memory.latest(Fate::Answered).filter(|_| !is_failing);
        self.memory.follow(Fate::Failed, refused + unanswered, last_answered.unwrap_or_else(Timestamp::now));
        self.memory.follow(Fate::Abandoned, abandoned, now);
        self.memory.follow(Fate::Shed, wire.shed_emergencies(), now);
        *self.wire.lock() = wire;
    }

    /// The status line, the media type and the body for a GET, unless the path is not the page's.
    pub fn get(
        &self,
        path: &str,
        authorization: Option<&str>,
    ) -> Option<(&'static str, &'static str, String)> {
        let (status, body) = match path {
            "/api/v1/status" => ("200 OK", summary(&self.node, &self.wire.lock(), &self.memory)),
            "/api/v1/senders" if self.admits(authorization) => {
                ("200 OK", json!({ "wire": self.wire.lock().senders(), "calls": [] }))
            }
            "/api/v1/senders" => ("401 Unauthorized", json!({ "error": "send a valid token of [[tokens]]" })),
            _ => return page_file(path).map(|(media_type, text)| ("200 OK", media_type, text.to_owned())),
        };
        Some((status, "application/json", body.to_string()))
    }

    fn admits(&self, authorization: Option<&str>) -> bool {
        let mut last_guess = self.last_guess.lock();
        let Some(authorization) =
            authorization.filter(|_| last_guess.is_none_or(|at| at.elapsed() >= AFTER_A_GUESS))
        else {
            return false;
        };
        let is_known = self.access.holder_of(authorization).is_some();
        *last_guess = (!is_known).then(Instant::now);
        is_known
    }
}
