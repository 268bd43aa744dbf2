//! One TCP or TLS connection, which never blocks once it is made.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use bluelight_sip::flow::Flow;
use bluelight_sip::{Deframer, Frame};
use socket2::{Domain, Socket, Type};

use super::{Heard, Target, TlsClient};

/// What may wait for a peer that has stopped reading. Later messages are lost, and their calls time out.
const MOST_UNSENT: usize = 4 << 20;
const CONNECTING: Duration = Duration::from_secs(5);
const READS_AT_ONCE: usize = 4;

pub struct Connection {
    pub flow: Flow,
    pub stream: TcpStream,
    tls: Option<rustls::Connection>,
    deframer: Deframer,
    last_read: Instant,
    unsent: Vec<u8>,
}

impl Connection {
    pub fn new(stream: TcpStream, flow: Flow, tls: Option<rustls::Connection>) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        Ok(Self {
            flow,
            stream,
            tls,
            deframer: Deframer::default(),
            last_read: Instant::now(),
            unsent: Vec::new(),
        })
    }

    /// Connects and shakes hands, so that a wrong target or certificate is known before any call is made.
    pub fn open(target: &Target, tls: Option<&TlsClient>) -> io::Result<Self> {
        let mut stream = TcpStream::connect_timeout(&target.address, CONNECTING)?;
        let mut tls = tls.map(TlsClient::connection).transpose()?;
        stream.set_read_timeout(Some(CONNECTING))?;
        stream.set_nodelay(true)?;
        while let Some(tls) = tls.as_mut().filter(|tls| tls.is_handshaking()) {
            tls.complete_io(&mut stream).map_err(|error| match error.kind() {
                ErrorKind::WouldBlock | ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => {
                    io::Error::other("it takes the connection, but does not speak TLS")
                }
                _ => error,
            })?;
        }
        let flow = Flow::new(target.transport, stream.local_addr()?, target.address);
        Self::new(stream, flow, tls)
    }

    /// Begins to connect. What is sent meanwhile waits, and a failure shows at the next read or write.
    pub fn reopen(target: &Target, tls: Option<&TlsClient>) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(target.address), Type::STREAM.nonblocking(), None)?;
        match socket.connect(&target.address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let stream = TcpStream::from(socket);
        let flow = Flow::new(target.transport, stream.local_addr()?, target.address);
        Self::new(stream, flow, tls.map(TlsClient::connection).transpose()?)
    }

    /// Says whether there was room.
    pub fn push(&mut self, message: &[u8]) -> bool {
        let has_room = self.unsent.len() < MOST_UNSENT;
        if has_room {
            self.unsent.extend_from_slice(message);
        }
        has_room
    }

    /// Sends what the kernel takes, and says whether that was all.
    pub fn flush(&mut self) -> io::Result<bool> {
        loop {
            let written = match &mut self.tls {
                Some(tls) if tls.wants_write() => tls.write_tls(&mut self.stream).map(|_| 0),
                // Reading goes on with the handshake, and flushes again.
                Some(tls) if tls.is_handshaking() => return Ok(true),
                _ if self.unsent.is_empty() => return Ok(true),
                Some(tls) => tls.writer().write(&self.unsent),
                None => self.stream.write(&self.unsent),
            };
            match written {
                Ok(length) => drop(self.unsent.drain(..length)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
    }

    /// Reads what has come. An error means that the connection is over.
    pub fn read(&mut self, buffer: &mut [u8], heard: &mut Vec<Heard>) -> io::Result<()> {
        self.last_read = Instant::now();
        for _ in 0..READS_AT_ONCE {
            let length = match self.stream.read(buffer) {
                Ok(0) => return Err(io::Error::other("it closed the connection")),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                length => length?,
            };
            self.decrypt(&buffer[..length])?;
            let not_sip = |_| io::Error::other("what it sent is not SIP");
            while let Some(frame) = self.deframer.next_frame().map_err(not_sip)? {
                self.deliver(frame, heard);
            }
            if length < buffer.len() {
                break;
            }
        }
        Ok(())
    }

    /// Gives up waiting for the rest of a message whose Content-Length was too high.
    pub fn stop_waiting(&mut self, now: Instant, heard: &mut Vec<Heard>) {
        if self.deframer.patience().is_some_and(|patience| self.last_read + patience <= now)
            && let Some(frame) = self.deframer.flush()
        {
            self.deliver(frame, heard);
        }
    }

    fn decrypt(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else {
            self.deframer.buffer().extend_from_slice(bytes);
            return Ok(());
        };
        while !bytes.is_empty() && tls.read_tls(&mut bytes)? > 0 {
            let length = tls.process_new_packets().map_err(io::Error::other)?.plaintext_bytes_to_read();
            let plain = self.deframer.buffer();
            let start = plain.len();
            plain.resize(start + length, 0);
            tls.reader().read_exact(&mut plain[start..])?;
        }
        Ok(())
    }

    fn deliver(&mut self, frame: Frame, heard: &mut Vec<Heard>) {
        match frame {
            Frame::Message(message) => heard.push(Heard::Message(self.flow.clone(), message)),
            Frame::Ping => _ = self.push(b"\r\n"),
        }
    }
}
