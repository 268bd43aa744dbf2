//! Test calls (RFC 6881 section 15). The relay answers them itself, so that none reaches a call taker.

use std::time::Duration;

use super::Relay;
use super::leg::Side;
use crate::records::RecordId;
use crate::sip::{Draft, Name, Sdp, Status};

/// How long the relay waits for the caller to hang up before it does.
const TEST_LIMIT: Duration = Duration::from_secs(10);

impl Relay {
    /// Answers with the name of the centre that a real call would reach.
    pub(super) fn answer_test(&mut self, id: RecordId) {
        let expires = self.after(TEST_LIMIT);
        let Some(call) = self.calls.get_mut(id) else { return };
        let (Some(server), Some(route)) =
            (call.setup.as_ref().map(|setup| setup.server), call.record.routes.last())
        else {
            return;
        };
        let Some((request, back)) = self.servers.request(server) else { return };
        let (centre, name) = (route.centre.clone(), route.name.as_ref().map(|name| format!("{name} ")));
        let report = format!(
            "This is a test. No call taker was reached.\r\nService: {}\r\nCentre: {}<{centre}>\r\nLocation: {}\r\n",
            call.record.service,
            name.unwrap_or_default(),
            call.record.location.as_ref().map_or("none", |location| &location.source),
        );
        call.dialog.expires = expires;
        call.dialog.leg_mut(Side::Caller).into_iter().for_each(|leg| leg.answer_as(&request, &server.tag()));
        let mut response = match request.is("INVITE") {
            true => self.own_answer(id, &request, &back, &server.tag()),
            false => Draft::response(&request, Status::OK, &server.tag()),
        };
        response.add(Name::OwnCentre, format_args!("<{centre}>"));
        const TEXT: &str = "text/plain;charset=UTF-8";
        match Sdp::of(&request).filter(|_| request.is("INVITE")) {
            // An offer needs an answer (RFC 3261 section 13.2.1), though no media will flow.
            Some(offer) => {
                let answer = String::from_utf8_lossy(&offer.declined().into_bytes()).into_owned();
                let part =
                    |media_type, body| format!("--{id}\r\nContent-Type: {media_type}\r\n\r\n{body}\r\n");
                let body = format!("{}{}--{id}--\r\n", part(Sdp::TYPE, answer), part(TEXT, report));
                response.set_body(&format!("multipart/mixed;boundary={id}"), body.into_bytes())
            }
            None => response.set_body(TEXT, report.into_bytes()),
        };
        self.servers.respond(server, Status::OK, response.finish(), &mut self.outbox);
        self.establish(id, Status::OK, None);
    }
}
