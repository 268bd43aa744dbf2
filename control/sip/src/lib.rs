//! SIP messages as a proxy needs them: read leniently, and written back with every untouched byte intact.
//! Also their bodies, the streams that carry them, and transactions. No I/O and no clock.

pub mod admission;
mod centre_uri;
mod draft;
pub mod flow;
mod framing;
mod message;
pub mod mime;
mod name;
mod sdp;
mod status;
mod stream;
mod syntax;
mod timers;
pub mod transaction;
mod uri;
mod via;

pub use centre_uri::{SipUri, UriError};
pub use draft::Draft;
pub use flow::*;
pub use message::{CSeq, Field, Message, NotSip};
pub use name::Name;
pub use sdp::Sdp;
pub use status::Status;
pub use stream::{Deframer, Frame, Unframeable};
pub use syntax::{Address, parameter, quoted, split_list};
pub use timers::Timers;
pub use transaction::*;
pub use uri::{Host, Uri, has_uri_characters};
pub use via::Via;
