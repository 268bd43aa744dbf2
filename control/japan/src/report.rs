//! The location information that an office gets: Figures 1 to 3 of the draft.

use std::fmt::Write;

use bluelight_formats::xml::escape;
use bluelight_records::{Record, Subscriber, Terminal, Whereabouts};

/// The media type of a [`report`].
pub const MEDIA_TYPE: &str = "application/xml; charset=UTF-8";

#[derive(Default)]
struct Xml {
    text: String,
    depth: usize,
}

impl Xml {
    fn leaf(&mut self, tag: &str, value: &str) {
        let _ = writeln!(self.text, "{:1$}<{tag}>{2}</{tag}>", "", 2 * self.depth, escape(value));
    }

    fn area(&mut self, tag: &str, content: impl FnOnce(&mut Self)) {
        let _ = writeln!(self.text, "{:1$}<{tag}>", "", 2 * self.depth);
        self.depth += 1;
        content(self);
        self.depth -= 1;
        let _ = writeln!(self.text, "{:1$}</{tag}>", "", 2 * self.depth);
    }

    fn address(&mut self, prefix: &str, values: &[String; 5]) {
        for (suffix, value) in ["post", "code", "name", "num", "others"].iter().zip(values) {
            self.leaf(&format!("{prefix}_{suffix}"), value);
        }
    }
}

/// The report on a call: for a mobile terminal, of the latest location that it sent.
pub fn report(record: &Record) -> String {
    let (nowhere, nobody) = (Whereabouts::default(), Subscriber::default());
    let subscriber = record.caller.subscriber.as_ref();
    // A default location is where a call is routed from, not where anybody is.
    let first = record.location.as_ref().filter(|place| place.source != "default").unwrap_or(&nowhere);
    let guessed = if first.latitude.is_some() { Terminal::Mobile } else { Terminal::Portable };
    let (terminal, subscriber) =
        subscriber.map_or((guessed, &nobody), |subscriber| (subscriber.terminal, subscriber));
    let later = record.later_location.as_ref().filter(|_| terminal == Terminal::Mobile);
    let place = later.unwrap_or(first);
    let is_registered = terminal == Terminal::Fixed || place.source == "subscriber";
    let address = if is_registered { registered(subscriber) } else { claimed(place) };

    let source = record.location.as_ref().map_or("none", |first| &later.unwrap_or(first).source);
    let mut xml = Xml { depth: 1, ..Xml::default() };
    xml.leaf("repo_tele", record.caller.number.as_deref().unwrap_or_default());
    match terminal {
        Terminal::Fixed => xml.area("add_area", |xml| xml.address("add", &address)),
        Terminal::Portable => xml.area("loc_area", |xml| xml.address("loc", &address)),
        Terminal::Mobile => {
            xml.leaf("term_type", "mobile");
            xml.leaf("loc_type", if later.is_some() { "present" } else { "dispatch" });
            xml.area("loc_area", |xml| {
                xml.address("loc", &address);
                xml.area("CircularArea", |xml| {
                    for (tag, value) in
                        [("X", place.latitude), ("Y", place.longitude), ("Radius", place.radius)]
                    {
                        xml.leaf(tag, &value.map(|value| value.to_string()).unwrap_or_default());
                    }
                    if let Some(metres) = place.altitude {
                        xml.leaf("Alt", &metres.to_string());
                    }
                });
            });
        }
    }
    xml.area("name_area", |xml| {
        xml.leaf("name_kana", &subscriber.name_kana);
        xml.leaf("name_kanji", &subscriber.name);
    });
    let (id, verified, mismatch) = (record.id, record.caller.verified, first.mismatch.is_some());
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <emergency_location call=\"{id}\" source=\"{}\" verified=\"{verified}\" mismatch=\"{mismatch}\">\n\
         {}</emergency_location>\n",
        escape(source),
        xml.text
    )
}

fn registered(subscriber: &Subscriber) -> [String; 5] {
    let Subscriber { postal_code, address_code, address, house_number, building, .. } = subscriber.clone();
    [postal_code, address_code, address, house_number, building]
}

/// From the elements of RFC 5139.
fn claimed(place: &Whereabouts) -> [String; 5] {
    let joined = |names: &[&str], separator: &str| {
        names.iter().filter_map(|name| place.civic.get(*name).cloned()).collect::<Vec<_>>().join(separator)
    };
    [
        joined(&["PC"], ""),
        place.address_code.clone().unwrap_or_default(),
        joined(&["A1", "A2", "A3", "A4", "A5", "A6", "RD"], ""),
        joined(&["HNO", "HNS"], ""),
        joined(&["BLD", "LMK", "FLR", "UNIT", "ROOM", "LOC"], " "),
    ]
}
