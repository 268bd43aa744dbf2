//! What a sender is to the operator, by its address or by its certificate.

use std::net::IpAddr;

use bluelight_classifier::Rules;
use bluelight_sip::SipUri;

use crate::settings::Interworking;

/// What a sender's certificate has shown it to be. The default is a stranger.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Standing {
    /// Whether its header claims count.
    pub is_trusted: bool,
    /// Whether, if it is trusted, all that it sends is an emergency.
    pub is_border: bool,
    /// The centres that it speaks for.
    pub centres: Vec<SipUri>,
}

impl Standing {
    /// Adds what the sender's address shows.
    pub(crate) fn at(mut self, source: IpAddr, rules: &Rules, interworking: &Interworking) -> Self {
        self.is_trusted |= rules.trusts(source);
        self.is_border |= interworking.borders.iter().any(|border| border.contains(source));
        self.is_border &= self.is_trusted;
        self
    }

    pub(crate) fn speaks_for(&self, centre: Option<&SipUri>) -> bool {
        centre.is_some_and(|centre| self.centres.iter().any(|own| own.key() == centre.key()))
    }
}
