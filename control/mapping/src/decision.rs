//! Where a call goes, and why.

use std::fmt;
use std::sync::Arc;

use bluelight_classifier::ServiceUrn;
use bluelight_formats::escape;
use bluelight_formats::xml::{Document, Element};
use bluelight_sip::SipUri;
use serde::Serialize;

use crate::cell::{Site, Source};
use crate::entry::Entry;
use crate::identifiers::Identifiers;
use crate::{AddressCode, Centre, CivicAddress};

/// The centres to try for a call.
#[derive(Clone, Debug)]
pub struct Decision {
    /// In the order to try: the centre's URIs, its alternates, the default route. No URI is there twice.
    pub routes: Vec<Route>,
    /// The service that was mapped, which is a parent after a fall-back.
    pub service: ServiceUrn,
    /// What chose the first route.
    pub basis: Basis,
    /// The requests made to other LoST servers.
    pub queries: Vec<Query>,
    pub(crate) steps: Vec<Step>,
    pub(crate) identifiers: Option<Identifiers>,
    pub(crate) site: Option<Arc<Site>>,
    pub(crate) is_by_cell: bool,
}

impl Decision {
    /// Whether nothing but the default route was found.
    pub fn is_default(&self) -> bool {
        self.basis == Basis::Default
    }

    /// The call's identifiers, for any further query about it.
    pub fn identifiers(&self) -> Option<Identifiers> {
        self.identifiers.clone()
    }

    /// The name of the basis in records, which is `cell` where the cell table named the centre.
    pub fn basis_name(&self) -> &'static str {
        if self.is_by_cell { "cell" } else { self.basis.as_str() }
    }

    /// The caller's cell, if the call was mapped by it.
    pub fn site(&self) -> Option<&Arc<Site>> {
        self.site.as_ref()
    }

    /// The reasons, a sentence each.
    pub fn steps(&self) -> impl Iterator<Item = String> {
        self.steps.iter().map(Step::to_string)
    }
}

/// One place to send a call.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Route {
    /// The URI for the `Route` header.
    pub uri: SipUri,
    /// Why it is among the routes.
    pub role: Role,
    /// The centre behind it.
    pub centre: Arc<Centre>,
}

/// Why a route is among those to try.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It covers the caller.
    Primary,
    /// It stands in for the centre that does.
    Alternate,
    /// It takes what nobody else does.
    Default,
}

impl Role {
    /// The name in records and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Primary => "primary",
            Self::Alternate => "alternate",
            Self::Default => "default",
        }
    }
}

/// What chose a centre.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    /// A prefix of the address code.
    AddressCode,
    /// A boundary.
    Boundary,
    /// A row of a civic table or of the cell table. [`Decision::basis_name`] tells them apart.
    Civic,
    /// Another LoST server.
    Lost,
    /// An earlier answer of another LoST server.
    Cache,
    /// Nothing.
    Default,
}

impl Basis {
    /// The name in records and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::AddressCode => "address_code",
            Self::Boundary => "boundary",
            Self::Civic => "civic",
            Self::Lost => "lost",
            Self::Cache => "cache",
            Self::Default => "default",
        }
    }
}

pub(crate) const LOST_NAMESPACE: &str = "urn:ietf:params:xml:ns:lost1";

/// The protocol of a [`Query`].
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Protocol {
    /// A location was asked for.
    Held,
    /// A mapping was asked for.
    Lost,
}

/// A request to another server, and what came of it.
#[derive(Clone, Debug)]
pub struct Query {
    /// What was asked for.
    pub protocol: Protocol,
    /// Where it was sent.
    pub url: String,
    /// Its body.
    pub request: String,
    /// The body of the answer, or why there was none.
    pub response: Result<String, String>,
}

