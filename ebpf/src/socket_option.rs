//! The socket options that no safe wrapper covers.

#![allow(unsafe_code, reason = "only the kernel's own calls reach these options")]

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use libc::c_int;

pub(crate) fn set<T>(socket: impl AsFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and the length describe `value`, which the kernel only reads.
    check(unsafe { libc::setsockopt(socket.as_fd().as_raw_fd(), level, name, pointer, length) })
}

/// The first counters of an option that is a row of them.
pub fn counters<const N: usize>(socket: impl AsFd, level: c_int, name: c_int) -> io::Result<[u32; N]> {
    let mut counters = [0; N];
    let (pointer, mut length) = (counters.as_mut_ptr().cast(), size_of::<[u32; N]>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes to `counters`, and any bytes are valid there.
    check(unsafe { libc::getsockopt(socket.as_fd().as_raw_fd(), level, name, pointer, &mut length) })?;
    Ok(counters)
}

pub(crate) fn check(status: c_int) -> io::Result<()> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
