//! Writes pcapng, the format that can mix link types.

use std::io::{self, Write};
use std::time::Duration;

use bluelight_classifier::wire::LinkType;

use crate::{link, pcapng};

/// Writes frames with times in nanoseconds.
pub struct Writer<W> {
    sink: W,
    interfaces: Vec<LinkType>,
}

impl<W: Write> Writer<W> {
    /// Writes the file's header. Give it a buffered sink.
    pub fn new(sink: W) -> io::Result<Self> {
        let mut writer = Self { sink, interfaces: Vec::new() };
        let (version_1, unknown_length) = ([1, 0, 0, 0], [0xff; 8]);
        let fields = [&pcapng::BYTE_ORDER_MAGIC.to_le_bytes()[..], &version_1, &unknown_length];
        writer.block(u32::from_le_bytes(pcapng::MAGIC), &fields)?;
        Ok(writer)
    }

    /// Writes one frame. `time` counts from the Unix epoch.
    pub fn write(
        &mut self,
        time: Duration,
        link: LinkType,
        frame: &[u8],
        original_length: usize,
    ) -> io::Result<()> {
        let interface = self.interface(link)?;
        let time = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        let words = [interface, (time >> 32) as u32, time as u32, frame.len() as u32, original_length as u32];
        self.block(pcapng::ENHANCED_PACKET, &[words.map(u32::to_le_bytes).as_flattened(), frame])
    }

    /// Flushes, and gives the sink back.
    pub fn finish(mut self) -> io::Result<W> {
        // libpcap refuses a file that describes no interface.
        if self.interfaces.is_empty() {
            self.interface(LinkType::Ethernet)?;
        }
        self.sink.flush()?;
        Ok(self.sink)
    }

    fn interface(&mut self, link: LinkType) -> io::Result<u32> {
        if let Some(known) = self.interfaces.iter().position(|&known| known == link) {
            return Ok(known as u32);
        }
        let (reserved, any_snap_length, end_of_options) = ([0; 2], [0; 4], [0; 4]);
        let nanoseconds = [&pcapng::OPTION_RESOLUTION.to_le_bytes()[..], &[1, 0, 9, 0, 0, 0]].concat();
        let fields = [
            &link::number(link).to_le_bytes()[..],
            &reserved,
            &any_snap_length,
            &nanoseconds,
            &end_of_options,
        ];
        self.block(pcapng::INTERFACE, &fields)?;
        self.interfaces.push(link);
        Ok(self.interfaces.len() as u32 - 1)
    }

    fn block(&mut self, kind: u32, fields: &[&[u8]]) -> io::Result<()> {
        let body: usize = fields.iter().map(|field| field.len()).sum();
        let padded = body.next_multiple_of(4);
        let length = (padded as u32 + 12).to_le_bytes();
        self.sink.write_all([kind.to_le_bytes(), length].as_flattened())?;
        fields.iter().try_for_each(|field| self.sink.write_all(field))?;
        self.sink.write_all(&[0; 3][..padded - body])?;
        self.sink.write_all(&length)
    }
}
