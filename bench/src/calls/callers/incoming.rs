//! The requests that reach a phone: the far end's BYE, and what servers send to keep a call or a registration alive.

use bluelight_sip::flow::Flow;
use bluelight_sip::{Draft, Message, Name, Sdp, Status};

use super::Callers;
use crate::calls::requests::{METHODS, contact};
use crate::calls::{Outcome, audio};

impl Callers {
    /// Responds without a transaction: a request that comes again gets the same response again.
    pub(super) fn serve(&mut self, flow: &Flow, request: &Message) {
        if request.is("ACK") {
            return;
        }
        let serial = self.serial_of(request);
        let phone =
            serial.and_then(|serial| self.phones.get_mut(&serial)).filter(|phone| phone.answer.is_some());
        let changes_the_session = request.is("INVITE") || request.is("UPDATE");
        let status = match phone {
            Some(_) => Status::OK,
            // Someone calls a phone that has registered.
            None if request.is("INVITE") && request.tag(Name::To).is_empty() => Status::UNAVAILABLE,
            None if changes_the_session || request.is("CANCEL") => Status::DOES_NOT_EXIST,
            None => Status::OK,
        };
        let mut response = Draft::response(request, status, "phone");
        match phone {
            Some(phone) if changes_the_session => {
                response.add(Name::Contact, contact(&phone.caller.user, &phone.caller.flow));
                if request.is("INVITE") || !request.body().is_empty() {
                    response
                        .set_body(Sdp::TYPE, phone.record.call.offer(phone.caller.audio, "0").into_bytes());
                }
                if let Some(own) = &mut phone.audio {
                    own.to = audio::address_in(request).or(own.to);
                }
            }
            Some(phone) if request.is("BYE") => {
                let serial = phone.caller.id.serial;
                self.with_phone(serial, |callers, mut phone| {
                    phone.record.was_hung_up_on = true;
                    callers.end(phone, Outcome::Completed)
                });
            }
            _ if request.is("OPTIONS") => _ = response.add(Name::Allow, METHODS),
            _ => {}
        }
        self.outbox.send(flow, response.finish());
    }
}
