//! Test calls (RFC 6881 section 15). Unless told to forward them, the relay answers them itself.

use std::time::Duration;

use bluelight_records::RecordId;
use bluelight_sip::mime::{self, Part};
use bluelight_sip::{Draft, Name, Sdp, Status};

use super::Proxy;
use crate::leg::Party;

/// How long the relay waits for the caller to hang up before it does.
const TEST_LIMIT: Duration = Duration::from_secs(10);

impl Proxy {
    /// Answers with the name of the centre that a real call would reach.
    pub fn answer_test(&mut self, id: RecordId) {
        let expires = self.stack.after(TEST_LIMIT);
        // It may have rung at a centre that then failed it.
        self.calls.set_leg(id, Party::Centre, None);
        let Some(call) = self.calls.get_mut(id) else { return };
        let (Some(server), Some(route)) =
            (call.setup.as_ref().map(|setup| setup.server), call.record.routes.last())
        else {
            return;
        };
        let Some((request, back)) = self.stack.servers.request(server) else { return };
        let (centre, name) = (route.centre.clone(), route.name.as_ref().map(|name| format!("{name} ")));
        let report = format!(
            "This is a test. No call taker was reached.\r\nService: {}\r\nCentre: {}<{centre}>\r\nLocation: {}\r\n",
            call.record.service,
            name.unwrap_or_default(),
            call.record.location.as_ref().map_or("none", |location| &location.source),
        );
        call.dialog.expires = expires;
        if let Some(leg) = call.dialog.leg_mut(Party::Caller) {
            leg.answer_as(&request, &server.tag());
        }
        let mut response = match request.is("INVITE") {
            true => self.stack.own_answer(id, &request, &back, &server.tag()),
            false => Draft::response(&request, Status::OK, &server.tag()),
        };
        response.add(Name::OwnCentre, format_args!("<{centre}>"));
        const TEXT: &str = "text/plain;charset=UTF-8";
        match Sdp::of(&request).filter(|_| request.is("INVITE")) {
            // An offer needs an answer (RFC 3261 section 13.2.1), though no media will flow.
            Some(offer) => {
                let parts = [Part::new(Sdp::TYPE, offer.declined().into_bytes()), Part::new(TEXT, report)];
                response.set_body(
                    &format!("multipart/mixed;boundary={id}"),
                    mime::multipart(&id.to_string(), &parts),
                )
            }
            None => response.set_body(TEXT, report.into_bytes()),
        };
        self.stack.respond(server, Status::OK, response.finish());
        self.establish(id, Status::OK, None);
    }
}
