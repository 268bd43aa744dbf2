//! What the user chooses about the callers.

use std::time::Duration;

use super::network::is_domain;
use super::{Accounts, Numbers};
use crate::traffic::DOMAIN;

/// How the callers behave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// What they may dial.
    pub numbers: Numbers,
    /// Who they are.
    pub accounts: Accounts,
    pub(super) domain: String,
    /// How long they wait for an answer, and for the response to a BYE.
    pub timeout: Duration,
    /// The calls that may wait for a response at top speed.
    pub concurrent: usize,
}

impl Settings {
    /// Callers with no accounts, at example.net.
    pub fn new(numbers: Numbers, timeout: Duration) -> Self {
        let accounts = Accounts::default();
        Self { numbers, accounts, domain: DOMAIN.to_owned(), timeout, concurrent: 64 }
    }

    /// Sets the domain in the URIs of every caller whose account has none.
    pub fn set_domain(&mut self, domain: &str) -> anyhow::Result<()> {
        anyhow::ensure!(is_domain(domain), "{domain:?} is not a domain: write one such as example.net");
        domain.clone_into(&mut self.domain);
        Ok(())
    }
}
