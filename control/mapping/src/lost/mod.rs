//! LoST, the location-to-service translation protocol (RFC 5222): the server, and the client that asks other
//! servers about areas that the tables don't hold.

mod answer;
mod cache;
mod request;
mod resolver;
mod responder;
mod response;

use crate::decision::LOST_NAMESPACE as NAMESPACE;
pub(crate) use resolver::Resolver;
pub(crate) use responder::Responder;
pub use responder::Served;

/// The media type of requests and answers.
pub const MEDIA_TYPE: &str = "application/lost+xml";

/// The largest request that is read.
pub const MAX_REQUEST: usize = 256 << 10;

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
