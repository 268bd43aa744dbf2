//! What the relay asks of the process that runs it.

use std::time::Duration;

use bluelight_classifier::Network;
use bluelight_policy::{Package, Report};
use bluelight_sip::{Flow, SipUri, Status, Transmit};
use bytes::Bytes;

use crate::journal::Snapshot;
use crate::route::RouteRequest;

/// What the relay asks for.
#[derive(Debug)]
pub enum Output {
    /// Use the network.
    Transmit(Transmit),
    /// Find a call's location and route, for `Relay::routed`.
    Route(Box<RouteRequest>),
    /// Find the new location in a request within a call, for `Relay::relocated`.
    Locate(Box<RouteRequest>),
    /// Store a record, and say so with `Relay::stored`.
    Save(Box<Snapshot>),
    /// Have the fast path send this diverted request on to where it was addressed, and leave it the call.
    HandBack(Flow, Bytes),
    /// Tell the fast path of a call-back window.
    Announce(Announcement),
    /// Something has been learnt of a centre.
    Found(SipUri, Finding),
    /// A request was refused, or declined to the fast path, without a transaction.
    Refused(Status),
    /// These bytes were not SIP.
    Malformed(Bytes, Flow),
}

/// A call-back window as the fast path is told of it.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Announcement {
    /// One spelling of the caller's number.
    pub caller: String,
    /// Where the centre's calls come from.
    pub centre: Network,
    /// How long it stays open.
    pub remaining: Duration,
}

/// What has been learnt of a centre.
#[derive(Debug)]
pub enum Finding {
    /// It answered a probe.
    Reachable,
    /// It didn't, or answered that it is unavailable.
    Unreachable(Status),
    /// It sent its state.
    Reported(Report),
    /// The subscription has ended, so what it reported no longer counts.
    Lapsed(Package),
}
