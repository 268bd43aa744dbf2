//! Delivering spooled events to a logging service, in order, each as a flattened JWS (RFC 7515).

use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bluelight_mapping::http::{Client, Limits, Url};
use bluelight_mapping::{Fault, text};
use ring::signature::Ed25519KeyPair;
use serde_json::json;

use super::Shared;

const LIMITS: Limits = Limits { deadline: Duration::from_secs(10), max_bytes: 64 << 10 };
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// The statuses that refuse one event for good. Sending it again would block all behind it.
const REFUSALS: [u16; 5] = [400, 409, 413, 422, 438];

pub(super) struct Courier {
    pub url: Url,
    pub client: Client,
    pub key: Option<Ed25519KeyPair>,
}

/// Reads a key that `openssl genpkey -algorithm ed25519` made.
pub(super) fn signing_key(path: &Path) -> Result<Ed25519KeyPair, Fault> {
    let digits: String =
        text::read(path, 1 << 20)?.lines().filter(|line| !line.starts_with("-----")).map(str::trim).collect();
    let key =
        STANDARD.decode(digits).ok().and_then(|der| Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der).ok());
    key.ok_or_else(|| {
        Fault::new(
            path,
            "it is not an Ed25519 private key in PEM: make one with `openssl genpkey -algorithm ed25519`",
        )
    })
}

impl Courier {
    /// Runs until `arrivals` is closed. It has a thread to itself, so it may block.
    pub fn run(self, runtime: &tokio::runtime::Runtime, shared: &Shared, arrivals: &Receiver<()>) {
        let mut pause = FIRST_PAUSE;
        while arrivals.try_recv() != Err(TryRecvError::Disconnected) {
            let Some((event, mark)) = shared.with_spool(|spool| spool.front()).flatten() else {
                let _ = arrivals.recv();
                continue;
            };
            let outcome = runtime.block_on(self.client.post(
                &self.url,
                "application/json",
                self.wrap(&event),
                &[],
                LIMITS,
            ));
            let counter = match outcome.map(|response| response.status).map_err(|error| error.to_string()) {
                Ok(200..300) => &shared.sent,
                Ok(status) if REFUSALS.contains(&status) => &shared.dropped,
                failure => {
                    if pause == FIRST_PAUSE {
                        let reason =
                            failure.map_or_else(|error| error, |status| format!("HTTP status {status}"));
                        tracing::warn!(
                            "the logging service at {} takes no events ({reason}); they wait in the spool",
                            self.url
                        );
                    }
                    std::thread::sleep(pause);
                    pause = (pause * 2).min(LONGEST_PAUSE);
                    continue;
                }
            };
            pause = FIRST_PAUSE;
            // If the cursor can't be saved, a restart sends some events twice.
            let _ = shared.with_spool(|spool| spool.confirm(mark));
            counter.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn wrap(&self, event: &[u8]) -> Vec<u8> {
        let protected = URL_SAFE_NO_PAD.encode(if self.key.is_some() {
            r#"{"alg":"EdDSA"}"#
        } else {
            r#"{"alg":"none"}"#
        });
        let payload = URL_SAFE_NO_PAD.encode(event);
        let signature = self
            .key
            .as_ref()
            .map(|key| URL_SAFE_NO_PAD.encode(key.sign(format!("{protected}.{payload}").as_bytes())));
        json!({"protected": protected, "payload": payload, "signature": signature.unwrap_or_default()})
            .to_string()
            .into_bytes()
    }
}
