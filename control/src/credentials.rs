//! The tokens of the API, and what each allows. Nobody has one by default.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bluelight_formats::Fault;
use bluelight_sip::SipUri;
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

/// What a token allows.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Role {
    /// Reading everything.
    Read,
    /// Reading and changing everything.
    Change,
    /// Reading and acting on the calls and the state of the centre with these URIs.
    Centre(Vec<SipUri>),
}

/// A token and its holder. Only a hash of the token is kept, so it can't reach a log.
#[derive(Clone)]
pub struct Credential {
    pub(crate) name: String,
    pub(crate) role: Role,
    hash: Vec<u8>,
}

impl Credential {
    /// The shortest token that is accepted.
    pub const MIN_LENGTH: usize = 8;

    /// The error says what is wrong with the token, without quoting it.
    pub fn new(name: String, role: Role, token: &str) -> Result<Self, String> {
        if token.len() < Self::MIN_LENGTH || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!(
                "the token of {name:?} must be at least {} ASCII characters with no space: make one with `openssl rand -hex 24`",
                Self::MIN_LENGTH
            ));
        }
        Ok(Self { name, role, hash: digest(&SHA256, token.as_bytes()).as_ref().to_vec() })
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential")
            .field("name", &self.name)
            .field("role", &self.role)
            .finish_non_exhaustive()
    }
}

pub(crate) struct Access(pub Vec<Credential>);

impl Access {
    pub fn new(credentials: &[Credential]) -> Result<Self, Fault> {
        let mut credentials = credentials.to_vec();
        credentials.sort_by(|a, b| a.hash.cmp(&b.hash));
        if let Some([a, b]) = credentials.array_windows().find(|[a, b]| a.hash == b.hash) {
            let message = format!("{:?} and {:?} have the same token: give each its own", a.name, b.name);
            return Err(Fault::new("tokens".as_ref(), message));
        }
        Ok(Self(credentials))
    }

    /// By a bearer token, or the same token as the password of Basic authentication.
    pub fn holder_of(&self, authorization: &str) -> Option<&Credential> {
        let (scheme, value) = authorization.split_once(' ')?;
        let token = match scheme.to_ascii_lowercase().as_str() {
            "bearer" => value.trim().to_owned(),
            "basic" => {
                String::from_utf8(STANDARD.decode(value.trim()).ok()?).ok()?.split_once(':')?.1.to_owned()
            }
            _ => return None,
        };
        let hash = digest(&SHA256, token.as_bytes());
        self.0.iter().find(|credential| credential.hash.ct_eq(hash.as_ref()).into())
    }
}
