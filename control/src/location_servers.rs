//! Which `sip:` references to a location are followed. The relay does the asking.

use std::net::{IpAddr, Ipv4Addr};

use bluelight_classifier::Rules;
use bluelight_formats::xml;
use bluelight_mapping::http::{Error, Limits};
use bluelight_mapping::{Fetching, Presence};
use bluelight_relay::NoLocation;
use bluelight_sip::{Destination, Message, Name, SipUri, Transport, mime};
use tokio::sync::oneshot;

use crate::relay_handle::RelayHandle;

pub(crate) struct LocationServers {
    /// `None` leaves it to trusted addresses.
    pub listed: Option<Vec<SipUri>>,
    pub relay: RelayHandle,
}

/// The location servers, as the call from one source may use them.
pub(crate) struct ForCall<'a> {
    pub servers: &'a LocationServers,
    pub rules: &'a Rules,
    pub source: IpAddr,
}

impl Presence for ForCall<'_> {
    fn allows(&self, reference: &SipUri) -> bool {
        // The destination is where the request really goes, whatever `maddr` does to the host.
        let Some(to) = Destination::of(reference.as_str()) else { return false };
        if let Some(listed) = &self.servers.listed {
            return listed
                .iter()
                .filter_map(|uri| Destination::of(uri.as_str()))
                .any(|server| leads_to(&to, &server));
        }
        // With `trusted = "any"`, anyone could have the relay send to anywhere.
        let trusts = |address| self.rules.trusts(address) && !self.rules.trusts(Ipv4Addr::UNSPECIFIED.into());
        trusts(self.source) && to.literal().is_some_and(|server| trusts(server.address.ip()))
    }

    fn fetch(&self, reference: &SipUri, limits: Limits) -> Fetching {
        let ((sender, receiver), reference) = (oneshot::channel(), reference.clone());
        let patience = limits.deadline;
        self.servers
            .relay
            .run(move |relay| relay.dereference(&reference, patience, |it| drop(sender.send(it))));
        Box::pin(async move {
            let error = match receiver.await.unwrap_or(Err(NoLocation::Unreachable)) {
                Ok(notify) if notify.content().len() > limits.max_bytes => Error::TooLarge(limits.max_bytes),
                Ok(notify) => return Ok(document_in(&notify)),
                Err(NoLocation::Silent) => Error::Deadline(patience),
                Err(NoLocation::Refused(status)) => Error::Failed(format!("SIP status {status}")),
                Err(NoLocation::Unreachable) => Error::Failed("it can't be reached".into()),
                Err(NoLocation::Ended) => Error::Failed("it ended the subscription".into()),
            };
            Err(error)
        })
    }
}

/// Whether `to` is the same host and port as `server`, and no less secure.
fn leads_to(to: &Destination, server: &Destination) -> bool {
    let port = |it: &Destination| it.port.unwrap_or(to.transport.unwrap_or(Transport::Udp).default_port());
    let is_secure = |it: &Destination| it.transport == Some(Transport::Tls);
    to.host == server.host && port(to) == port(server) && (is_secure(to) || !is_secure(server))
}

fn document_in(notify: &Message) -> String {
    let parts = mime::parts(notify.get(Name::ContentType), notify.content());
    let part = parts.iter().find(|part| part.media_type.contains("pidf")).or(parts.first());
    part.map(|part| xml::decode(&part.body, part.charset.as_deref()).into_owned()).unwrap_or_default()
}
