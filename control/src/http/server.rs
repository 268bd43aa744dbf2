//! HTTP connections: bounded in number and in time, and shared fairly among sources.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use bluelight_sip::admission::Admission;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::{sleep, timeout};

use crate::tls::{Listener, Tls};

const MAX_CONNECTIONS: usize = 1024;

/// For a handshake, and for the next request's header.
const PATIENCE: Duration = Duration::from_secs(20);

/// A connection is asked to close after this long, and closed `PATIENCE` later.
const CONNECTION_LIMIT: Duration = Duration::from_secs(300);

const MAX_HEADER_BYTES: usize = 32 * 1024;

/// The names that a client's certificate proves.
#[derive(Clone, Default)]
pub(super) struct Certified(pub Arc<[String]>);

/// Starts serving on the current runtime, and returns the address that was bound.
pub(crate) fn serve(address: SocketAddr, tls: Option<Arc<Tls>>, routes: Router) -> io::Result<SocketAddr> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let listener = socket.listen(1024)?;
    let bound = listener.local_addr()?;
    tokio::spawn(accept(listener, tls, routes));
    Ok(bound)
}

async fn accept(listener: TcpListener, tls: Option<Arc<Tls>>, routes: Router) {
    let admission = Arc::new(Mutex::new(Admission::new(MAX_CONNECTIONS)));
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(Duration::from_millis(10)).await;
            continue;
        };
        let Some(ticket) = admission.lock().admit(peer.ip(), true, 1) else { continue };
        let (admission, tls, routes) = (Arc::clone(&admission), tls.clone(), routes.clone());
        tokio::spawn(async move {
            let _ = stream.set_nodelay(true);
            match tls {
                None => converse(stream, peer, Certified::default(), routes).await,
                Some(tls) => {
                    if let Ok(Ok((stream, names))) =
                        timeout(PATIENCE, tls.accept(Listener::Https, stream, peer)).await
                    {
                        converse(stream, peer, Certified(names.into()), routes).await;
                    }
                }
            }
            admission.lock().release(ticket);
        });
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: SocketAddr,
    names: Certified,
    routes: Router,
) {
    let service =
        TowerToHyperService::new(tower_layer::Layer::layer(&(Extension(peer), Extension(names)), routes));
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .max_buf_size(MAX_HEADER_BYTES)
        .half_close(true);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if timeout(CONNECTION_LIMIT, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(PATIENCE, connection).await;
    }
}
