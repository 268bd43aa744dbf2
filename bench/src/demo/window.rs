//! A way into the lab for a browser: a listener on this machine, joined to one inside.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::lab::Namespace;

const MOST_CONNECTIONS: usize = 64;
const IDLE: Duration = Duration::from_secs(120);

/// Passes every connection on to `inside`, in `namespace`, for as long as the process lives.
pub fn open(listener: TcpListener, namespace: Namespace, inside: SocketAddr) {
    thread::spawn(move || {
        namespace.enter(|| {
            let connections = Arc::new(());
            for browser in listener.incoming().flatten() {
                if Arc::strong_count(&connections) <= MOST_CONNECTIONS {
                    let counted = Arc::clone(&connections);
                    thread::spawn(move || (join(&browser, inside), counted).0);
                }
            }
        })
    });
}

fn join(browser: &TcpStream, inside: SocketAddr) -> io::Result<()> {
    let server = TcpStream::connect(inside)?;
    let pass = |mut from: &TcpStream, mut to: &TcpStream| {
        let _ = from.set_read_timeout(Some(IDLE)).and_then(|()| io::copy(&mut from, &mut to));
        to.shutdown(Shutdown::Write)
    };
    thread::scope(|scope| {
        scope.spawn(|| pass(browser, &server));
        pass(&server, browser)
    })
}
