//! Serves `GET /metrics` and `GET /healthz`, and any pages that the [`Console`] has been given.
//!
//! This process runs with privileges, so its HTTP is as small as can be: one short request a connection,
//! a few connections at once, and nothing that changes anything.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crate::{Console, Error, HttpRequest, HttpResponse};

const THREADS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_REQUEST: usize = 8192;

pub(crate) fn listen(address: SocketAddr, patience: Duration) -> Result<TcpListener, Error> {
    let deadline = Instant::now() + patience;
    loop {
        match TcpListener::bind(address) {
            Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(20)),
            bound => return bound.map_err(|reason| Error::Metrics { address, reason }),
        }
    }
}

/// Gives the words that the `ready` line has for it.
pub(crate) fn serve(listener: &TcpListener, console: &Arc<Console>) -> Result<String, Error> {
    let failed = bluelight_ebpf::Error::system("serve metrics");
    let start = |_| {
        let (listener, console) = (listener.try_clone()?, Arc::downgrade(console));
        let serve = move || {
            for stream in listener.incoming() {
                let Some(console) = console.upgrade() else { return };
                if stream.and_then(|stream| answer(stream, &console)).is_err() {
                    thread::sleep(Duration::from_millis(10));
                }
            }
        };
        thread::Builder::new().name("metrics".to_owned()).spawn(serve).map(drop)
    };
    let address = (0..THREADS).try_for_each(start).and_then(|()| listener.local_addr()).map_err(failed)?;
    Ok(format!(", metrics on {address}"))
}

fn answer(mut stream: TcpStream, console: &Console) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let (mut request, mut length, started) = ([0; MAX_REQUEST], 0, Instant::now());
    while !(request[..length].ends_with(b"\n\r\n") || request[..length].ends_with(b"\n\n")) {
        match stream.read(&mut request[length..])? {
            more @ 1.. if started.elapsed() < PATIENCE => length += more,
            _ => return Ok(()),
        }
    }
    let request = String::from_utf8_lossy(&request[..length]);
    let HttpResponse { status, headers, body } = respond(&request, console);
    let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    let head =
        format!("HTTP/1.1 {status}\r\n{headers}Content-Length: {}\r\nConnection: close\r\n\r\n", body.len());
    stream.write_all(&[head.as_bytes(), &body].concat())
}

fn respond(request: &str, console: &Console) -> HttpResponse {
    let text = |status, body: &str| HttpResponse {
        status,
        headers: vec![("Content-Type", "text/plain; version=0.0.4".to_owned())],
        body: body.into(),
    };
    let mut words = request.split([' ', '?', '\r', '\n']);
    match (words.next(), words.next().unwrap_or_default()) {
        (Some("GET"), "/metrics") => text("200 OK", &console.metrics()),
        (Some("GET"), "/healthz") if console.intake.is_failed_open() => {
            text("503 Service Unavailable", "failed open\n")
        }
        (Some("GET"), "/healthz") => text("200 OK", "ok\n"),
        (Some("GET"), path) => {
            let mut headers = request.lines().skip(1).filter_map(|line| line.split_once(':'));
            let authorization = headers.find(|(name, _)| name.eq_ignore_ascii_case("Authorization"));
            let request = HttpRequest { path, authorization: authorization.map(|(_, value)| value.trim()) };
            let page = console.pages.get().and_then(|pages| pages(&request, console));
            page.unwrap_or_else(|| text("404 Not Found", "try /metrics or /healthz\n"))
        }
        _ => text("405 Method Not Allowed", "only GET\n"),
    }
}

#[cfg(test)]
mod tests {
    use bluelight_classifier::{Capacity, Memory};

    use super::*;
    use crate::Settings;
    use crate::gate::Backplane;
    use crate::tap::Counts;

    #[test]
    fn other_pages_get_their_path_and_credentials_and_cannot_replace_the_metrics() {
        let backplane = Backplane::new(Settings::default(), Memory::new(&Capacity::SMALL), &[1]);
        let console = Console::new(Arc::new(Counts::default()), backplane, 1, false);
        console.serve_pages(|request, console| {
            let body = format!("{} {} {}", request.path, request.authorization?, console.summary().is_tap);
            Some(HttpResponse { status: "200 OK", headers: Vec::new(), body: body.into() })
        });
        let get =
            |path, header| respond(&format!("GET {path} HTTP/1.1\r\nHost: a\r\n{header}\r\n"), &console);
        assert_eq!(get("/status?x=1", "authorization:  Bearer t\r\n").body, b"/status Bearer t true");
        assert_eq!(get("/status", "").status, "404 Not Found");
        assert!(get("/metrics", "Authorization: x\r\n").body.starts_with(b"# HELP"));
    }
}
