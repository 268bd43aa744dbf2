//! The workers' copy of the marks for VLAN tags and MPLS labels.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use bluelight_classifier::Class;
use bluelight_classifier::wire::LinkMark;
use bluelight_ebpf::LinkMarks;

/// By class. Media never reaches a worker.
#[derive(Default)]
pub(crate) struct SharedLinkMarks([AtomicU8; Class::ALL.len()]);

impl SharedLinkMarks {
    pub fn set(&self, marks: &LinkMarks) {
        self.0.iter().zip(marks.signalling).for_each(|(place, mark)| place.store(mark.0, Relaxed));
    }

    #[inline]
    pub fn of(&self, class: Class) -> LinkMark {
        LinkMark(self.0[class.index()].load(Relaxed))
    }
}
