//! Names that are made from content, so that replicas and restarts agree on them.

use ring::digest::{SHA256, digest};

/// The first 128 bits of SHA-256, in hexadecimal.
pub(crate) fn fingerprint(content: impl AsRef<[u8]>) -> String {
    digest(&SHA256, content.as_ref()).as_ref()[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}
