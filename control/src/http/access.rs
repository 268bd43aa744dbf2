//! Who is asking, and what they may do. Nobody has credentials by default.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bluelight_mapping::SipUri;
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use super::{Problem, Services};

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
    name: String,
    role: Role,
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

pub(crate) struct Access(Vec<Credential>);

impl Access {
    pub fn new(mut credentials: Vec<Credential>) -> Result<Self, String> {
        credentials.sort_by(|a, b| a.hash.cmp(&b.hash));
        match credentials.array_windows().find(|[a, b]| a.hash == b.hash) {
            Some([a, b]) => {
                Err(format!("{:?} and {:?} have the same token: give each its own", a.name, b.name))
            }
            None => Ok(Self(credentials)),
        }
    }

    /// By a bearer token, or the same token as the password of Basic authentication.
    fn holder_of(&self, authorization: &str) -> Option<&Credential> {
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

/// A client that has shown credentials. A handler that takes one can't be reached without.
#[derive(Debug)]
pub(super) struct Holder {
    pub name: String,
    pub role: Role,
    pub address: IpAddr,
}

impl Holder {
    /// The URIs of the holder's centre, if they may see only that one.
    pub fn own_centre(&self) -> Option<&Vec<SipUri>> {
        if let Role::Centre(uris) = &self.role { Some(uris) } else { None }
    }

    pub fn may_see(&self, centre: Option<&SipUri>) -> bool {
        self.own_centre()
            .is_none_or(|own| own.iter().any(|uri| centre.is_some_and(|centre| centre.key() == uri.key())))
    }

    /// Refuses a holder who may only read.
    pub fn must_act(&self) -> Result<(), Problem> {
        if self.role == Role::Read {
            Err(Problem::new(StatusCode::FORBIDDEN, "this token may only read"))
        } else {
            Ok(())
        }
    }

    /// Refuses a centre, and a holder who may only read.
    pub fn must_operate(&self) -> Result<(), Problem> {
        if self.role == Role::Change {
            Ok(())
        } else {
            Err(Problem::new(StatusCode::FORBIDDEN, "this needs a token with the role `change`"))
        }
    }
}

impl FromRequestParts<Arc<Services>> for Holder {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, services: &Arc<Services>) -> Result<Self, Problem> {
        let authorization = parts.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let holder = authorization.and_then(|value| services.access.holder_of(value));
        match holder.zip(parts.extensions.get::<SocketAddr>()) {
            Some((Credential { name, role, .. }, peer)) => {
                Ok(Self { name: name.clone(), role: role.clone(), address: peer.ip().to_canonical() })
            }
            None if services.access.0.is_empty() => Err(Problem::new(
                StatusCode::UNAUTHORIZED,
                "no tokens are configured: add [[tokens]] to the configuration",
            )),
            None => Err(Problem::new(
                StatusCode::UNAUTHORIZED,
                "send a valid token as `Authorization: Bearer TOKEN`",
            )),
        }
    }
}
