//! A centre transfers its caller to another by REFER (RFC 3515). The INVITE that follows is addressed to that
//! centre and not to a service, and is the same emergency.

use std::collections::HashSet;
use std::time::Instant;

use bluelight_sip::{Address, Flow, Message, Name, SipUri};

use super::calls::Call;
use crate::leg::Party;
use crate::new_call::Dialled;
use crate::recent::Recent;

#[derive(Debug, Default)]
pub(crate) struct Transfers {
    /// The keys of the centres that a call may be transferred to.
    pub centres: HashSet<String>,
    /// By the caller's address and From, and the centre's key.
    expected: Recent<Dialled>,
}

impl Transfers {
    /// Takes note of a REFER from `call`'s centre.
    pub fn expect(&mut self, refer: &Message, call: &Call, now: Instant) {
        let target = refer.spelt(&["Refer-To", "r"]).and_then(|to| self.centre(Address::parse(to).uri));
        let (Some(target), Some(leg)) = (target, call.dialog.leg(Party::Caller)) else { return };
        let (record, line) = (&call.record, &call.dialog.line);
        let dialled = Dialled { service: record.service, is_test: false, withholds: record.caller.withheld };
        for flow in leg.flows.iter().chain([&line.flow]) {
            self.expected.insert((flow.peer.ip(), line.address.as_str(), target.key()), dialled, now);
        }
    }

    /// If a REFER asked for this INVITE: the centre that it is for, and what its caller first asked for.
    pub fn find(&self, invite: &Message, flow: &Flow, now: Instant) -> Option<(SipUri, Dialled)> {
        let target = self.centre(invite.uri()).filter(|_| invite.is("INVITE"))?;
        let dialled =
            self.expected.get((flow.peer.ip(), invite.address(Name::From).uri, target.key()), now)?;
        Some((target, dialled))
    }

    fn centre(&self, uri: &str) -> Option<SipUri> {
        // The headers in a Refer-To, such as Replaces, are no part of the centre's name.
        let uri: SipUri = uri.split('?').next()?.parse().ok()?;
        self.centres.contains(uri.key()).then_some(uri)
    }
}