impl Query {
    /// The status with which the server refused. If it sent none, it is what a gateway would say: 504 after silence,
    /// and 502 after any other failure. `None` if it answered.
    pub fn status(&self) -> Option<u16> {
        let why = self.response.as_ref().err()?;
        let sent = why.strip_prefix("HTTP status ").or_else(|| why.strip_prefix("SIP status "));
        Some(sent.and_then(|code| code.parse().ok()).unwrap_or(if why.starts_with("no answer within") {
            504
        } else {
            502
        }))
    }

    /// The answer, if it is not well-formed XML, or a LoST server's is not LoST.
    pub fn malformed(&self) -> Option<&str> {
        let is_sound = |root: Element| self.protocol == Protocol::Held || root.namespace == LOST_NAMESPACE;
        self.response.as_deref().ok().filter(|text| !Document::parse(text).is_ok_and(is_sound))
    }
}

/// One reason. It is put into words only when somebody asks.
#[derive(Clone, Debug)]
pub(crate) enum Step {
    NoLocation,
    CellPlace(Source),
    CellCentre { service: ServiceUrn, row: Source },
    MappedAs { asked: ServiceUrn, mapped: ServiceUrn },
    NoMap(ServiceUrn),
    Miss { service: ServiceUrn, basis: Basis },
    FallBack { from: ServiceUrn, to: ServiceUrn },
    SharedOffice { with: ServiceUrn, number: &'static str },
    Boundary { service: ServiceUrn, shares: Vec<(Arc<Entry>, f64)> },
    Uncovered(f64),
    Leader(Arc<Entry>),
    Civic { service: ServiceUrn, row: CivicAddress, entry: Arc<Entry> },
    AddressCode { service: ServiceUrn, area: AddressCode, entry: Arc<Entry> },
    Successor { old: AddressCode, new: AddressCode },
    Lost(String),
    Default { exists: bool },
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoLocation => f.write_str("there is no location"),
            Self::CellPlace(row) => write!(f, "that is from {row}"),
            Self::CellCentre { service, row } => write!(f, "for {service} the centre is named by {row}"),
            Self::MappedAs { asked, mapped } => write!(f, "{asked} is mapped as {mapped}"),
            Self::NoMap(service) => write!(f, "no table has {service}"),
            Self::Miss { service, basis: Basis::Boundary } => write!(f, "no boundary of {service} covers it"),
            Self::Miss { service, basis: Basis::Civic } => {
                write!(f, "no row of {service} matches the address")
            }
            Self::Miss { service, .. } => {
                write!(f, "no office of {service} has a prefix of the address code")
            }
            Self::FallBack { from, to } => write!(f, "{from} falls back to {to}"),
            Self::SharedOffice { with, number } => {
                write!(f, "the offices of {with} that answer {number} give it too")
            }
            Self::Boundary { service, shares } => {
                if let [(entry, 0.9995..)] = &shares[..] {
                    return write!(f, "for {service} it is inside {}", entry.origin);
                }
                let parts =
                    shares.iter().map(|(it, share)| format!("{:.1}% in {}", 100.0 * share, it.origin));
                write!(f, "for {service} the greatest overlap wins: {}", parts.collect::<Vec<_>>().join("; "))
            }
            Self::Uncovered(fraction) => {
                write!(f, "but {:.1}% is uncovered, and may be another centre's", 100.0 * fraction)
            }
            Self::Leader(entry) => write!(f, "no centre in the tables has more of it than {}", entry.origin),
            Self::Civic { service, row, entry } => {
                write!(f, "for {service} the most specific match is {} ({row})", entry.origin)
            }
            Self::AddressCode { service, area, entry } => {
                write!(f, "for {service} the longest prefix is {area}, at {}", entry.origin)
            }
            Self::Successor { old, new } => write!(f, "{old} is discontinued, and its successor is {new}"),
            Self::Lost(event) => f.write_str(&escape::printable(event)),
            Self::Default { exists: true } => f.write_str("the default route takes the call"),
            Self::Default { exists: false } => {
                f.write_str("the default route would take the call, but none is set")
            }
        }
    }
}
