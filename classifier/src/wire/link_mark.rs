//! Sets the priority of VLAN tags (IEEE 802.1Q) and the traffic class of MPLS labels (RFC 5462).
//!
//! `ebpf/bpf/link_marks.h` does the same.

use serde::Deserialize;

use super::be16;
use super::link::is_vlan;
use crate::limits;

/// The three bits of a VLAN tag's priority, or of a label's traffic class.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(try_from = "i64")]
pub struct LinkPriority(u8);

impl TryFrom<i64> for LinkPriority {
    type Error = String;

    fn try_from(value: i64) -> Result<Self, String> {
        let priority = u8::try_from(value).ok().filter(|&value| value < 8).map(Self);
        priority.ok_or_else(|| format!("{value} is not a priority or traffic class: write 0 to 7"))
    }
}

/// What to write into the tags and labels of a frame. The default writes nothing.
///
/// It is one byte, to be shared as an atomic: four bits for tags above four for labels, of which the highest
/// says whether to write the other three.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct LinkMark(pub u8);

const IS_SET: u8 = 8;

impl LinkMark {
    /// `None` leaves that field as it is.
    pub fn new(tags: Option<LinkPriority>, labels: Option<LinkPriority>) -> Self {
        let bits = |priority: Option<LinkPriority>| priority.map_or(0, |priority| IS_SET | priority.0);
        Self(bits(tags) << 4 | bits(labels))
    }

    /// Whether it writes anything.
    #[inline]
    pub fn is_set(self) -> bool {
        self != Self::default()
    }

    /// Marks every tag and label at the front of an Ethernet frame, so that the mark outlasts the removal of the
    /// outer ones. It adds none, and leaves alone those inside a tunnel or a pseudowire.
    pub fn mark(self, frame: &mut [u8]) {
        self.mark_headers(frame);
    }

    fn mark_headers(self, frame: &mut [u8]) -> Option<()> {
        let (tags, labels) = (self.0 >> 4, self.0 & 15);
        let (mut ether_type, mut at) = (be16(frame, 12)?, 14);
        for _ in 0..limits::LINK_HEADERS {
            let header: &mut [u8; 4] = frame.get_mut(at..)?.first_chunk_mut()?;
            if is_vlan(ether_type) {
                if tags & IS_SET != 0 {
                    header[0] = header[0] & 0x1f | (tags & 7) << 5;
                }
                ether_type = be16(header, 2)?;
            } else if matches!(ether_type, 0x8847 | 0x8848) {
                if labels & IS_SET != 0 {
                    header[2] = header[2] & 0xf1 | (labels & 7) << 1;
                }
                let is_last = header[2] & 1 != 0;
                if is_last {
                    break;
                }
            } else {
                break;
            }
            at += 4;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two tags with their drop-eligible bit set, two labels, and a pseudowire with a tag of its own.
    fn frame(priority: u8, class: u8) -> Vec<u8> {
        let (tag, label) = (priority << 5 | 0x1f, class << 1 | 0xf0);
        let headers = [0x88, 0xa8, tag, 9, 0x81, 0, tag, 7, 0x88, 0x47, 1, 2, label, 64, 3, 4, label | 1, 64];
        [&[2; 12][..], &headers, &[0; 4], &[2; 12], &[0x81, 0, 0, 5, 8, 0]].concat()
    }

    #[test]
    fn only_the_three_bits_of_each_outer_tag_and_label_change() {
        let some = |value| LinkPriority::try_from(value).ok();
        for (tags, labels, expected) in [
            (some(5), some(4), (5, 4)),
            (some(0), None, (0, 3)),
            (None, some(7), (2, 7)),
            (None, None, (2, 3)),
        ] {
            let mut marked = frame(2, 3);
            LinkMark::new(tags, labels).mark(&mut marked);
            assert_eq!(marked, frame(expected.0, expected.1));
        }
        assert_eq!([some(8), some(-1)], [None, None]);
    }

    #[test]
    fn a_frame_that_is_cut_short_keeps_its_incomplete_header() {
        for length in 0..=30_usize {
            let mut cut = frame(2, 3)[..length].to_vec();
            LinkMark(0xff).mark(&mut cut);
            let whole = if length < 14 { length } else { length - (length - 14) % 4 };
            assert_eq!(cut, [&frame(7, 7)[..whole], &frame(2, 3)[whole..length]].concat(), "{length}");
        }
    }
}
