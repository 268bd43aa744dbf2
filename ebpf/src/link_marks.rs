//! The marks for the queues that go by VLAN priority or MPLS traffic class.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use bluelight_classifier::Class;
use bluelight_classifier::wire::LinkMark;

use crate::layout::AllAtomic;
use crate::{Error, Program};

/// What each class writes into tags and labels. The default leaves them as they are.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct LinkMarks {
    /// For signalling, by [`Class::index`].
    pub signalling: [LinkMark; Class::ALL.len()],
    /// For the media of emergency calls and call-backs.
    pub media: LinkMark,
}

/// As in `bpf/link_marks.h`.
#[repr(C)]
struct Table([AtomicU8; 8]);

#[allow(unsafe_code)]
// SAFETY: it is an array of atomic integers.
unsafe impl AllAtomic for Table {}

impl Program {
    /// Puts the marks in force.
    pub fn set_link_marks(&self, marks: &LinkMarks) -> Result<(), Error> {
        let table = self.maps.mapped::<Table>("link_marks")?;
        let marks = marks.signalling.iter().chain([&marks.media]);
        table.0.iter().zip(marks).for_each(|(place, mark)| place.store(mark.0, Relaxed));
        Ok(())
    }
}
