//! The header with which a TCP load balancer names its client (HAProxy's PROXY protocol, versions 1 and 2).

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use ppp::{HeaderResult, PartialResult, v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::timeout;

const SIGNATURES: [&[u8]; 2] = [b"PROXY ", v2::PROTOCOL_PREFIX];

/// A keep-alive is also the start of version 2's signature, so the rest is not awaited for long.
const SIGNATURE_LIMIT: Duration = Duration::from_millis(200);

/// A header comes at once, in one segment.
const HEADER_LIMIT: Duration = Duration::from_secs(5);

/// How a connection starts.
#[derive(Debug, Default)]
pub(super) struct Preamble {
    /// The client that a header names. A health check's header names none.
    pub client: Option<SocketAddr>,
    /// What has been read beyond any header.
    pub rest: Vec<u8>,
}

/// Waits for a connection's first bytes, and takes off the header if they are one.
pub(super) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Preamble> {
    let mut bytes = Vec::with_capacity(2048);
    let mut is_open = stream.read_buf(&mut bytes).await? > 0;
    while is_open && SIGNATURES.iter().any(|whole| whole.len() > bytes.len() && whole.starts_with(&bytes)) {
        is_open = timeout(SIGNATURE_LIMIT, stream.read_buf(&mut bytes)).await.unwrap_or(Ok(0))? > 0;
    }
    if !SIGNATURES.iter().any(|signature| bytes.starts_with(signature)) {
        return Ok(Preamble { client: None, rest: bytes });
    }
    let header = async {
        loop {
            if let Some((length, client)) = parse(&bytes)? {
                return Ok(Preamble { client, rest: bytes.split_off(length) });
            } else if stream.read_buf(&mut bytes).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
    };
    timeout(HEADER_LIMIT, header).await?
}

/// The header's length and its client, or `None` until it is whole.
fn parse(bytes: &[u8]) -> io::Result<Option<(usize, Option<SocketAddr>)>> {
    /// The longest header of version 1.
    const LINE_BYTES: usize = 107;
    let is_text = bytes.starts_with(SIGNATURES[0]);
    let header = match memchr::memchr(b'\n', bytes) {
        Some(end) if is_text => &bytes[..=end],
        None if is_text && bytes.len() < LINE_BYTES => return Ok(None),
        _ => bytes,
    };
    let (length, client) = match HeaderResult::parse(header) {
        HeaderResult::V1(Ok(line)) => match line.addresses {
            v1::Addresses::Tcp4(it) => (header.len(), Some((it.source_address, it.source_port).into())),
            v1::Addresses::Tcp6(it) => (header.len(), Some((it.source_address, it.source_port).into())),
            v1::Addresses::Unknown => (header.len(), None),
        },
        HeaderResult::V2(Ok(block)) => match (block.command, block.addresses) {
            (v2::Command::Proxy, v2::Addresses::IPv4(it)) => {
                (block.len(), Some((it.source_address, it.source_port).into()))
            }
            (v2::Command::Proxy, v2::Addresses::IPv6(it)) => {
                (block.len(), Some((it.source_address, it.source_port).into()))
            }
            _ => (block.len(), None),
        },
        HeaderResult::V2(result) if result.is_incomplete() => return Ok(None),
        _ => return Err(io::Error::new(ErrorKind::InvalidData, "its PROXY protocol header is malformed")),
    };
    Ok(Some((length, client)))
}
