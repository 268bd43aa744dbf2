//! A dial plan as a table that the XDP program can follow through a URI, one byte a step.
//!
//! It errs only one way: what it calls an emergency, [`DialPlan::read`] does too, and what it calls nothing is
//! nothing there either.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;

use super::DialPlan;
use crate::Class;

/// For each byte, the next state. Bytes past 127 count as 127.
pub type Transitions = [u16; 128];

/// The first states end the reading. They are `enum dialled` in `ebpf/bpf/maps.h`.
const NOTHING: u16 = 0;
/// The worker must judge, but most such calls are ordinary.
const UNSURE: u16 = 1;
const LIKELY: u16 = 2;
const EMERGENCY: u16 = 3;
const ANSWERS: u16 = 4;
/// Set on a step after which `EMERGENCY` means only `LIKELY`.
const DOUBT: u16 = 0x8000;

/// What numbers, routing numbers and the user `sos` are made of.
const KEYS: &[u8] = b"0123456789+*#abcdefos";

const EMERGENCY_URNS: [&str; 7] = [
    "service:sos",
    "service:112",
    "service:911",
    "emergency:service:sos",
    "emergency:service:responder",
    "nena:service:sos",
    "nena:service:responder",
];

/// How far some keys have come in the plan.
#[derive(Clone, Eq, Hash, PartialEq)]
struct Progress {
    /// The keys, while some spelling begins with them.
    keys: Option<String>,
    /// The routing numbers that they may still be.
    patterns: Vec<usize>,
    length: usize,
}

struct Builder<'a> {
    plan: &'a DialPlan,
    /// Each spelling, and the answer for it.
    spellings: BTreeMap<&'a str, u16>,
    states: Vec<Transitions>,
    /// The number of the first of `states`, and the number that no state may reach.
    numbers: (u16, u16),
    by_progress: HashMap<Progress, u16>,
    unfinished: Vec<(u16, Progress)>,
}

impl DialPlan {
    /// The states from number `first` on, of which the first is the start; no more than `most`, or about two
    /// hundred if that is less. A plan too large for them leaves its longest numbers to the worker.
    pub fn automaton(&self, first: u16, most: u16) -> Vec<Transitions> {
        let answer = |spelling: &super::Spelling| match spelling.here {
            Some(service) if service.class() == Class::Emergency => EMERGENCY,
            // A test call, or a number that only a roamer means as an emergency.
            _ => UNSURE,
        };
        let spellings = self.spellings.values().map(|spelling| (spelling.keys.as_str(), answer(spelling)));
        let first = first.max(ANSWERS);
        let builder = Builder {
            plan: self,
            spellings: spellings.chain([("sos", LIKELY)]).collect(),
            states: Vec::new(),
            numbers: (first, first.saturating_add(most).min(DOUBT)),
            by_progress: HashMap::new(),
            unfinished: Vec::new(),
        };
        builder.build()
    }
}

