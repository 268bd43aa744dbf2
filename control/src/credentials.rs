//! Who a peer is, by a token or by a name in its certificate, and what that allows. Nobody is anyone by default.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bluelight_formats::Fault;
use bluelight_relay::Standing;
use bluelight_sip::SipUri;
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use crate::tls::ClientTrust;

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

/// How a holder shows who they are.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
enum Proof {
    /// Only a hash of a token is kept, so it can't reach a log.
    Token(Vec<u8>),
    /// A name in a client's certificate.
    Certificate(String),
}

/// A token or a certificate's name, and its holder.
#[derive(Clone)]
pub struct Credential {
    pub(crate) name: String,
    pub(crate) role: Role,
    proof: Proof,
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
        Ok(Self { name, role, proof: Proof::Token(digest(&SHA256, token.as_bytes()).as_ref().to_vec()) })
    }

    /// For whoever shows a certificate for the domain name `certified`.
    pub fn by_certificate(name: String, role: Role, certified: &str) -> Self {
        Self { name, role, proof: Proof::Certificate(certified.to_ascii_lowercase()) }
    }

    pub(crate) fn is_token(&self) -> bool {
        matches!(self.proof, Proof::Token(_))
    }

    fn is_among(&self, names: &[String]) -> bool {
        matches!(&self.proof, Proof::Certificate(name) if names.contains(name))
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

#[derive(Clone)]
pub(crate) struct Access {
    /// In the order of the configuration.
    credentials: Vec<Credential>,
    clients: ClientTrust,
}

impl Access {
    pub fn new(credentials: &[Credential], clients: &ClientTrust) -> Result<Self, Fault> {
        let mut sorted: Vec<_> = credentials.iter().collect();
        sorted.sort_by_key(|credential| &credential.proof);
        if let Some([a, b]) = sorted.array_windows().find(|[a, b]| a.proof == b.proof) {
            let (key, what) = match a.proof {
                Proof::Token(_) => ("tokens", "token"),
                Proof::Certificate(_) => ("certificate_names", "certificate name"),
            };
            let message = format!("{:?} and {:?} have the same {what}: give each its own", a.name, b.name);
            return Err(Fault::new(key.as_ref(), message));
        }
        let has_names =
            !clients.trusted.is_empty() || sorted.iter().any(|it| matches!(it.proof, Proof::Certificate(_)));
        if has_names && clients.authorities.is_none() {
            let cure =
                "no name in a certificate counts without it: name the authorities that vouch for clients";
            return Err(Fault::new("tls_client_ca".as_ref(), cure));
        }
        Ok(Self { credentials: credentials.to_vec(), clients: clients.clone() })
    }

    pub fn is_empty(&self) -> bool {
        self.credentials.is_empty()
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
        let has_it =
            |it: &&Credential| matches!(&it.proof, Proof::Token(own) if own.ct_eq(hash.as_ref()).into());
        self.credentials.iter().find(has_it)
    }

    /// The first holder who has one of the names that a certificate proves.
    pub fn holder_named(&self, names: &[String]) -> Option<&Credential> {
        self.credentials.iter().find(|credential| credential.is_among(names))
    }

    /// What those names make of a SIP peer.
    pub fn standing(&self, names: &[String]) -> Standing {
        let mut standing = Standing::default();
        standing.is_trusted = self.clients.trusted.iter().any(|name| names.contains(name));
        standing.is_border = self.clients.borders.iter().any(|name| names.contains(name));
        for credential in self.credentials.iter().filter(|credential| credential.is_among(names)) {
            if let Role::Centre(uris) = &credential.role {
                standing.centres.extend_from_slice(uris);
            }
        }
        standing
    }
}
