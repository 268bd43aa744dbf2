//! A small HTTP and HTTPS client for configured servers: one POST, with a deadline and a size limit.
//!
//! It follows no redirect and uses no proxy, so a request goes to the URL that it was given and nowhere else.

use std::fmt;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bluelight_formats::{Fault, encoding, text, xml};
use bluelight_sip::mime;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Bytes;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, USER_AGENT};
use hyper::{Request, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;

/// Shorter than the five seconds after which common servers close an idle connection.
const IDLE: Duration = Duration::from_secs(4);

/// An `http` or `https` URL. A user and password in it are sent as Basic credentials and never displayed.
#[derive(Clone, Deserialize, Eq, PartialEq)]
#[serde(try_from = "String")]
pub struct Url {
    uri: Uri,
    authorization: Option<String>,
}

impl Url {
    /// The host's name or address.
    pub fn host(&self) -> &str {
        self.uri.host().unwrap_or_default()
    }

    /// Whether it is an `https` URL.
    pub fn is_secure(&self) -> bool {
        self.uri.scheme_str() == Some("https")
    }

    fn port(&self) -> u16 {
        self.uri.port_u16().unwrap_or(if self.is_secure() { 443 } else { 80 })
    }

    /// `other` with this URL's credentials, if it is on the same server and at or below this path.
    pub fn admit(&self, other: &Self) -> Option<Self> {
        let same_server = self.is_secure() == other.is_secure()
            && self.host().eq_ignore_ascii_case(other.host())
            && self.port() == other.port();
        let below = other.uri.path().strip_prefix(self.uri.path().trim_end_matches('/'))?;
        let plain = text::unescape(below.as_bytes(), b'%');
        let climbs = plain.split(|byte| b"/\\;".contains(byte)).any(|segment| segment == b"..");
        (same_server && !climbs && (below.is_empty() || below.starts_with('/')))
            .then(|| Self { uri: other.uri.clone(), authorization: self.authorization.clone() })
    }
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (scheme, rest) = text.trim().split_once("://").ok_or(Error::NotAUrl)?;
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (user, server) =
            authority.rsplit_once('@').map_or((None, authority), |(user, rest)| (Some(user), rest));
        let scheme = scheme.to_ascii_lowercase();
        let uri: Uri = format!("{scheme}://{server}{path}").parse().map_err(|_| Error::NotAUrl)?;
        let host = uri.host().unwrap_or_default();
        let has_bad_port = server.len() > host.len() && uri.port_u16().is_none();
        if !matches!(uri.scheme_str(), Some("http" | "https")) || host.is_empty() || has_bad_port {
            return Err(Error::NotAUrl);
        }
        let basic = |user: &str| format!("Basic {}", STANDARD.encode(text::unescape(user.as_bytes(), b'%')));
        Ok(Self { uri, authorization: user.map(basic) })
    }
}

impl TryFrom<String> for Url {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.uri.fmt(f)
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// What one exchange may cost.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// For everything: the name look-up, the connection, the request and the whole answer.
    pub deadline: Duration,
    /// The largest body to accept.
    pub max_bytes: usize,
}

/// An answer, of any status.
#[derive(Clone, Debug)]
pub struct Response {
    /// The HTTP status code.
    pub status: u16,
    /// The whole body.
    pub body: Vec<u8>,
    charset: Option<String>,
}

/// Why there is no answer.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The text is not a [`Url`]. It is not repeated, as it may hold a password.
    #[error("this is not an HTTP URL: write one such as https://server.example.net/path")]
    NotAUrl,
    /// The deadline passed.
    #[error("no answer within {} ms", .0.as_millis())]
    Deadline(Duration),
    /// The answer passed the size limit.
    #[error("the answer is larger than {0} bytes")]
    TooLarge(usize),
    /// The connection, TLS or HTTP failed.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    /// hyper's own messages are general; the innermost cause is the one that helps.
    fn cause(error: &(dyn std::error::Error + 'static)) -> Self {
        let innermost = std::iter::successors(Some(error), |error| error.source()).last();
        Self::Failed(in_plain_words(innermost.unwrap_or(error)))
    }
}

/// Why a connection failed. rustls has no words of its own for a server that shows an authority's certificate, which
/// is what `openssl req -x509` makes by default.
pub fn in_plain_words(error: impl fmt::Display) -> String {
    let words = "it is an authority's, with CA:TRUE; give the server one with CA:FALSE";
    error.to_string().replace("Other(OtherError(CaUsedAsEndEntity))", words)
}

/// The text of a PEM file, also if an editor has given it a byte-order mark or saved it as UTF-16.
pub fn read_pem(path: &Path) -> Result<Vec<u8>, Fault> {
    let bytes = encoding::read_bytes(path, 16 << 20)?;
    let text = encoding::marked(&bytes)
        .map(|(encoding, rest)| encoding.decode_without_bom_handling(rest).0.into_owned());
    Ok(text.map_or(bytes, String::into_bytes))
}

