//! Who is asking, and what they may do.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use bluelight_sip::SipUri;

use super::problem::Problem;
use super::server::Certified;
use super::services::Services;
use crate::credentials::{Credential, Role};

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

    /// Refuses a centre.
    pub fn must_see_all(&self) -> Result<(), Problem> {
        match self.own_centre() {
            Some(_) => Err(Problem::new(StatusCode::FORBIDDEN, "this needs an operator's token")),
            None => Ok(()),
        }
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

/// A browser shows its certificate whichever site's page makes the request, so only this site's own may use it.
fn certified_names(parts: &Parts) -> Option<&[String]> {
    let is_own =
        parts.headers.get("sec-fetch-site").is_none_or(|site| site == "same-origin" || site == "none");
    parts.extensions.get().filter(|_| is_own).map(|Certified(names)| &**names)
}

impl FromRequestParts<Arc<Services>> for Holder {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, services: &Arc<Services>) -> Result<Self, Problem> {
        let authorization = parts.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let holder = match authorization {
            Some(value) => services.access.holder_of(value),
            None => certified_names(parts).and_then(|names| services.access.holder_named(names)),
        };
        match holder.zip(parts.extensions.get::<SocketAddr>()) {
            Some((Credential { name, role, .. }, peer)) => {
                Ok(Self { name: name.clone(), role: role.clone(), address: peer.ip().to_canonical() })
            }
            None if services.access.is_empty() => Err(Problem::new(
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
