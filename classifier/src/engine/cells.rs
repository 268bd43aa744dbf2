//! Large tables of atomics that every message touches at a random place, and the lock of the others.

use std::mem::MaybeUninit;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// A value that shares no cache line with its neighbours, nor the pair of lines that is fetched together.
#[repr(align(128))]
pub(crate) struct Padded<T>(pub T);

/// A power of two of cells, indexed by a hash.
pub(crate) struct Cells<T>(Box<[T]>);

impl<T: Default> Cells<T> {
    pub fn new(at_least: usize) -> Self {
        let mut cells = Vec::with_capacity(at_least.next_power_of_two());
        ask_for_huge_pages(cells.spare_capacity_mut());
        cells.resize_with(at_least.next_power_of_two(), T::default);
        Self(cells.into_boxed_slice())
    }

    #[inline]
    pub fn of(&self, hash: u64) -> &T {
        &self.0[hash as usize & (self.0.len() - 1)]
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(self.of(hash));
    }
}

/// Starts bringing a value into the cache. Any address will do.
#[inline(always)]
pub(super) fn prefetch<T>(_value: *const T) {
    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code)]
    // SAFETY: every x86-64 processor has SSE, and a prefetch has no effect on the program.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_value.cast());
    }
}

/// With small pages, finding a cell's page takes longer than all the rest of a verdict.
#[allow(unsafe_code)]
fn ask_for_huge_pages<T>(memory: &mut [MaybeUninit<T>]) {
    /// No platform's pages are larger.
    const PAGE: usize = 64 * 1024;
    let skipped = memory.as_ptr().align_offset(PAGE).min(memory.len());
    let pages = &mut memory[skipped..];
    let (start, length) = (pages.as_mut_ptr().cast(), size_of_val(pages) & !(PAGE - 1));
    // SAFETY: the range is ours, and this advice changes neither its contents nor its validity.
    let _ = unsafe { rustix::mm::madvise(start, length, rustix::mm::Advice::LinuxHugepage) };
}

/// No holder of our locks can panic, and if one did, forwarding on is still the right thing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