/// TLS that trusts the authorities in a PEM file, or else those of the system, and shows no certificate.
pub fn tls_config(ca_file: Option<&Path>) -> Result<rustls::ClientConfig, Fault> {
    let fault = |message: String| Fault::new(ca_file.unwrap_or(Path::new("TLS")), message);
    let certificates = match ca_file {
        Some(path) => CertificateDer::pem_slice_iter(&read_pem(path)?).flatten().collect(),
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = rustls::RootCertStore::empty();
    if roots.add_parsable_certificates(certificates).0 == 0 && ca_file.is_some() {
        return Err(fault("it holds no certificate: give a PEM file of certificate authorities".into()));
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds without aws-lc")]
    let provider = rustls::crypto::ring::default_provider();
    Ok(rustls::ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .map_err(|error| fault(error.to_string()))?
        .with_root_certificates(roots)
        .with_no_client_auth())
}

type Pool = legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

fn pool(tls: rustls::ClientConfig) -> Pool {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1();
    let mut client = legacy::Client::builder(TokioExecutor::new());
    client.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE).pool_max_idle_per_host(32);
    client.build(connector.wrap_connector(tcp))
}

/// A client that keeps connections open between requests. Clones share them.
#[derive(Clone, Debug)]
pub struct Client(Arc<ArcSwap<Pool>>);

impl Client {
    /// A client with the [`tls_config`] of a PEM file.
    pub fn new(ca_file: Option<&Path>) -> Result<Self, Fault> {
        tls_config(ca_file).map(Self::with_tls)
    }

    /// A client with TLS of the caller's making.
    pub fn with_tls(tls: rustls::ClientConfig) -> Self {
        Self(Arc::new(ArcSwap::from_pointee(pool(tls))))
    }

    /// Has it and its clones make new connections with other certificates. Requests under way finish as they began.
    pub fn renew(&self, tls: rustls::ClientConfig) {
        self.0.store(Arc::new(pool(tls)));
    }

    /// Sends one POST and reads the whole answer.
    pub async fn post(
        &self,
        url: &Url,
        content_type: &str,
        body: Vec<u8>,
        headers: &[(&str, &str)],
        limits: Limits,
    ) -> Result<Response, Error> {
        let mut request = Request::post(&url.uri)
            .header(CONTENT_TYPE, content_type)
            .header(USER_AGENT, concat!("bluelight/", env!("CARGO_PKG_VERSION")));
        if let Some(authorization) = &url.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let request = request.body(Full::from(body)).map_err(|error| Error::cause(&error))?;
        let exchange = async {
            let response = self.0.load_full().request(request).await.map_err(|error| Error::cause(&error))?;
            let status = response.status().as_u16();
            let content_type = response.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
            let charset = content_type.and_then(|value| mime::parameter(value, "charset")).map(str::to_owned);
            match Limited::new(response.into_body(), limits.max_bytes).collect().await {
                Ok(body) => Ok(Response { status, body: body.to_bytes().into(), charset }),
                Err(error) if error.is::<LengthLimitError>() => Err(Error::TooLarge(limits.max_bytes)),
                Err(error) => Err(Error::cause(&*error)),
            }
        };
        tokio::time::timeout(limits.deadline, exchange).await.unwrap_or(Err(Error::Deadline(limits.deadline)))
    }

    /// The same for HELD and LoST, whose answers are XML and always have the status 200.
    pub(crate) async fn post_xml(
        &self,
        url: &Url,
        media_type: &str,
        body: &str,
        headers: &[(&str, &str)],
        limits: Limits,
    ) -> Result<String, Error> {
        match self.post(url, media_type, body.into(), headers, limits).await? {
            Response { status: 200, body, charset } => {
                Ok(xml::decode(&body, charset.as_deref()).into_owned())
            }
            Response { status, .. } => Err(Error::Failed(format!("HTTP status {status}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_admits_only_urls_below_its_own() {
        let server: Url = "https://user:secret@lis.example/held/".parse().unwrap();
        let admits = |text: &str| server.admit(&text.parse().unwrap()).is_some();
        for inside in ["https://lis.example/held", "HTTPS://LIS.example:443/held/a?b=c"] {
            assert!(admits(inside), "{inside}");
        }
        for outside in [
            "http://lis.example/held/a",
            "https://lis.example:444/held/a",
            "https://lis.example.other.example/held/a",
            "https://lis.example@other.example/held/a",
            "https://lis.example/held2",
            "https://lis.example/held/../admin",
            "https://lis.example/held/%2e%2E%2fadmin",
        ] {
            assert!(!admits(outside), "{outside}");
        }
        assert_eq!(format!("{server} {server:?}"), "https://lis.example/held/ https://lis.example/held/");
    }

    #[test]
    fn other_text_is_no_url() {
        for text in ["lis.example", "ftp://lis.example", "http://", "http://h:99999/", "http://h/a b"] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
