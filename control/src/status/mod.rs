//! The status page and what it shows, for the control process and for a fast path that runs alone.

mod memory;
mod summary;

pub use memory::{Fate, Memory};
pub(crate) use memory::{LastResult, is_retried};
pub use summary::{Wire, summary};

/// The page may load nothing but its own three files, and talk to nobody but us.
pub const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                               img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The media type and the text of one of the page's files.
pub fn page_file(path: &str) -> Option<(&'static str, &'static str)> {
    match path {
        "/" => Some(("text/html; charset=utf-8", include_str!("page/index.html"))),
        "/status.css" => Some(("text/css; charset=utf-8", include_str!("page/status.css"))),
        "/status.js" => Some(("text/javascript; charset=utf-8", include_str!("page/status.js"))),
        _ => None,
    }
}
