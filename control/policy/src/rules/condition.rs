//! The conditions of a rule, as they are written.

use bluelight_classifier::{Network, ServiceUrn};
use bluelight_mapping::location::Area;
use bluelight_sip::SipUri;
use serde_json::Value;

use super::context::Context;
use super::object::{Object, one_of, position};
use super::period::Period;
use crate::cause::Kind;
use crate::package::Aspect;

/// Stands for the centre that the call maps to, wherever a rule names a centre.
pub(super) const NORMAL_NEXT_HOP: &str = "Normal-NextHop";

/// Reads the members of one type of condition. Gives the test, and whether its operator inverts it.
type Read = fn(&mut Object<'_>, &mut Context) -> Result<(Test, bool), String>;

const TYPES: [(&str, Read); 15] = [
    ("TimePeriodCondition", |it, context| Ok((Test::Period(Period::read(it, context)?), false))),
    ("SipHeaderCondition", header),
    ("CallSourceCondition", |it, _| comparison(Subject::Source, it)),
    ("RequestUriCondition", |it, _| comparison(Subject::RequestUri, it)),
    ("IncomingQueueCondition", |it, _| comparison(Subject::IncomingQueue, it)),
    ("NormalNextHopCondition", |it, _| comparison(Subject::NormalNextHop, it)),
    ("CallingNumberVerificationStatusCondition", |it, _| comparison(Subject::Verification, it)),
    ("LocationCondition", |it, _| Ok((Test::Within(area(it)?), false))),
    ("LostServiceUrnCondition", |it, context| {
        Ok((Test::Maps(context.service(it.need("urn", Object::text)?)?), false))
    }),
    ("SdpOfferCondition", |it, _| Ok((Test::Offers(offers(it)?), false))),
    ("MimeBodyCondition", |it, _| Ok((Test::HasPart(it.need("mimeList", Object::words)?), false))),
    ("QueueStateCondition", |it, context| state(Aspect::Queue, "queue", it, context)),
    ("ServiceStateCondition", |it, context| state(Aspect::Service, "service", it, context)),
    ("ElementStateCondition", |it, context| state(Aspect::Element, "element", it, context)),
    ("SecurityPostureCondition", |it, context| state(Aspect::SecurityPosture, "service", it, context)),
];

/// The members of `SdpOfferCondition`: the one for a medium, the one for its languages, and SDP's names.
const MEDIA: [(&str, &str, &[&str]); 5] = [
    ("audio", "langAudio", &["audio"]),
    ("video", "langVideo", &["video"]),
    ("rtt", "langRtt", &["text"]),
    ("im", "langIm", &["message"]),
    ("text", "langText", &["text", "message"]),
];

#[derive(Debug)]
pub(crate) struct Condition {
    /// Its `conditionType`.
    pub name: &'static str,
    pub(super) test: Test,
    pub(super) negated: bool,
}

#[derive(Debug)]
pub(super) enum Test {
    Period(Period),
    Text { subject: Subject, substring: bool, content: String },
    HeaderMissing(String),
    HeaderErroneous(String),
    SourceIn(Network),
    Within(Area),
    Maps(ServiceUrn),
    Offers(Vec<Offer>),
    HasPart(Vec<String>),
    State { aspect: Aspect, whose: Whose, value: String },
}

/// The text that a condition compares.
#[derive(Debug)]
pub(super) enum Subject {
    Header(String),
    Source,
    RequestUri,
    IncomingQueue,
    NormalNextHop,
    Verification,
}

/// A medium that must, or must not, be offered; in one of the languages, if any are given.
#[derive(Debug)]
pub(super) struct Offer {
    pub media: &'static [&'static str],
    pub wanted: bool,
    pub languages: Vec<String>,
}

/// The centre whose state a condition is about.
#[derive(Debug)]
pub(super) enum Whose {
    NormalNextHop,
    Uri(SipUri),
    /// The one that covers the caller for this service.
    Service(ServiceUrn),
    /// Any at this host, or whose service gives itself this name.
    Named(String),
}

impl Condition {
    pub(super) fn read(value: &Value, context: &mut Context) -> Result<Self, String> {
        let mut object = Object::new(value, "a condition")?;
        let written = object.need("conditionType", Object::text)?;
        let (name, read_test) = TYPES[position("condition", written, &TYPES.map(|(name, _)| name))?];
        let read = || {
            let (test, inverted) = read_test(&mut object, context)?;
            let negated = inverted != object.flag("negation")?.unwrap_or(false);
            object.finish().map(|()| Self { name, test, negated })
        };
        read().map_err(|message| format!("{name}: {message}"))
    }

