//! What another LoST server answered.

use std::ops::Range;
use std::sync::Arc;

use bluelight_classifier::ServiceUrn;
use bluelight_formats::xml::{self, Document, Element};
use bluelight_formats::{escape, text};
use geo::{Area, BooleanOps, BoundingRect, MultiPolygon, Polygon, Translate};
use jiff::Timestamp;

use super::request::Question;
use super::response::Exception;
use super::{DECLARATION, NAMESPACE};
use crate::location::gml;
use crate::location::ring::{shifts, thin_outside};
use crate::{Centre, Location, Shape};

/// The errors that mean the same when we pass them on. Any other is that server's failure.
const PASSED_ON: [&str; 5] =
    ["notFound", "serviceNotImplemented", "locationInvalid", "loop", "serverTimeout"];

pub(super) enum Reply {
    Answer(Box<Answer>),
    Redirect(String),
}

/// A `findServiceResponse` or a `listServicesByLocationResponse`.
#[derive(Debug)]
pub(super) struct Answer {
    /// The root element, as it came.
    xml: String,
    location_used: Option<Range<usize>>,
    /// The rest is from the first mapping that a call can use, or else the first.
    pub centre: Arc<Centre>,
    pub service: Option<ServiceUrn>,
    /// `None` if it may not be cached.
    pub expires: Option<Timestamp>,
    /// Where the same answer holds; empty if the server didn't say, or added a warning.
    pub region: MultiPolygon,
    pub is_default: bool,
}

impl Reply {
    pub fn read(text: &str, question: &Question) -> Result<Self, Exception> {
        let failure = |message: String| Exception::new("serverError", message);
        let root = Document::parse(text).map_err(failure)?;
        match root.name.as_str() {
            _ if root.namespace != NAMESPACE => Err(failure("the answer is not LoST".into())),
            "redirect" => Ok(Self::Redirect(root.attribute("target").unwrap_or_default().to_owned())),
            "errors" => {
                let error = root.children.first().map_or("", |error| error.name.as_str());
                let name = PASSED_ON.into_iter().find(|name| *name == error).unwrap_or("serverError");
                Err(Exception::new(name, format!("it answered {}", text::excerpt(error))))
            }
            name if name.strip_suffix("Response") == Some(question.name()) => Answer::read(text, &root)
                .map(|answer| Self::Answer(Box::new(answer)))
                .ok_or_else(|| failure("the answer has no usable URI".into())),
            name => Err(failure(format!("it answered {}", text::excerpt(name)))),
        }
    }
}

impl Answer {
    fn read(text: &str, root: &Element) -> Option<Self> {
        let mappings = root.all("mapping").map(|mapping| (mapping, centre(mapping)));
        let (mapping, centre) = mappings.min_by_key(|(_, centre)| centre.uris.is_empty()).unzip();
        let centre = centre.unwrap_or_default();
        if root.is("findServiceResponse") && centre.uris.is_empty() && centre.other_uris.is_empty() {
            return None;
        }
        let expires = match mapping.and_then(|mapping| mapping.attribute("expires")) {
            Some("NO-EXPIRATION") => Some(Timestamp::MAX),
            time => time.and_then(|time| time.parse().ok()),
        };
        // Several serviceBoundary elements are alternatives, not parts (section 5.5).
        let boundaries = mapping.into_iter().flat_map(|mapping| mapping.all("serviceBoundary"));
        let mut regions = boundaries.filter_map(|boundary| {
            boundary.children.iter().map(gml::read_area).collect::<Option<Vec<Polygon>>>()
        });
        let region = regions.next().filter(|_| root.child("warnings").is_none()).unwrap_or_default();
        let within = |span: &Range<usize>| span.start - root.span.start..span.end - root.span.start;
        Some(Self {
            xml: text.get(root.span.clone())?.to_owned(),
            location_used: root.child("locationUsed").map(|used| within(&used.span)),
            centre: Arc::new(centre),
            service: mapping.and_then(|mapping| mapping.child("service")?.text().parse().ok()),
            expires,
            region: MultiPolygon(region),
            is_default: root.all("warnings").any(|it| it.child("defaultMappingReturned").is_some()),
        })
    }

    /// Whether its centre has more of the location's shape than `share`. With no boundary to measure, it is
    /// taken to have all that our tables leave uncovered.
    pub fn outweighs(&self, location: &Location, share: f64) -> bool {
        let Some(ground) = location.shape.as_ref().and_then(Shape::footprint) else { return true };
        let Some((rect, bounds)) = ground.bounding_rect().zip(self.region.bounding_rect()) else {
            return true;
        };
        let common = shifts(rect, bounds).map(|shift| {
            let near = self.region.iter().map(|polygon| thin_outside(polygon, rect.translate(shift, 0.0)));
            ground.translate(shift, 0.0).intersection(&near.collect::<MultiPolygon>()).unsigned_area()
        });
        common.sum::<f64>() > share * ground.unsigned_area()
    }

    /// The answer for our own client. Only the id of the location changes (section 6).
    pub fn relayed(&self, location_id: &str) -> String {
        let mut xml = self.xml.clone();
        if let Some(span) = self.location_used.clone().filter(|span| xml.get(span.clone()).is_some()) {
            let id = xml::escape(location_id);
            xml.replace_range(span, &format!(r#"<locationUsed xmlns="{NAMESPACE}" id="{id}"/>"#));
        }
        format!("{DECLARATION}{xml}\n")
    }

    /// Roughly the memory that it takes.
    pub fn weight(&self) -> usize {
        2 * self.xml.len()
    }
}

fn centre(mapping: &Element) -> Centre {
    let short =
        |name| mapping.child(name).map(|child| escape::sanitized(child.text()).chars().take(200).collect());
    let mut centre =
        Centre { name: short("displayName"), number: short("serviceNumber"), ..Centre::default() };
    for uri in mapping.all("uri").take(16).map(Element::text).filter(|uri| !uri.is_empty()) {
        match uri.parse() {
            Ok(uri) => centre.uris.push(uri),
            Err(_) => centre.other_uris.push(uri.to_owned()),
        }
    }
    // The order of an answer's URIs means nothing (section 5.8), and tel: needs a gateway.
    centre.uris.sort_by_key(|uri| uri.scheme() == "tel");
    centre
}
