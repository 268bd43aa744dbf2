//! Tells systemd how a service is doing (`sd_notify(3)`). Without systemd it does nothing.

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// The service has begun to serve.
pub fn ready() {
    notify("READY=1");
}

/// The service is still serving. Call it about once a second, and only while that is true.
pub fn alive() {
    notify("WATCHDOG=1");
}

/// The service is about to end of its own accord.
pub fn stopping() {
    notify("STOPPING=1");
}

fn notify(state: &str) {
    let Some(path) = env::var_os("NOTIFY_SOCKET") else { return };
    let address = match path.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&path),
    };
    let sent = address.and_then(|address| {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(state.as_bytes(), &address)
    });
    if let Err(error) = sent {
        tracing::debug!("cannot tell systemd {state}: {error}");
    }
}