    /// Whether it asks where the caller is.
    pub fn is_about_place(&self) -> bool {
        matches!(self.test, Test::Within(_) | Test::Maps(_))
            || matches!(self.test, Test::Text { subject: Subject::NormalNextHop, .. })
    }

    /// The URI or name whose state it asks about.
    pub(super) fn watched(&self) -> Option<&str> {
        match &self.test {
            Test::State { whose: Whose::Uri(uri), .. } => Some(uri.as_str()),
            Test::State { whose: Whose::Named(name), .. } => Some(name),
            _ => None,
        }
    }

    /// The cause to give for a rule that has this condition and names none.
    pub fn cause(&self) -> Option<Kind> {
        match &self.test {
            Test::Period(_) => Some(Kind::TimeOfDay),
            // A test for a normal state is about the centre that the rule diverts to, so it is not the cause.
            Test::State { aspect, value, .. } if (value == aspect.normal()) == self.negated => {
                Some(aspect.cause())
            }
            _ => None,
        }
    }
}

fn comparison(subject: Subject, object: &mut Object<'_>) -> Result<(Test, bool), String> {
    let operator = one_of("operator", object.need("operator", Object::text)?, &["EQ", "SS", "NE"])?;
    let content = object.need("content", Object::text)?;
    let test = match (subject, content.parse()) {
        (Subject::Source, Ok(network)) if operator != "SS" => Test::SourceIn(network),
        (subject, _) => Test::Text { subject, substring: operator == "SS", content: content.to_owned() },
    };
    Ok((test, operator == "NE"))
}

fn header(object: &mut Object<'_>, context: &mut Context) -> Result<(Test, bool), String> {
    let field = object.need("field", Object::text)?.trim_end_matches(':').to_owned();
    if one_of("operator", object.need("operator", Object::text)?, &["EQ", "SS", "IS", "NE"])? != "IS" {
        return comparison(Subject::Header(field), object);
    }
    let name =
        context.registries.check("SIPHeaderIsOperatorConditions", object.need("content", Object::text)?)?;
    let is_missing = one_of("IS test", name, &["missing", "erroneous"])? == "missing";
    Ok((if is_missing { Test::HeaderMissing(field) } else { Test::HeaderErroneous(field) }, false))
}

fn area(object: &mut Object<'_>) -> Result<Area, String> {
    let mut location = Object::new(object.get("location").ok_or("location is missing")?, "location")?;
    let area = Area::parse(location.need("lo", Object::text)?).map_err(|fault| format!("lo: {fault}"))?;
    let profile = location.text("profile")?;
    let profile = profile.map(|name| one_of("profile", name, &["civic", "geodetic", "geodetic-2d"]));
    let area = match profile.transpose()? {
        Some("civic") => area.civic(),
        Some(_) => area.geodetic(),
        None => area,
    };
    location.text("label").and(location.text("lang"))?;
    location.finish()?;
    if area.is_empty() { Err("lo holds nothing of its profile".into()) } else { Ok(area) }
}

fn offers(object: &mut Object<'_>) -> Result<Vec<Offer>, String> {
    let mut offers = Vec::new();
    for (medium, in_languages, media) in MEDIA {
        offers.extend(object.flag(medium)?.map(|wanted| Offer { media, wanted, languages: Vec::new() }));
        let languages = object.words(in_languages)?.filter(|languages| !languages.is_empty());
        offers.extend(languages.map(|languages| Offer { media, wanted: true, languages }));
    }
    Ok(offers)
}

fn state(
    aspect: Aspect,
    member: &'static str,
    object: &mut Object<'_>,
    context: &mut Context,
) -> Result<(Test, bool), String> {
    let name = object.need(member, Object::text)?;
    let whose = match name.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase()).as_deref() {
        _ if name.eq_ignore_ascii_case(NORMAL_NEXT_HOP) => Whose::NormalNextHop,
        Some("urn") => Whose::Service(context.service(name)?),
        _ if aspect == Aspect::Queue || name.contains('@') => Whose::Uri(context.centre(name)?),
        Some("sip" | "sips" | "tel") => Whose::Uri(context.centre(name)?),
        _ => Whose::Named(name.to_owned()),
    };
    // The schema calls it `condition` here and `operator` everywhere else.
    let operator = match object.text("operator")? {
        Some(operator) => operator,
        None => object.need("condition", Object::text)?,
    };
    let inverted = one_of("operator", operator, &["EQ", "NE"])? == "NE";
    let value = context.registries.check(aspect.name(), object.need("value", Object::text)?)?.to_owned();
    Ok((Test::State { aspect, whose, value }, inverted))
}
