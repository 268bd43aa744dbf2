//! What a phone does when it is asked for credentials, and what that shows of the accounts.

use bluelight_classifier::sip::Message;
use bluelight_formats::escape::printable;
use bluelight_sip::Status;

use super::{Callers, Phone, Stage};
use crate::calls::digest::Challenge;
use crate::traffic::Kind;

/// Enough for a proxy and a registrar that each find a nonce stale once.
const MOST_CHALLENGES: u8 = 4;

impl Callers {
    /// Takes a final response, and says whether to send the request again with new credentials.
    pub(super) fn meet_challenge(
        &mut self,
        phone: &mut Phone,
        response: &Message<'_>,
        status: Status,
    ) -> bool {
        let account = self.settings.accounts.of(phone.record.call.source);
        let (sign_ins, known) = (&mut self.sign_ins, &mut phone.caller.challenges);
        let mut reject = |realm: &str| {
            sign_ins.rejected += 1;
            sign_ins.complaint.get_or_insert_with(|| {
                let (login, realm) = (printable(account.map_or("", |it| &it.login)), printable(realm));
                format!(
                    "the target refused the password of \"{login}\" in the realm \"{realm}\", with {status}: \
                     check --accounts and --domain"
                )
            });
            false
        };
        if !matches!(status.code(), 401 | 407) {
            let is_emergency = matches!(phone.record.call.kind(), Kind::Emergency | Kind::FakeEmergency);
            match known.last() {
                // It says nothing of the password: the server may bar such calls, which is a result.
                Some(_) if status == Status::FORBIDDEN && is_emergency => {}
                Some(challenge) if status == Status::FORBIDDEN => return reject(&challenge.realm),
                Some(_) => sign_ins.accepted += 1,
                None => {}
            }
            return false;
        }

        phone.record.was_challenged = true;
        let challenges = Challenge::all_in(response);
        let is_repeated = |new: &&Challenge| !new.is_stale && known.iter().any(|old| old.is_same_realm(new));
        if let Some(repeated) = challenges.iter().find(is_repeated) {
            return reject(&repeated.realm);
        }
        let lack = if challenges.is_empty() {
            "the target asks for credentials in a way that the tester lacks: it knows Digest, with MD5, SHA-256 or \
             SHA-512-256"
        } else if account.is_none_or(|account| account.password.is_none()) {
            "the target asks for a password: give --accounts a sheet with the columns user and password"
        } else if phone.challenged == MOST_CHALLENGES {
            "the target keeps asking for new credentials: its nonces may be too short-lived"
        } else {
            known.retain(|old| !challenges.iter().any(|new| new.is_same_realm(old)));
            known.extend(challenges);
            phone.challenged += 1;
            // A caller who has hung up doesn't call again.
            return phone.stage == Stage::Calling || phone.dialog.is_some();
        };
        sign_ins.complaint.get_or_insert_with(|| lack.to_owned());
        false
    }
}
