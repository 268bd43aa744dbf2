//! What a stream is cut into.

/// What the framer finds.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Part {
    /// The beginning of a message whose rest is still to come.
    Glimpse,
    Whole,
    /// All of a message that will ever come.
    Truncated,
    /// The first `MESSAGE_BYTES` or so of a message.
    Oversized,
    /// A WebSocket message that we can't read.
    Compressed,
}

/// Gets a part, its bytes, and the distance from its start to the end of all that has been pushed.
pub(super) type Found<'a> = dyn FnMut(Part, &[u8], usize) + 'a;
