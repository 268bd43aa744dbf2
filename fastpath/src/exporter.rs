//! Serves `GET /metrics` and `GET /healthz`.
//!
//! This process runs with privileges, so its HTTP is as small as can be: one short request a connection,
//! a few connections at once, nothing about callers, and nothing that changes anything.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crate::metrics::Gauges;

const THREADS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_REQUEST: usize = 8192;

pub(crate) fn serve(listener: &TcpListener, gauges: &Arc<Gauges>) -> io::Result<()> {
    for _ in 0..THREADS {
        let (listener, gauges) = (listener.try_clone()?, Arc::downgrade(gauges));
        thread::Builder::new().name("metrics".to_owned()).spawn(move || {
            for stream in listener.incoming() {
                let Some(gauges) = gauges.upgrade() else { return };
                if stream.and_then(|stream| answer(stream, &gauges)).is_err() {
                    thread::sleep(Duration::from_millis(10));
                }
            }
        })?;
    }
    Ok(())
}

fn answer(mut stream: TcpStream, gauges: &Gauges) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let (mut request, mut length, started) = ([0; MAX_REQUEST], 0, Instant::now());
    while !(request[..length].ends_with(b"\n\r\n") || request[..length].ends_with(b"\n\n")) {
        match stream.read(&mut request[length..])? {
            more @ 1.. if started.elapsed() < PATIENCE => length += more,
            _ => return Ok(()),
        }
    }
    let mut words = request[..length].split(|byte| b" ?\r\n".contains(byte));
    let (status, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics")) => ("200 OK", gauges.render()),
        (Some(b"GET"), Some(b"/healthz")) if gauges.is_failed_open() => {
            ("503 Service Unavailable", "failed open\n".to_owned())
        }
        (Some(b"GET"), Some(b"/healthz")) => ("200 OK", "ok\n".to_owned()),
        (Some(b"GET"), _) => ("404 Not Found", "try /metrics or /healthz\n".to_owned()),
        _ => ("405 Method Not Allowed", "only GET\n".to_owned()),
    };
    let headers = format!(
        "Content-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").as_bytes())
}
