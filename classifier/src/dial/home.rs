//! The caller's home country.

use super::Country;
use super::digits::Keys;
use crate::sip::{Message, Uri};

/// The longest prefix that tells countries apart, and more than any short code has.
const E164_DIGITS: usize = 7;

/// By P-Asserted-Identity, else From: an E.164 number, else the MCC of an IMS domain.
pub(super) fn home_country(message: &Message) -> Option<Country> {
    let asserted = || message.asserted_identities().map(|identity| identity.uri);
    let from = || message.from().map(|address| address.uri);
    (asserted().find_map(by_number))
        .or_else(|| asserted().find_map(by_ims_domain))
        .or_else(|| from().and_then(by_number))
        .or_else(|| from().and_then(by_ims_domain))
}

fn by_number(uri: Uri) -> Option<Country> {
    let mut keys = Keys::new(uri.user()?);
    keys.next().filter(|&key| key == b'+')?;
    let mut digits = [0; E164_DIGITS];
    for digit in &mut digits {
        *digit = keys.next().filter(u8::is_ascii_digit)?;
    }
    Country::of_e164(&digits)
}

/// 3GPP TS 23.003: `ims.mnc010.mcc440.3gppnetwork.org`, as the host or as a `phone-context`.
fn by_ims_domain(uri: Uri) -> Option<Country> {
    let mut labels = uri.as_bytes().split(|byte| b".@=:".contains(byte));
    let mcc = labels.find(|label| label.len() == 6 && label[..3].eq_ignore_ascii_case(b"mcc"))?;
    labels.any(|label| label.eq_ignore_ascii_case(b"3gppnetwork")).then(|| Country::of_mcc(&mcc[3..]))?
}
