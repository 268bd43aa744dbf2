//! Delivering spooled events to a logging service, in order, each as a flattened JWS (RFC 7515).

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bluelight_formats::{Fault, encoding};
use bluelight_mapping::http::{Client, Limits, Url};
use ring::signature::Ed25519KeyPair;
use serde_json::json;
use tokio::runtime::Runtime;

use super::spool::Shared;

const LIMITS: Limits = Limits { deadline: Duration::from_secs(10), max_bytes: 64 << 10 };
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// The statuses that refuse one event for good. Sending it again would block all behind it.
const REFUSALS: [u16; 5] = [400, 409, 413, 422, 438];

pub(super) struct Delivery {
    pub url: Url,
    pub client: Client,
    pub key: Option<Ed25519KeyPair>,
    pub shared: Arc<Shared>,
}

/// Reads a key that `openssl genpkey -algorithm ed25519` made.
pub(super) fn signing_key(path: &Path) -> Result<Ed25519KeyPair, Fault> {
    let pem = encoding::read(path, 1 << 20)?;
    let digits: String = pem.lines().filter(|line| !line.starts_with("-----")).map(str::trim).collect();
    let message =
        "it is not an Ed25519 private key in PEM: make one with `openssl genpkey -algorithm ed25519`";
    let der = STANDARD.decode(digits).unwrap_or_default();
    Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der).map_err(|_| Fault::new(path, message))
}

impl Delivery {
    /// Runs until `arrivals` is closed. It has a thread to itself, so it may block.
    pub fn run(self, runtime: &Runtime, arrivals: &Receiver<()>) {
        let (Self { url, client, shared, .. }, mut pause) = (&self, FIRST_PAUSE);
        while arrivals.try_recv() != Err(TryRecvError::Disconnected) {
            let Some((event, mark)) = shared.with_spool(|spool| spool.front()).flatten() else {
                let _ = arrivals.recv();
                continue;
            };
            let outcome =
                runtime.block_on(client.post(url, "application/json", self.wrap(&event), &[], LIMITS));
            let counter = match outcome.map(|response| response.status).map_err(|error| error.to_string()) {
                Ok(200..300) => &shared.sent,
                Ok(status) if REFUSALS.contains(&status) => &shared.dropped,
                failure => {
                    if pause == FIRST_PAUSE {
                        let why =
                            failure.map_or_else(|error| error, |status| format!("HTTP status {status}"));
                        tracing::warn!(
                            "the logging service at {url} takes no events ({why}); they wait in the spool"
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
        let header = if self.key.is_some() { r#"{"alg":"EdDSA"}"# } else { r#"{"alg":"none"}"# };
        let (protected, payload) = (URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(event));
        let signature = self.key.as_ref().map(|key| key.sign(format!("{protected}.{payload}").as_bytes()));
        let signature = signature.map(|it| URL_SAFE_NO_PAD.encode(it)).unwrap_or_default();
        json!({"protected": protected, "payload": payload, "signature": signature}).to_string().into_bytes()
    }
}
