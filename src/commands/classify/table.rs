//! The table of calls, printed as they are found, and the summary.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::io::{self, Write};

use bluelight_classifier::sip::{Method, StartLine};
use bluelight_classifier::{CallerId, Class, Counters, Rank, Seen, limits};
use foldhash::fast::RandomState;

use super::rows::{has_addresses, method_name};
use bluelight_formats::escape::printable_bytes;

/// A call is told from a repeat of an earlier one among at least this many before it.
const REMEMBERED: usize = 50_000;
const LONGEST_CALL_ID: usize = 120;

pub struct Table {
    lists_ordinary: bool,
    names_files: bool,
    /// The file whose heading was printed last.
    heading: Option<String>,
    hasher: foldhash::quality::RandomState,
    /// The newer and the older generation of calls seen in this file.
    recent: [HashSet<u64, RandomState>; 2],
    calls: [u64; Class::ALL.len()],
    messages: [u64; Class::ALL.len()],
    frames: u64,
    untrusted_claims: u64,
    encrypted: u64,
}

impl Table {
    pub fn new(lists_ordinary: bool, names_files: bool) -> Self {
        Self {
            lists_ordinary,
            names_files,
            heading: None,
            hasher: Default::default(),
            recent: Default::default(),
            calls: Default::default(),
            messages: Default::default(),
            frames: 0,
            untrusted_claims: 0,
            encrypted: 0,
        }
    }

    #[inline]
    pub fn message(&mut self, out: &mut impl Write, file: &str, seen: &Seen) -> io::Result<()> {
        let StartLine::Request { method, name, uri } = seen.message.start() else { return Ok(()) };
        let class = seen.verdict.class;
        let is_call = class != Class::Normal
            || (matches!(method, Method::Invite | Method::Message) && seen.rank != Rank::Established);
        if !is_call || !self.is_new(seen) {
            return Ok(());
        }
        self.calls[class.index()] += 1;
        if class == Class::Normal && !self.lists_ordinary {
            return Ok(());
        }

        if self.heading.as_deref() != Some(file) {
            if self.names_files {
                writeln!(
                    out,
                    "{}{}",
                    if self.heading.is_some() { "\n" } else { "" },
                    printable_bytes(file.as_bytes())
                )?;
            }
            writeln!(
                out,
                "{:>8}  {:<9}  {:<8}  {:<26}  {:<22}  {:<21}  CALL-ID",
                "FRAME", "CLASS", "METHOD", "SERVICE", "EVIDENCE", "FROM"
            )?;
            self.heading = Some(file.to_owned());
        }
        let verdict = seen.verdict;
        let service = verdict.service.as_ref().map_or("-", |service| service.as_str());
        let mut evidence = verdict.reason.name().to_owned();
        evidence.extend(verdict.number.map(|number| format!(" {number}")));
        evidence.extend(
            verdict
                .caller_id
                .map(|id| if id == CallerId::Withheld { ", ID withheld" } else { ", ID presented" }),
        );
        evidence.extend(verdict.roaming_from.map(|home| format!(", from {home}")));
        let from = if has_addresses(seen) { seen.flow.source.to_string() } else { "-".to_owned() };
        let call_id = seen.message.call_id().unwrap_or(uri.as_bytes());
        let (call_id, cut) = call_id.split_at(call_id.len().min(LONGEST_CALL_ID));
        let (method, call_id, more) =
            (method_name(method, name), printable_bytes(call_id), if cut.is_empty() { "" } else { "..." });
        writeln!(
            out,
            "{:>8}  {class:<9}  {method:<8.16}  {service:<26}  {evidence:<22}  {from:<21}  {call_id}{more}",
            seen.frame
        )
    }

    fn is_new(&mut self, seen: &Seen) -> bool {
        let Some(call_id) = seen.message.call_id() else { return true };
        let call = self.hasher.hash_one((call_id, seen.verdict.class));
        if self.recent[0].len() == REMEMBERED {
            self.recent.swap(0, 1);
            self.recent[0].clear();
        }
        self.recent[0].insert(call) && !self.recent[1].contains(&call)
    }

    /// Ends a file.
    pub fn add(&mut self, counters: &Counters) {
        self.recent.iter_mut().for_each(HashSet::clear);
        self.messages.iter_mut().zip(counters.messages).for_each(|(total, more)| *total += more);
        self.frames += counters.frames;
        self.untrusted_claims += counters.untrusted_claims;
        self.encrypted += counters.tls_packets + counters.ipsec_packets;
    }

    pub fn summary(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(
            out,
            "{}{:<9}  {:>9}  {:>9}",
            if self.heading.is_some() { "\n" } else { "" },
            "CLASS",
            "CALLS",
            "MESSAGES"
        )?;
        for class in Class::ALL {
            let (calls, messages) = (self.calls[class.index()], self.messages[class.index()]);
            if messages > 0 || matches!(class, Class::Emergency | Class::Normal) {
                writeln!(out, "{class:<9}  {calls:>9}  {messages:>9}")?;
            }
        }
        let notes = [
            (self.frames, "frames read"),
            (self.encrypted, "encrypted packets (TLS, IPsec), unreadable"),
            (self.untrusted_claims, "untrusted claims of priority ignored (see --trusted)"),
        ];
        let mut notes = notes.into_iter().filter(|(count, _)| *count > 0).peekable();
        notes.peek().map_or(Ok(()), |_| writeln!(out))?;
        notes.try_for_each(|(count, what)| writeln!(out, "{what}: {count}"))
    }
}

/// What may have hidden a call.
pub fn caveats(counters: &Counters) -> Vec<String> {
    let tls = format!(
        "packets are encrypted with TLS ({} on SIP's ports) and unreadable",
        counters.sip_tls_packets
    );
    let oversized = format!(
        "messages passed the limit of {} KiB, and were judged on their start",
        limits::MESSAGE_BYTES / 1024
    );
    let too_deep = format!(
        "packets passed the limit of {} tunnels or {} extension headers",
        limits::TUNNEL_DEPTH,
        limits::EXTENSION_HEADERS
    );
    [
        (counters.tls_packets, tls.as_str()),
        (counters.ipsec_packets, "packets are encrypted with IPsec and unreadable"),
        (
            counters.partial_messages - counters.oversized_messages,
            "messages are incomplete, and were judged on what there is",
        ),
        (counters.stream_gaps, "gaps in TCP streams may hide messages"),
        (counters.incomplete_datagrams, "datagrams lack fragments"),
        (counters.oversized_messages, &oversized),
        (counters.too_deep, &too_deep),
        (counters.evicted_datagrams, "datagrams passed the limit on fragments"),
        (counters.evicted_streams, "TCP streams passed the limit on streams"),
        (
            counters.evicted_calls,
            "calls passed the limit on calls followed, so their later messages count as normal",
        ),
    ]
    .into_iter()
    .filter(|(count, _)| *count > 0)
    .map(|(count, what)| format!("{count} {what}"))
    .collect()
}
