//! The requests that reach a phone: the far end's BYE, and what servers send to keep a call or a registration alive.

use bluelight_classifier::first_media_address;
use bluelight_classifier::sip::Message;
use bluelight_sip::Status;
use bluelight_sip::flow::Flow;

use super::Callers;
use crate::calls::Outcome;
use crate::calls::responses::{ALLOW, is, response, to_tag};

impl Callers {
    /// Responds without a transaction: a request that comes again gets the same response again.
    pub(super) fn serve(&mut self, flow: &Flow, request: &Message<'_>) {
        let changes_the_session = is(request, "INVITE") || is(request, "UPDATE");
        let phone = self.id_of(request).and_then(|id| self.phones.get_mut(&id.serial));
        let plain = |status| response(request, status, "", "");
        let reply = match phone.filter(|phone| phone.dialog.is_some()) {
            _ if is(request, "ACK") => return,
            Some(phone) if changes_the_session => {
                if let Some(audio) = &mut phone.audio {
                    audio.to = first_media_address(request.body()).or(audio.to);
                }
                let wants_description = is(request, "INVITE") || !request.body().is_empty();
                let description =
                    wants_description.then(|| phone.record.call.offer_of_g711(phone.caller.audio));
                response(request, Status::OK, &phone.caller.contact(), &description.unwrap_or_default())
            }
            Some(phone) if is(request, "BYE") => {
                phone.record.was_hung_up_on = true;
                let serial = phone.caller.id.serial;
                self.with_phone(serial, |callers, phone| callers.end(phone, Outcome::Completed));
                plain(Status::OK)
            }
            // Someone calls a phone that has registered.
            None if is(request, "INVITE") && to_tag(request).is_empty() => plain(Status::UNAVAILABLE),
            None if changes_the_session || is(request, "CANCEL") => plain(Status::DOES_NOT_EXIST),
            _ => response(request, Status::OK, ALLOW, ""),
        };
        self.outbox.send(flow, reply.into());
    }
}
