//! The LoST server.

use bluelight_classifier::{Class, ServiceUrn};
use jiff::{SignedDuration, Timestamp};

use super::request::{Question, Request, Wants};
use super::resolver::{Inquiry, Referral, Resolver};
use super::response::{self, Exception, Mapping};
use crate::fingerprint::fingerprint;
use crate::settings::ServerName;
use crate::tables::{Found, Match};
use crate::{Centre, Identifiers, Query, Settings, Tables, service};

/// A request that has been answered.
#[derive(Debug)]
#[non_exhaustive]
pub struct Served {
    /// The answer.
    pub answer: String,
    /// The call that the request said it was for.
    pub identifiers: Option<Identifiers>,
    /// The requests that it caused to other servers.
    pub queries: Vec<Query>,
}

/// Answers one request from one set of tables.
pub(crate) struct Responder<'a> {
    pub settings: &'a Settings,
    pub tables: &'a Tables,
    pub resolver: &'a Resolver,
    pub now: Timestamp,
}

impl Responder<'_> {
    pub async fn serve(mut self, body: &[u8]) -> Served {
        let (mut inquiry, mut identifiers) = (Inquiry::start(self.resolver), None);
        let answer = match Request::read(body) {
            Ok(Request::About(question)) => {
                identifiers.clone_from(&question.identifiers);
                self.now = question.as_of.unwrap_or(self.now);
                self.about(*question, &mut inquiry).await
            }
            Ok(Request::ListServices { service, path }) => Ok(self.list_services(service, path)),
            Ok(Request::GetServiceBoundary { key }) => self.get_service_boundary(&key),
            Err(error) => Err(error),
        };
        let answer = answer.unwrap_or_else(|error| response::errors(&self.settings.lost, &error));
        Served { answer, identifiers, queries: inquiry.queries }
    }

    async fn about(&self, mut question: Question, inquiry: &mut Inquiry) -> Result<String, Exception> {
        let own = &self.settings.lost.name;
        if question.has_passed(own) {
            return Err(Exception::passed(own));
        }
        question.path.push(own.clone());
        match question.wants {
            Wants::Mapping { service, .. } => self.find_service(&question, service, inquiry).await,
            Wants::Services { below } => self.list_services_by_location(&question, below, inquiry).await,
        }
    }

    async fn find_service(
        &self,
        question: &Question,
        service: ServiceUrn,
        inquiry: &mut Inquiry,
    ) -> Result<String, Exception> {
        let chain = service::chain(service, &self.settings.fallbacks);
        let found = self.tables.find(&question.location, &chain, self.now, &mut Vec::new());
        let (mut may_cache, mut error) = (true, None);
        for referral in self.resolver.referrals(self.tables, found.as_ref()) {
            match self.refer(question, &referral, inquiry).await {
                Ok(document) => return Ok(document),
                Err(failure) if referral.own_share.is_some() => may_cache = failure.is_refusal(),
                Err(failure) => error = Some(failure),
            }
        }
        let (own, mut warnings) = (&self.settings.lost, Vec::new());
        let is_loop = error.as_ref().is_some_and(Exception::is_loop);
        let has_default = own.default_mapping && service.class() != Class::Normal && !is_loop;
        let mut complete = String::new();
        let mapping = if let Some(found) = found.filter(|found| found.entry.has_centre()) {
            let mut mapped = service;
            if found.service != chain[0] {
                mapped = found.service;
                let message = format!("{service} has no centre here; {mapped} stands in");
                warnings.push(Exception::new("serviceSubstitution", message));
            }
            if let (Match::Civic(extent), Some(asked)) = (&found.by, &question.location.civic) {
                complete = response::complete_location(asked, extent.row());
            }
            self.mapping(question, &found, mapped, may_cache && error.is_none() && question.as_of.is_none())
        } else if let Some(uri) = self.settings.default_route.as_ref().filter(|_| has_default) {
            let message = "no centre was found for the location; this is the default route";
            warnings.push(Exception::new("defaultMappingReturned", message));
            let (centre, updated) =
                (&Centre::at(uri.clone()), self.tables.loaded_at().try_into().unwrap_or(self.now));
            Mapping { centre, service, boundary: String::new(), expires: None, updated, id: "default" }
                .write(own)
        } else if let Some(error) = error {
            return Err(error);
        } else if self.tables.offered().any(|known| chain.contains(&known)) {
            return Err(Exception::new("notFound", "no centre covers the location"));
        } else {
            let message = format!("this server has no map for {service}");
            return Err(Exception::new("serviceNotImplemented", message));
        };
        warnings.extend(error);
        // The completed address belongs in the validation. Without one, it goes among the answer's extensions.
        let validation = self.validation(question, &chain, &complete);
        let ending = ending(question, if validation.is_empty() { &complete } else { "" });
        let content = mapping + &validation + &response::warnings(own, &warnings) + &ending;
        Ok(response::document("findServiceResponse", "", &content))
    }

    /// A redirect to another server, or its answer.
    async fn refer(
        &self,
        question: &Question,
        referral: &Referral<'_>,
        inquiry: &mut Inquiry,
    ) -> Result<String, Exception> {
        let Some(next) = referral.servers.iter().find(|server| !question.has_passed(&server.name)) else {
            return Err(Exception::passed(&referral.servers[0].name));
        };
        let mut asked = question.clone();
        if let (Some(_), Wants::Mapping { boundary_by_value, .. }) = (referral.own_share, &mut asked.wants) {
            // Only a neighbour's boundary shows who has more, and two neighbours would redirect to each other.
            *boundary_by_value = true;
        } else if !question.recursive {
            return Ok(response::redirect(&self.settings.lost, &next.name));
        }
        let Some(_permit) = self.resolver.recursion_permit() else {
            return Err(Exception::new("internalError", "too many recursive requests are waiting"));
        };
        let answer = self.resolver.ask(&referral.servers, &asked, inquiry).await?;
        match referral.objection(&answer, &question.location) {
            Some(objection) => Err(Exception::new("notFound", objection)),
            None => Ok(answer.relayed(&question.location_id)),
        }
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
        let expires = [lifetime, entry.next_change(self.now), change].into_iter().flatten().min();
        let expires = expires.filter(|_| may_cache && own.expires_s > 0);
        // Only the file's name counts, so that replicas agree wherever they keep the file.
        let name = entry.origin.file.file_name().unwrap_or_default().display();
        let made_up = fingerprint(format!("{name} {}", entry.origin.place));
        let (id, boundary) = (entry.id.as_deref().unwrap_or(&made_up), boundary.unwrap_or_default());
        Mapping { centre: &entry.centre, service, boundary, expires, updated: entry.updated, id }.write(own)
    }

    fn validation(&self, question: &Question, chain: &[ServiceUrn], extension: &str) -> String {
        let (Wants::Mapping { validation: true, .. }, Some(address)) =
            (question.wants, &question.location.civic)
        else {
            return String::new();
        };
        let [mut valid, mut invalid] = self.tables.validate(address, chain, self.now);
        let found = || self.tables.find(&question.location, chain, self.now, &mut Vec::new());
        match address.code() {
            Some(Ok(_)) if found().is_some_and(|it| matches!(it.by, Match::AddressCode)) => {
                valid.push("ADDCODE")
            }
            Some(Err(_)) => invalid.push("ADDCODE"),
            _ => {}
        }
        response::validation(address, &valid, &invalid, extension)
    }

    async fn list_services_by_location(
        &self,
        question: &Question,
        below: Option<ServiceUrn>,
        inquiry: &mut Inquiry,
    ) -> Result<String, Exception> {
        let find = |service| self.tables.find(&question.location, &[service], self.now, &mut Vec::new());
        let (held, delegated): (Vec<_>, Vec<_>) =
            self.tables.offered().filter_map(find).partition(|found| found.entry.server.is_none());
        let referrals = self.resolver.referrals(self.tables, delegated.first());
        if let Some(referral) = referrals.iter().find(|it| held.is_empty() && it.own_share.is_none()) {
            return self.refer(question, referral, inquiry).await;
        }
        let services = service_list(held.iter().chain(&delegated).map(|found| found.service), below);
        Ok(response::document("listServicesByLocationResponse", "", &(services + &ending(question, ""))))
    }

    fn list_services(&self, below: Option<ServiceUrn>, mut path: Vec<ServerName>) -> String {
        path.push(self.settings.lost.name.clone());
        let content = service_list(self.tables.offered(), below) + &response::path(&path);
        response::document("listServicesResponse", "", &content)
    }

    fn get_service_boundary(&self, key: &str) -> Result<String, Exception> {
        let Some(region) = self.tables.region(key, self.now).filter(|region| !region.0.is_empty()) else {
            let message = "no boundary has this key; it may have changed, so ask findService again";
            return Err(Exception::new("notFound", message));
        };
        let path = response::path(std::slice::from_ref(&self.settings.lost.name));
        let content = response::geodetic_boundary(&region) + &path;
        Ok(response::document("getServiceBoundaryResponse", "", &content))
    }
}

fn ending(question: &Question, extension: &str) -> String {
    response::path(&question.path)
        + &response::as_of(question.as_of)
        + extension
        + &response::location_used(&question.location_id)
}

/// The services directly below one, or the top-level ones (section 11).
fn service_list(known: impl Iterator<Item = ServiceUrn>, below: Option<ServiceUrn>) -> String {
    let listed = service::directly_below(known, below);
    let names: Vec<&str> = listed.iter().map(ServiceUrn::as_str).collect();
    format!("<serviceList>{}</serviceList>", names.join(" "))
}
