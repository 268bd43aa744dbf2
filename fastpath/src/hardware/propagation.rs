//! When one port loses its link, takes the other down, so that the router on that side sees the loss too.
//!
//! At most one port is held down, and only while the other is up and watched. So the wire can't latch down.

use std::time::Duration;

use bluelight_ebpf::{Change, Error, Port, now};
use tracing::{info, warn};

use super::drivers::Driver;

/// A link must be gone for this long. A shorter blip is not worth the seconds that a port takes to return.
const DEBOUNCE: Duration = Duration::from_millis(100);
/// A port that has just come up gets this long to find its link. Each time that is too short it doubles, or
/// two slow ports would take each other down in turn for ever.
const FIRST_GRACE: Duration = Duration::from_secs(5);
const LONGEST_GRACE: Duration = Duration::from_secs(80);

/// The rule alone. Ports go by their position: the access port, then the core port.
struct Rule {
    held: Option<usize>,
    /// For a port with no link: from when that counts as lost.
    lost_at: [Option<Duration>; 2],
    grace: Duration,
}

impl Rule {
    /// `is_settling` says which ports have only just been started.
    fn new(is_settling: [bool; 2], now: Duration) -> Self {
        Self {
            held: None,
            lost_at: is_settling.map(|it| it.then_some(now + FIRST_GRACE)),
            grace: FIRST_GRACE,
        }
    }

    /// The port to hold down, given which have a link.
    fn decide(&mut self, has_link: [bool; 2], now: Duration) -> Option<usize> {
        if let Some(held) = self.held {
            if has_link[1 - held] {
                (self.held, self.lost_at) = (None, [None; 2]);
                self.lost_at[held] = Some(now + self.grace);
                self.grace = LONGEST_GRACE.min(2 * self.grace);
            }
            return self.held;
        }
        for (lost_at, has_link) in self.lost_at.iter_mut().zip(has_link) {
            *lost_at = lost_at.or(Some(now + DEBOUNCE)).filter(|_| !has_link);
        }
        match self.lost_at {
            [None, None] => self.grace = FIRST_GRACE,
            [Some(at), None] if at <= now => self.held = Some(1),
            [None, Some(at)] if at <= now => self.held = Some(0),
            // With no link on either side there is nobody to tell.
            _ => {}
        }
        self.held
    }
}

/// Dropping it brings up the port that it holds down.
pub(crate) struct Propagation {
    ports: [Port; 2],
    rule: Rule,
    /// The port that we have taken down.
    down: Option<usize>,
    /// How often each link had changed, at the last look.
    changes: [u64; 2],
    is_failing: bool,
}

impl Propagation {
    pub fn new(ports: [Port; 2], is_settling: [bool; 2]) -> Self {
        for port in &ports {
            if let Some(flag) = Driver::of(port).link_down_flag
                && !port.card().private_flags.iter().any(|on| on == flag)
            {
                let name = &port.name;
                warn!(
                    "{name}: the far end will keep its link when this port is taken down; \
                     mend it with `ethtool --set-priv-flags {name} {flag} on`"
                );
            }
        }
        let changes = ports.each_ref().map(|port| port.link_changes().unwrap_or(0));
        Self { ports, rule: Rule::new(is_settling, now()), down: None, changes, is_failing: false }
    }

    /// The position of the port that is held down.
    pub fn held(&self) -> Option<usize> {
        self.down
    }

    /// Looks at the links, and acts. A change that fails is tried again at the next call.
    pub fn tend(&mut self) -> Result<(), Error> {
        let mut has_link = [false; 2];
        for ((port, changes), has_link) in self.ports.iter().zip(&mut self.changes).zip(&mut has_link) {
            let failed = Error::system("ask about a port's link");
            let before = std::mem::replace(changes, port.link_changes().map_err(&failed)?);
            // A link that came and went between two looks still shows that the port has settled.
            *has_link = port.is_linked().map_err(&failed)? || *changes >= before + 2;
        }
        let wanted = self.rule.decide(has_link, now());
        let result = self.hold(wanted);
        if let (false, Err(error)) = (std::mem::replace(&mut self.is_failing, result.is_err()), result) {
            warn!("cannot propagate the state of the link: {error}");
        }
        Ok(())
    }

    fn hold(&mut self, wanted: Option<usize>) -> std::io::Result<()> {
        if let Some(down) = self.down.filter(|&down| Some(down) != wanted) {
            self.ports[down].undo(&Change::HeldDown)?;
            self.down = None;
            info!("{} is up again", self.ports[down].name);
        }
        if let Some(position) = wanted.filter(|_| self.down.is_none()) {
            let (port, other) = (&self.ports[position], &self.ports[1 - position]);
            port.change(&Change::HeldDown)?;
            self.down = wanted;
            warn!("{} has no link, so {} is held down until it has", other.name, port.name);
        }
        Ok(())
    }
}

impl Drop for Propagation {
    fn drop(&mut self) {
        if let Err(error) = self.hold(None) {
            warn!("cannot bring up the port that was held down: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(40);

    /// Two ports that find their link `negotiation` after they and their far ends are up.
    struct Wire {
        rule: Rule,
        now: Duration,
        negotiation: Duration,
        linked_at: [Option<Duration>; 2],
    }

    impl Wire {
        fn new(negotiation: u64) -> Self {
            let (now, negotiation) = (Duration::ZERO, Duration::from_secs(negotiation));
            Self { rule: Rule::new([false; 2], now), now, negotiation, linked_at: [Some(now); 2] }
        }

        fn links(&self) -> [bool; 2] {
            self.linked_at.map(|at| at.is_some_and(|at| at <= self.now))
        }

        /// Lets time pass with these cables in, and gives the port that is then held.
        fn after(&mut self, milliseconds: u64, cables: [bool; 2]) -> Option<usize> {
            for _ in 0..milliseconds / 40 {
                self.now += STEP;
                for (port, at) in self.linked_at.iter_mut().enumerate() {
                    let can_link = cables[port] && self.rule.held != Some(port);
                    *at = at.or(Some(self.now + self.negotiation)).filter(|_| can_link);
                }
                self.rule.decide(self.links(), self.now);
            }
            self.rule.held
        }
    }

    #[test]
    fn a_lost_link_takes_the_other_port_down_but_a_blip_does_not() {
        let mut wire = Wire::new(0);
        assert_eq!(wire.after(80, [false, true]), None);
        assert_eq!(wire.after(1000, [true, true]), None);
        assert_eq!(wire.after(200, [false, true]), Some(1));
        assert_eq!(wire.after(40, [true, true]), None);
        assert_eq!(wire.after(1000, [true, true]), None);
        assert_eq!(wire.after(200, [true, false]), Some(0));
    }

    #[test]
    fn a_link_that_was_lost_while_its_port_was_held_is_propagated_in_turn() {
        let mut wire = Wire::new(0);
        wire.after(1000, [false, true]);
        assert_eq!(wire.after(6000, [true, false]), Some(0));
    }

    #[test]
    fn after_any_faults_the_wire_returns_however_slow_its_ports() {
        for (negotiation, faults) in [0, 3, 12, 45].into_iter().flat_map(|it| (0..256).map(move |n| (it, n)))
        {
            let mut wire = Wire::new(negotiation);
            for (step, length) in [200, 7000, 120, 20_000].into_iter().enumerate() {
                wire.after(length, [0, 1].map(|port| faults >> (2 * step + port) & 1 == 1));
            }
            assert_eq!(wire.after(400_000, [true, true]), None, "{negotiation} s, {faults:08b}");
            assert_eq!(wire.links(), [true, true], "{negotiation} s, {faults:08b}");
        }
    }
}
