//! The page's files, which are built into the binary.

/// The page may load nothing but its own three files, and talk to nobody but us.
pub const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                               img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The media type and the text of one of the page's files.
pub(crate) fn page_file(path: &str) -> Option<(&'static str, &'static str)> {
    match path {
        "/" => Some(("text/html; charset=utf-8", include_str!("index.html"))),
        "/status.css" => Some(("text/css; charset=utf-8", include_str!("status.css"))),
        "/status.js" => Some(("text/javascript; charset=utf-8", include_str!("status.js"))),
        _ => None,
    }
}
