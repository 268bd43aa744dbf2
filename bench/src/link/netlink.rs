//! Dumps of the kernel's links and routes (rtnetlink(7)). Unlike `/sys/class/net` they describe the
//! caller's own namespace, and unlike `/proc/net/route` every routing table.

use std::io;
use std::os::fd::OwnedFd;

use rustix::io::{Errno, retry_on_intr};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with};

const HEADER: usize = 16;

/// A routing socket, which stays in the namespace where it was opened.
#[derive(Debug)]
pub struct Netlink(OwnedFd);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Ok(Self(socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?))
    }

    /// The bodies of the messages that answer a request such as `RTM_GETLINK`, for all address families.
    pub fn dump(&self, request: u16) -> io::Result<Vec<Vec<u8>>> {
        let flags = (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16;
        let message = [&32_u32.to_ne_bytes()[..], &request.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 24]];
        send(&self.0, &message.concat(), SendFlags::empty())?;
        let (mut bodies, mut buffer) = (Vec::new(), vec![0; 64 << 10]);
        loop {
            let (length, _) = retry_on_intr(|| recv(&self.0, &mut buffer[..], RecvFlags::empty()))?;
            let mut rest = &buffer[..length];
            while let Some(length) = u32_at(rest, 0).map(|length| length as usize) {
                let body = rest.get(HEADER..length).ok_or(Errno::BADMSG)?;
                match u16_at(rest, 4).map(i32::from) {
                    Some(libc::NLMSG_DONE) => return Ok(bodies),
                    Some(libc::NLMSG_ERROR) => {
                        let code = u32_at(body, 0).unwrap_or_default().cast_signed();
                        return Err(io::Error::from_raw_os_error(code.saturating_neg()));
                    }
                    _ => bodies.push(body.to_vec()),
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

/// Records that each begin with their own length in 16 bits: attributes, and the next hops of a route.
pub fn records(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = usize::from(u16_at(bytes, 0).filter(|&length| length >= 4)?);
        let record = bytes.get(..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

/// The value of the attribute of type `kind`.
pub fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    records(attributes).find(|record| u16_at(record, 2) == Some(kind))?.get(4..)
}

pub fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_ne_bytes)
}

pub fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn u64_at(bytes: &[u8], at: usize) -> Option<u64> {
    bytes.get(at..)?.first_chunk().copied().map(u64::from_ne_bytes)
}
