//! The fixed limits of the classifier.

/// The longest SIP message that is kept whole.
pub const MESSAGE_BYTES: usize = 128 * 1024;
