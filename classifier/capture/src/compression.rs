//! Files compressed with gzip, zstd or xz. Each may be several joined with `cat`.

use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;
use liblzma::read::XzDecoder;
use liblzma::stream::{CONCATENATED, Stream};

use crate::input::{Input, Source};

/// A download may be compressed once more on its way.
const LAYERS: usize = 2;
/// The most memory that a file may ask for. `xz -9` needs 65 MiB, and zstd's own limit is 128 MiB.
const XZ_MEMORY: u64 = 256 << 20;
const LONGEST_MAGIC: usize = 5;

enum Compression {
    Gzip,
    Zstd,
    Xz,
}

impl Compression {
    fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // `pzstd` begins with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Some(Self::Xz),
            _ => None,
        }
    }
}

pub(crate) fn is_compressed(start: &[u8]) -> bool {
    Compression::of(start).is_some()
}

pub(crate) fn undo(mut input: Input<'_>) -> io::Result<Input<'_>> {
    for _ in 0..LAYERS {
        let Some(compression) = Compression::of(input.peek(LONGEST_MAGIC)) else { break };
        let (start, rest) = input.into_parts();
        let source = Cursor::new(start).chain(rest);
        let decoder: Box<dyn Read> = match compression {
            Compression::Gzip => Box::new(MultiGzDecoder::new(source)),
            Compression::Zstd => Box::new(zstd::Decoder::new(source)?),
            Compression::Xz => {
                Box::new(XzDecoder::new_stream(source, Stream::new_stream_decoder(XZ_MEMORY, CONCATENATED)?))
            }
        };
        input = Input::new(Source::Plain(decoder));
    }
    Ok(input)
}
