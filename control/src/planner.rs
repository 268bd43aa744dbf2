//! Answers the relay's enquiries: locate, then map.

use std::sync::Arc;

use bluelight_mapping::{Decision, Evidence, Located, LocationSource, Mapper, Role};

use crate::profile::{Claim, Profile};
use crate::records::{Whereabouts, clipped};
use crate::relay::{Enquiry, Plan, Target};
use crate::sip::Name;

pub(crate) struct Planner {
    pub mapper: Arc<Mapper>,
    pub profile: Arc<dyn Profile>,
}

impl Planner {
    async fn locate(&self, Enquiry { request, source, .. }: &Enquiry) -> Located {
        let geolocation: Vec<_> = request.all(Name::Geolocation).collect();
        let (content_type, body) = (request.get(Name::ContentType), request.body());
        self.mapper
            .locate(&Evidence { geolocation: &geolocation, content_type, body, source: source.ip() })
            .await
    }

    /// The location that a request within a call carries, if it can be read.
    pub async fn relocate(&self, enquiry: &Enquiry) -> Option<Whereabouts> {
        let located = self.locate(enquiry).await;
        matches!(located.source, LocationSource::Value | LocationSource::Reference).then(|| (&located).into())
    }

    pub async fn plan(&self, enquiry: &Enquiry) -> Plan {
        let mut located = self.locate(enquiry).await;
        let claim = self.profile.correct(&enquiry.record.caller, &mut located);
        let decision = self.mapper.map(located.location.as_ref(), enquiry.service()).await;
        let mut location = Whereabouts::from(&located);
        if let Some(claim) = claim {
            location.mismatch = self.mismatch(claim, &decision).await;
        }
        let service_number = decision.routes.first().and_then(|route| route.centre.number.clone());
        let targets: Vec<_> = (decision.routes.iter())
            .map(|route| Target {
                uri: route.uri.clone(),
                name: route.centre.name.clone(),
                why: format!("{} by {}", route.role.as_str(), decision.basis.as_str()),
                is_default: route.role == Role::Default,
                ring_limit: None,
                diversions: Vec::new(),
            })
            .collect();
        Plan { location: Some(location), service_number, itinerary: Box::new(targets.into_iter()) }
    }

    /// The claim in words, if it is of another place than the one that was routed by.
    async fn mismatch(&self, Claim { location, agrees }: Claim, decision: &Decision) -> Option<String> {
        let centre = |decision: &Decision| decision.routes.first().map(|route| route.uri.key().to_owned());
        let agrees = match agrees {
            Some(agrees) => agrees,
            None => centre(&self.mapper.map(Some(&location), decision.service).await) == centre(decision),
        };
        (!agrees).then(|| clipped(&location.to_string()))
    }
}
