//! The little of netlink that it takes to ask about ports and routes, set a port up and attach a program to it.
//!
//! Unlike `/sys/class/net`, netlink always answers for the caller's own network namespace.

pub(crate) mod generic;
pub(crate) mod link;
mod route;

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

pub use link::Link;
use rustix::net::{
    AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with,
};

const HEADER: usize = 16;
const REQUEST_AND_ACK: u16 = 0x05;
const DUMP: u16 = 0x300;
const ERROR: u16 = 2;
const DONE: u16 = 3;
const ERROR_TEXT: u16 = 1;
const NESTED: u16 = 0x8000;

/// A run of attributes, or the value of one.
#[derive(Clone, Copy)]
pub(crate) struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub fn iter(self) -> impl Iterator<Item = (u16, Self)> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let [a, b, c, d] = *rest.first_chunk()?;
            let length = usize::from(u16::from_ne_bytes([a, b]));
            let value = rest.get(4..length)?;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some((u16::from_ne_bytes([c, d]) & !NESTED, Self(value)))
        })
    }

    pub fn get(self, kind: u16) -> Option<Self> {
        self.iter().find_map(|(found, value)| (found == kind).then_some(value))
    }

    pub fn number(self, kind: u16) -> Option<u64> {
        Some(match *self.get(kind)?.0 {
            [byte] => byte.into(),
            [a, b] => u16::from_ne_bytes([a, b]).into(),
            [a, b, c, d] => u32::from_ne_bytes([a, b, c, d]).into(),
            ref eight => u64::from_ne_bytes(*eight.first_chunk()?),
        })
    }

    pub fn text(self, kind: u16) -> Option<String> {
        self.get(kind).map(Self::as_text)
    }

    pub fn as_text(self) -> String {
        String::from_utf8_lossy(self.0).trim_end_matches('\0').to_owned()
    }
}

pub(crate) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub(crate) fn text(kind: u16, value: &str) -> Vec<u8> {
    attribute(kind, &[value.as_bytes(), &[0]].concat())
}

pub(crate) fn nested(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | NESTED, &attributes.concat())
}

/// A socket, which answers for the namespace where it was opened, whichever thread asks.
#[derive(Debug)]
pub struct Netlink(OwnedFd);

impl Netlink {
    /// A socket for links and routes. It takes no privilege.
    pub fn open() -> io::Result<Self> {
        Self::with(None)
    }

    fn with(protocol: Option<Protocol>) -> io::Result<Self> {
        let socket = socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?;
        ask_for_error_texts(&socket);
        Ok(Self(socket))
    }

    /// Sends one request, and gives the bodies of the replies.
    fn request(&self, kind: u16, flags: u16, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let length = ((HEADER + body.len()) as u32).to_ne_bytes();
        let message =
            [&length[..], &kind.to_ne_bytes(), &(flags | REQUEST_AND_ACK).to_ne_bytes(), &[0; 8], body]
                .concat();
        send(&self.0, &message, SendFlags::empty())?;

        let (mut replies, mut buffer) = (Vec::new(), vec![0; 64 * 1024]);
        loop {
            let (length, _) =
                rustix::io::retry_on_intr(|| recv(&self.0, &mut buffer[..], RecvFlags::empty()))?;
            let mut rest = &buffer[..length];
            while let Some(&[a, b, c, d, e, f, ..]) = rest.first_chunk::<HEADER>() {
                let length = u32::from_ne_bytes([a, b, c, d]) as usize;
                let body = rest.get(HEADER..length).ok_or(io::ErrorKind::InvalidData)?;
                match u16::from_ne_bytes([e, f]) {
                    DONE => return Ok(replies),
                    ERROR => return error(body).map_or(Ok(replies), Err),
                    _ => replies.push(body.to_vec()),
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

/// An acknowledgment is an error of zero. The request's header follows the number, then the kernel's reason.
fn error(body: &[u8]) -> Option<io::Error> {
    let number = i32::from_ne_bytes(*body.first_chunk()?);
    let error = (number != 0).then(|| io::Error::from_raw_os_error(number.saturating_neg()))?;
    Some(match Attributes(body.get(4 + HEADER..).unwrap_or_default()).text(ERROR_TEXT) {
        Some(text) => io::Error::new(error.kind(), text),
        None => error,
    })
}

#[allow(unsafe_code)]
fn ask_for_error_texts(socket: &OwnedFd) {
    for option in [libc::NETLINK_CAP_ACK, libc::NETLINK_EXT_ACK] {
        let on: libc::c_int = 1;
        // SAFETY: the pointer and length are those of `on`, which outlives the call.
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_NETLINK, option, (&raw const on).cast(), 4) };
    }
}