impl Builder<'_> {
    fn build(mut self) -> Vec<Transitions> {
        let (start, after_scheme, urn) = (self.add(UNSURE), self.add(NOTHING), self.add(LIKELY));
        for scheme in ["sip:", "sips:", "tel:"] {
            self.spell(start, scheme, UNSURE, after_scheme);
        }
        self.spell(start, "urn:", UNSURE, urn);
        self.spell(urn, "service:test", LIKELY, UNSURE);
        for (name, end) in EMERGENCY_URNS.iter().flat_map(|name| " .;@:".chars().map(move |end| (name, end)))
        {
            self.spell(urn, &format!("{name}{end}"), LIKELY, EMERGENCY);
        }
        let version = self.add(LIKELY);
        self.spell(version, "sip/2.0\r\n", LIKELY, EMERGENCY);
        let wrapped_urn = self.add(NOTHING);
        self.spell(wrapped_urn, "rn:", NOTHING, urn);

        let patterns = (0..self.plan.routing_numbers.len()).collect();
        let root = self.state_of(Progress { keys: Some(String::new()), patterns, length: 0 });
        // Breadth first, so that it is the long numbers that find no room.
        let mut next = 0;
        while let Some((state, progress)) = self.unfinished.get(next).cloned() {
            *self.row(state) = self.transitions(state, &progress, version);
            next += 1;
        }
        *self.row(after_scheme) = if root < ANSWERS { [root; _] } else { *self.row(root) };
        self.set(after_scheme, b'u', wrapped_urn);
        self.states
    }

    fn transitions(&mut self, state: u16, progress: &Progress, version: u16) -> Transitions {
        let spelt = progress.keys.as_deref().and_then(|keys| self.spellings.get(keys).copied());
        let is_routing_number = progress
            .patterns
            .iter()
            .any(|&index| self.plan.routing_numbers[index].0.length() == progress.length);
        let if_ended = if is_routing_number { LIKELY } else { spelt.unwrap_or(NOTHING).min(LIKELY) };

        let mut row = [if_ended; 128];
        for &key in KEYS {
            let next = self.after(progress, key).map(|next| self.state_of(next));
            // Any other byte, `#` for one, may be the end of the number.
            let next = next.unwrap_or(if key.is_ascii_digit() { NOTHING } else { if_ended });
            for byte in [key, key.to_ascii_uppercase()] {
                row[usize::from(byte)] = next;
            }
        }
        row[usize::from(b'-')] = state;
        for separator in *b".() " {
            row[usize::from(separator)] = state | DOUBT;
        }
        let is_sos = progress.keys.as_deref() == Some("sos");
        if spelt == Some(EMERGENCY) {
            (row[usize::from(b';')], row[usize::from(b' ')]) = (EMERGENCY, version);
        } else if if_ended != NOTHING {
            row[usize::from(b' ')] = if_ended;
        }
        if spelt == Some(EMERGENCY) || is_sos {
            row[usize::from(b'@')] = EMERGENCY;
        }
        row
    }

    /// `None` if the key leaves the plan.
    fn after(&self, progress: &Progress, key: u8) -> Option<Progress> {
        let begins_a_spelling = |keys: &String| {
            let mut later =
                self.spellings.range::<str, _>((Bound::Included(keys.as_str()), Bound::Unbounded));
            later.next().is_some_and(|(spelling, _)| spelling.starts_with(keys.as_str()))
        };
        let keys =
            progress.keys.as_ref().map(|keys| format!("{keys}{}", char::from(key))).filter(begins_a_spelling);
        let allows = |index: &usize| self.plan.routing_numbers[*index].0.allows(progress.length, key);
        let patterns: Vec<usize> = progress.patterns.iter().copied().filter(allows).collect();
        (keys.is_some() || !patterns.is_empty()).then_some(Progress {
            keys,
            patterns,
            length: progress.length + 1,
        })
    }

    fn state_of(&mut self, progress: Progress) -> u16 {
        let is_past_its_end = |index: &usize| self.plan.routing_numbers[*index].0.length() < progress.length;
        if let Some(&state) = self.by_progress.get(&progress) {
            state
        } else if progress.patterns.iter().any(is_past_its_end) {
            LIKELY
        } else if usize::from(self.numbers.0) + self.states.len() >= usize::from(self.numbers.1) {
            UNSURE
        } else {
            let state = self.add(UNSURE);
            self.by_progress.insert(progress.clone(), state);
            self.unfinished.push((state, progress));
            state
        }
    }

    /// Makes `text` lead from `from` to `to`. Where it needs new states, any other byte gives `otherwise`.
    fn spell(&mut self, mut from: u16, text: &str, otherwise: u16, to: u16) {
        let Some((&last, bytes)) = text.as_bytes().split_last() else { return };
        for &byte in bytes {
            if self.row(from)[usize::from(byte)] < ANSWERS {
                let new = self.add(otherwise);
                self.set(from, byte, new);
            }
            from = self.row(from)[usize::from(byte)];
        }
        self.set(from, last, to);
    }

    fn add(&mut self, always: u16) -> u16 {
        self.states.push([always; _]);
        self.numbers.0 + self.states.len() as u16 - 1
    }

    fn set(&mut self, from: u16, byte: u8, to: u16) {
        for byte in [byte, byte.to_ascii_uppercase()] {
            self.row(from)[usize::from(byte)] = to;
        }
    }

    fn row(&mut self, state: u16) -> &mut Transitions {
        &mut self.states[usize::from(state - self.numbers.0)]
    }
}
