//! Gives the records of a capture or a text file to the engine.

use std::sync::Arc;

use bluelight_capture::{Reader, Record};
use bluelight_classifier::{Capacity, Engine, Frame, Memory, Observer, Origin, Rules, Side};

pub fn engine_for(reader: &Reader, rules: &Arc<Rules>) -> Engine {
    let capacity = if reader.is_text() { Capacity::SMALL } else { Capacity::CAPTURE };
    Engine::new(Arc::clone(rules), Arc::new(Memory::new(&capacity)))
}

#[inline]
pub fn feed(engine: &mut Engine, record: &Record, origin: Option<Origin>, observer: &mut impl Observer) {
    let Record { number: id, time, bytes, .. } = *record;
    match (record.link, origin) {
        (Some(link), _) => engine.read(Frame { id, side: Side::Unknown, link, bytes }, time, observer),
        (None, Some(origin)) => engine.read_copy(id, &origin, bytes, time, observer),
        (None, None) => engine.read_message(id, bytes, time, observer),
    }
}
