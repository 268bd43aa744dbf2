//! The state folder: private to the service, and used by one process at a time.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use ring::rand::{SystemRandom, generate};

use crate::error::StartError;

const KEY_FILE: &str = "route.key";
const KEY_BYTES: usize = 32;

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(0o600);
    options
}

/// Makes the folder, and holds it for as long as the result lives.
pub(super) fn claim(folder: &Path) -> Result<Option<File>, StartError> {
    let unusable = |error: io::Error| {
        let folder = folder.display();
        StartError::System(format!(
            "cannot use the state folder {folder}: {error}; give --state a folder that this user may write"
        ))
    };
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(unusable)?;
    match private().open(folder.join("control.lock")) {
        Ok(lock) if lock.try_lock().is_ok() => Ok(Some(lock)),
        Ok(_) => Err(StartError::System(format!(
            "another control process is using the state folder {}: give each its own",
            folder.display()
        ))),
        // A full disk is no reason to turn calls away.
        Err(error) if error.kind() == ErrorKind::StorageFull => Ok(None),
        Err(error) => Err(unusable(error)),
    }
}

/// The secret that signs Record-Route: the stored one, or a new one.
pub(super) fn route_key(folder: Option<&Path>) -> Result<Vec<u8>, StartError> {
    let path = folder.map(|folder| folder.join(KEY_FILE));
    if let Some(secret) =
        path.as_ref().and_then(|path| fs::read(path).ok()).filter(|secret| secret.len() >= KEY_BYTES)
    {
        return Ok(secret);
    }
    let secret: [u8; KEY_BYTES] = generate(&SystemRandom::new()).map_err(StartError::system)?.expose();
    let store = |path: &Path| {
        let mut file = private().truncate(true).open(path)?;
        file.write_all(&secret).and_then(|()| file.sync_all())
    };
    if let Some(Err(error)) = path.as_deref().map(store) {
        tracing::error!("cannot store {KEY_FILE}, so calls will not survive a restart: {error}");
    }
    Ok(secret.into())
}
