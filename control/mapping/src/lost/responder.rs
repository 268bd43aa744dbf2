//! The LoST server.

use std::collections::BTreeSet;
use std::sync::Arc;

use bluelight_classifier::{Class, ServiceUrn};
use jiff::{SignedDuration, Timestamp};
use ring::digest::{SHA256, digest};

use super::answer::Answer;
use super::request::{Question, Request, Wants};
use super::resolver::{Inquiry, Resolver};
use super::response::{self, Exception, Mapping};
use crate::settings::{Server, ServerName};
use crate::tables::{Found, Match, token};
use crate::{Centre, Settings, Tables, service};

/// Answers one request from one set of tables.
pub(crate) struct Responder<'a> {
    pub settings: &'a Settings,
    pub tables: &'a Tables,
    pub resolver: &'a Resolver,
    pub now: Timestamp,
}

/// What comes of leaving a request to another server.
enum Referral {
    Redirect(String),
    Answer(Arc<Answer>),
}

impl Referral {
    fn document(self, question: &Question) -> String {
        match self {
            Self::Redirect(document) => document,
            Self::Answer(answer) => answer.relayed(&question.location_id),
        }
    }
}

impl Responder<'_> {
    pub async fn answer(&self, body: &[u8]) -> String {
        let answer = match Request::read(body) {
            Ok(Request::About(question)) => self.about(*question).await,
            Ok(Request::ListServices { service, path }) => Ok(self.list_services(service, path)),
            Ok(Request::GetServiceBoundary { key }) => self.get_service_boundary(&key),
            Err(error) => Err(error),
        };
        answer.unwrap_or_else(|error| response::errors(&self.settings.lost, &error))
    }

    async fn about(&self, mut question: Question) -> Result<String, Exception> {
        let own = &self.settings.lost.name;
        if question.path.iter().any(|via| via.is(own.as_str())) {
            return Err(Exception::new("loop", format!("the request has already passed {own}")));
        }
        question.path.push(own.clone());
        match question.wants {
            Wants::Mapping { service, .. } => self.find_service(&question, service).await,
            Wants::Services { below } => self.list_services_by_location(&question, below).await,
        }
    }

    async fn find_service(&self, question: &Question, service: ServiceUrn) -> Result<String, Exception> {
        let chain = service::chain(service, &self.settings.fallbacks);
        let found = self.tables.find(&question.location, &chain, self.now, &mut Vec::new());
        let mut inquiry = Inquiry::start(self.resolver);
        let mut may_cache = true;
        if let Some(share) = found.as_ref().and_then(|found| found.minor_share) {
            // Only the other's answer shows who has more, and two neighbours would redirect to each other.
            let servers = self.resolver.servers_for(self.tables, None);
            let mut measurable = question.clone();
            if let Wants::Mapping { boundary_by_value, .. } = &mut measurable.wants {
                *boundary_by_value = true;
            }
            match self.refer(&measurable, &servers, true, &mut inquiry).await {
                Some(Ok(Referral::Answer(answer)))
                    if !answer.is_default && answer.outweighs(&question.location, share) =>
                {
                    return Ok(answer.relayed(&question.location_id));
                }
                Some(Err(error)) => may_cache = error.is_refusal(),
                _ => {}
            }
        }
        let servers = self.resolver.servers_for(self.tables, found.as_ref().map(|found| &**found.entry));
        let found = found
            .filter(|found| !found.entry.centre.uris.is_empty() || !found.entry.centre.other_uris.is_empty());
        let error = match self.refer(question, &servers, question.recursive, &mut inquiry).await {
            Some(Ok(Referral::Answer(answer))) if answer.is_default && found.is_some() => {
                Some(Exception::new("notFound", "the server for this area has only its default route"))
            }
            Some(Ok(referral)) => return Ok(referral.document(question)),
            Some(Err(error)) => Some(error),
            None => None,
        };
        let mut warnings = Vec::new();
        let mapping = match (found, &self.settings.default_route) {
            (Some(found), _) => {
                if found.service != chain[0] {
                    warnings.push(Exception::new(
                        "serviceSubstitution",
                        format!("{service} has no centre here; {} stands in", found.service),
                    ));
                }
                let mapping = self.mapping(
                    question,
                    &found,
                    if found.service == chain[0] { service } else { found.service },
                    may_cache && error.is_none(),
                );
                warnings.extend(error);
                mapping
            }
            (None, Some(uri))
                if self.settings.lost.default_mapping
                    && service.class() != Class::Normal
                    && !error.as_ref().is_some_and(Exception::is_loop) =>
            {
                warnings.push(Exception::new(
                    "defaultMappingReturned",
                    "no centre was found for the location; this is the default route",
                ));
                warnings.extend(error);
                let (centre, updated) =
                    (&Centre::at(uri.clone()), self.tables.loaded_at().try_into().unwrap_or(self.now));
                Mapping { centre, service, boundary: String::new(), expires: None, updated, id: "default" }
                    .write(&self.settings.lost)
            }
            (None, _) if self.tables.offered().any(|known| chain.contains(&known)) || error.is_some() => {
                return Err(
                    error.unwrap_or_else(|| Exception::new("notFound", "no centre covers the location"))
                );
            }
            (None, _) => {
                return Err(Exception::new(
                    "serviceNotImplemented",
                    format!("this server has no map for {service}"),
                ));
            }
        };
        let content = [
            mapping,
            self.validation(question, &chain),
            response::warnings(&self.settings.lost, &warnings),
            ending(question),
        ];
        Ok(response::document("findServiceResponse", "", &content.concat()))
    }

    /// The redirect or the answer of another server, or `None` if there is none to refer to.
    async fn refer(
        &self,
        question: &Question,
        servers: &[&Server],
        recursive: bool,
        inquiry: &mut Inquiry,
    ) -> Option<Result<Referral, Exception>> {
        let is_new = |server: &&&Server| !question.path.iter().any(|via| via.is(server.name.as_str()));
        let Some(next) = servers.iter().find(is_new) else {
            return servers.first().map(|server| {
                Err(Exception::new("loop", format!("the request has already passed {}", server.name)))
            });
        };
        if !recursive {
            return Some(Ok(Referral::Redirect(response::redirect(&self.settings.lost, &next.name))));
        }
        let Some(_turn) = self.resolver.take_turn() else {
            return Some(Err(Exception::new("internalError", "too many recursive requests are waiting")));
        };
        Some(self.resolver.ask(servers, question, inquiry).await.map(Referral::Answer))
    }

    fn mapping(
        &self,
        question: &Question,
        found: &Found<'_>,
        service: ServiceUrn,
        may_cache: bool,
    ) -> String {
        let own = &self.settings.lost;
        let entry = found.entry;
        let (boundary, change) = match &found.by {
            Match::Boundary(extent) => {
                let by_reference = matches!(question.wants, Wants::Mapping { boundary_by_value: false, .. });
                let boundary = match extent.key() {
                    Some(key) if by_reference => {
                        Some(format!(r#"<serviceBoundaryReference source="{}" key="{key}"/>"#, own.name))
                    }
                    // Cutting other maps out of it is too dear for a client that didn't ask for the value.
                    None if by_reference && !extent.is_dated() => None,
                    _ => extent.region(self.now).map(|region| response::geodetic_boundary(&region)),
                };
                (boundary, extent.next_change(self.now))
            }
            Match::Civic(extent) => (extent.address().map(response::civic_boundary), None),
            Match::AddressCode => (None, None),
        };
        let lifetime = self.now.checked_add(SignedDuration::from_secs(own.expires_s.into())).ok();
        let expires = [lifetime, entry.expire, change]
            .into_iter()
            .flatten()
            .min()
            .filter(|_| may_cache && own.expires_s > 0);
        // Replicas agree on it wherever they keep the file.
        let name = entry.origin.file.file_name().unwrap_or_default().display();
        let id = entry
            .id
            .clone()
            .unwrap_or_else(|| token(digest(&SHA256, format!("{name} {}", entry.origin.place).as_bytes())));
        let boundary = boundary.unwrap_or_default();
        Mapping { centre: &entry.centre, service, boundary, expires, updated: entry.updated, id: &id }
            .write(own)
    }

    fn validation(&self, question: &Question, chain: &[ServiceUrn]) -> String {
        let (Wants::Mapping { validation: true, .. }, Some(address)) =
            (question.wants, &question.location.civic)
        else {
            return String::new();
        };
        let [mut valid, mut invalid] = self.tables.validate(address, chain, self.now);
        match crate::japan::code_in(address) {
            Some(Ok(_))
                if self
                    .tables
                    .find(&question.location, chain, self.now, &mut Vec::new())
                    .is_some_and(|found| matches!(found.by, Match::AddressCode)) =>
            {
                valid.push("ADDCODE")
            }
            Some(Err(_)) => invalid.push("ADDCODE"),
            _ => {}
        }
        response::validation(address, &valid, &invalid)
    }

    async fn list_services_by_location(
        &self,
        question: &Question,
        below: Option<ServiceUrn>,
    ) -> Result<String, Exception> {
        let find = |service| self.tables.find(&question.location, &[service], self.now, &mut Vec::new());
        let (held, delegated): (Vec<_>, Vec<_>) =
            self.tables.offered().filter_map(find).partition(|found| found.entry.server.is_none());
        if held.is_empty() {
            let servers =
                self.resolver.servers_for(self.tables, delegated.first().map(|found| &**found.entry));
            let mut inquiry = Inquiry::start(self.resolver);
            if let Some(referral) = self.refer(question, &servers, question.recursive, &mut inquiry).await {
                return referral.map(|referral| referral.document(question));
            }
        }
        let services = service_list(held.iter().chain(&delegated).map(|found| found.service), below);
        Ok(response::document("listServicesByLocationResponse", "", &(services + &ending(question))))
    }

    fn list_services(&self, below: Option<ServiceUrn>, mut path: Vec<ServerName>) -> String {
        path.push(self.settings.lost.name.clone());
        response::document(
            "listServicesResponse",
            "",
            &(service_list(self.tables.offered(), below) + &response::path(&path)),
        )
    }

    fn get_service_boundary(&self, key: &str) -> Result<String, Exception> {
        let region = self.tables.region(key, self.now).filter(|region| !region.0.is_empty());
        let region = region.ok_or_else(|| {
            Exception::new(
                "notFound",
                "no boundary has this key; it may have changed, so ask findService again",
            )
        })?;
        let path = response::path(std::slice::from_ref(&self.settings.lost.name));
        Ok(response::document(
            "getServiceBoundaryResponse",
            "",
            &(response::geodetic_boundary(&region) + &path),
        ))
    }
}

fn ending(question: &Question) -> String {
    response::path(&question.path) + &response::location_used(&question.location_id)
}

/// The services directly below one, or the top-level ones (section 11).
fn service_list(known: impl Iterator<Item = ServiceUrn>, below: Option<ServiceUrn>) -> String {
    let below = below.map(service::canonical);
    let lineage = known.flat_map(|service| std::iter::successors(Some(service), ServiceUrn::parent));
    let listed: BTreeSet<ServiceUrn> = lineage.filter(|service| service.parent() == below).collect();
    format!(
        "<serviceList>{}</serviceList>",
        listed.iter().map(ServiceUrn::as_str).collect::<Vec<_>>().join(" ")
    )
}
