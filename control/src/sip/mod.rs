//! SIP messages as a proxy needs them: read leniently, and written back with every untouched byte intact.

mod draft;
mod framing;
mod message;
mod name;
mod sdp;
mod status;
mod stream;
mod syntax;
mod uri;
mod via;

pub use draft::Draft;
pub use message::{CSeq, Field, Message, NotSip};
pub use name::Name;
pub use sdp::Sdp;
pub use status::Status;
pub use stream::{Deframer, Frame, Unframeable};
pub use syntax::{Address, parameter, quoted, split_list};
pub use uri::{Host, Uri};
pub use via::Via;
