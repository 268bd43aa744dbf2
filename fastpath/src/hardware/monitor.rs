//! Keeps an eye on the ports while the fast path runs: what is in the way on them, and what they lose.

use std::sync::Mutex;

use bluelight_ebpf::{Attachment, Port, PortDrops, Ports, RedirectFailure, RedirectFailures, XdpMode};
use tracing::warn;

use super::drivers::Driver;
use super::obstacles::{Harm, Obstacle, obstacles};
use crate::lock;
use crate::page::{Page, SIDES};

pub(crate) struct Monitor {
    ports: Ports,
    is_generic: bool,
    losses: Option<RedirectFailures>,
    /// By side, as they stood when we started.
    first_drops: Vec<PortDrops>,
    /// By side, at the last look.
    obstacles: Mutex<[Vec<Obstacle>; 2]>,
    /// The position of the port that is held down.
    pub held_down: Mutex<Option<usize>>,
}

impl Monitor {
    /// Logs all that is wrong at the start. `asked` is the mode that the operator has named.
    pub fn start(ports: &Ports, attachment: &Attachment, asked: Option<XdpMode>) -> Self {
        let is_generic = attachment.mode == XdpMode::Generic;
        if is_generic && asked.is_none() {
            warn!("using generic XDP, which is much slower: {}", why_generic(ports, attachment));
        }
        if let Some(error) = &attachment.unpinned {
            warn!(
                "{error}; a restart will replace the program and unmark the media in progress: \
                 mount a BPF filesystem there that we may write, or grant CAP_SYS_ADMIN"
            );
        }
        // With one port nothing is redirected.
        let losses = ports.core.as_ref().and_then(|_| {
            let warn = |error: &_| warn!("{error}; that takes a kernel with BTF and tracepoints");
            RedirectFailures::count(ports).inspect_err(warn).ok()
        });
        let monitor = Self {
            ports: ports.clone(),
            is_generic,
            losses,
            first_drops: ports.iter().map(|(_, port)| port.drops().unwrap_or_default()).collect(),
            obstacles: Mutex::default(),
            held_down: Mutex::default(),
        };
        monitor.look();
        monitor
    }

    /// Examines the ports again, since others can change them too, and logs what is new.
    pub fn look(&self) {
        let Some(core) = &self.ports.core else { return };
        let (Ok(access), Ok(core)) = (Port::named(&self.ports.access.name), Port::named(&core.name)) else {
            return;
        };
        let found = [obstacles(&access, &core), obstacles(&core, &access)];
        let known = std::mem::replace(&mut *lock(&self.obstacles), found.clone());
        for ((port, found), known) in [access, core].iter().zip(found).zip(known) {
            for Obstacle { text, cure, .. } in found.into_iter().filter(|obstacle| !known.contains(obstacle))
            {
                let cure = cure.map(|cure| format!("; mend it with `{cure}`"));
                warn!("{}: {text}{}", port.name, cure.unwrap_or_default());
            }
        }
    }

    pub fn render(&self, page: &mut Page) {
        page.single("generic_xdp", "1 if the program runs in generic mode.", self.is_generic.into());
        page.family("port_drops_total", "Frames that a port lost, as its driver counts them.");
        for (((_, port), first), (_, label)) in self.ports.iter().zip(&self.first_drops).zip(SIDES) {
            let Ok(drops) = port.drops() else { continue };
            for (reason, count, first) in [
                ("missed", drops.missed, first.missed),
                ("receive_error", drops.receive_errors, first.receive_errors),
                ("receive_drop", drops.receive_drops, first.receive_drops),
                ("transmit", drops.transmit, first.transmit),
            ] {
                // Some drivers start again from zero when a port is reset.
                page.value(&[("port", label), ("reason", reason)], count.checked_sub(first).unwrap_or(count));
            }
        }
        if self.ports.core.is_some() {
            self.render_wire(page);
        }
    }

    fn render_wire(&self, page: &mut Page) {
        page.family("port_obstacle", "1 if a port is set up so that it changes or loses frames.");
        for (found, (_, port)) in lock(&self.obstacles).iter().zip(SIDES) {
            for (harm, name) in Harm::ALL {
                page.value(
                    &[("obstacle", name), ("port", port)],
                    found.iter().any(|it| it.harm == harm).into(),
                );
            }
        }
        page.family("port_held_down", "1 if we hold a port down because the other has no link.");
        let held = *lock(&self.held_down);
        for (position, (_, port)) in SIDES.into_iter().enumerate() {
            page.value(&[("port", port)], (held == Some(position)).into());
        }
        page.single("redirects_traced", "1 if failed redirects are counted.", self.losses.is_some().into());
        page.family(
            "redirect_failures_total",
            "Frames that the kernel failed to forward, by the port they came in on.",
        );
        for (side, port) in SIDES {
            for &loss in RedirectFailure::ALL {
                if let Some(frames) = self.losses.as_ref().and_then(|losses| losses.frames(side, loss).ok()) {
                    page.value(&[("port", port), ("reason", loss.name())], frames);
                }
            }
        }
    }
}

fn why_generic(ports: &Ports, attachment: &Attachment) -> String {
    let retry = "start once with `--xdp-mode native`, which can flap the link";
    let named = |name: &String| ports.iter().map(|(_, port)| port).find(|port| port.name == *name);
    if let Some((port, reason)) =
        attachment.refusal.as_ref().and_then(|(name, why)| Some((named(name)?, why)))
    {
        format!(
            "{} refused native XDP ({reason}); {}; then {retry}",
            port.name,
            Driver::of(port).cure_for_generic()
        )
    } else if let Some((_, port)) = ports.iter().find(|(_, port)| port.loses_redirected_frames()) {
        format!(
            "{} would lose redirected frames; {}; then {retry}",
            port.name,
            Driver::of(port).cure_for_generic()
        )
    } else {
        format!("that mode was attached before; to learn why or to leave it, {retry}")
    }
}
