//! A web server on loopback that answers as a test tells it to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use bluelight_mapping::Mapper;
use bluelight_mapping::http::Url;
use encoding_rs::{Encoding, UTF_8};

/// A status and a body; `None` keeps the connection open and says nothing.
pub type Reply = Option<(u16, String)>;

type Handler = Arc<dyn Fn(&str) -> Reply + Send + Sync>;

#[derive(Clone)]
pub struct Web {
    pub port: u16,
    handler: Arc<Mutex<Handler>>,
    requests: Arc<Mutex<Vec<String>>>,
    /// That of its answers, which only their Content-Type names.
    pub encoding: Arc<Mutex<&'static Encoding>>,
}

impl Web {
    pub fn start(reply: Reply) -> Self {
        Self::listen(reply, None)
    }

    pub fn listen(reply: Reply, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let handler: Handler = Arc::new(move |_| reply.clone());
        let web = Self {
            port: listener.local_addr().unwrap().port(),
            handler: Arc::new(handler.into()),
            requests: Arc::default(),
            encoding: Arc::new(UTF_8.into()),
        };
        let server = web.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (server, tls) = (server.clone(), tls.clone());
                std::thread::spawn(move || match tls {
                    Some(tls) => server
                        .serve(rustls::StreamOwned::new(rustls::ServerConnection::new(tls).unwrap(), stream)),
                    None => server.serve(stream),
                });
            }
        });
        web
    }

    fn serve(&self, stream: impl Read + Write) -> Option<()> {
        let mut stream = BufReader::new(stream);
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            stream.read_line(&mut head).ok().filter(|length| *length > 0)?;
        }
        let mut body =
            vec![0; head.lines().find_map(|line| line.strip_prefix("content-length: "))?.parse().ok()?];
        stream.read_exact(&mut body).ok()?;
        let body = String::from_utf8(body).ok()?;
        self.requests.lock().unwrap().push(format!("{head}{body}"));
        let handler = Arc::clone(&self.handler.lock().unwrap());
        let Some((status, body)) = handler(&body) else { return stream.read_line(&mut head).ok().map(drop) };
        let (body, encoding, _) = self.encoding.lock().unwrap().encode(&body);
        let head = format!(
            "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Type: text/xml;charset={}\r\nContent-Length: {}\r\n\r\n",
            encoding.name(),
            body.len()
        );
        stream
            .get_mut()
            .write_all(&[head.as_bytes(), &body].concat())
            .and_then(|()| stream.get_mut().flush())
            .ok()
    }

    pub fn url(&self) -> Url {
        format!("http://127.0.0.1:{}/", self.port).parse().unwrap()
    }

    pub fn answer(&self, handler: impl Fn(&str) -> Reply + Send + Sync + 'static) {
        *self.handler.lock().unwrap() = Arc::new(handler);
    }

    /// Makes it a LoST server.
    pub fn host(&self, mapper: Mapper) {
        // One runtime for good, since the mapper's connections to other servers belong to it.
        let runtime = Box::leak(Box::new(
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap(),
        ));
        self.answer(move |body| Some((200, runtime.block_on(mapper.answer_lost(body.as_bytes())))));
    }

    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}
