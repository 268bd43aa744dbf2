//! The fast path's Prometheus metrics, made at each scrape from counters that exist anyway.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use bluelight_classifier::{Class, Counters, Doubt, Rank, Side};
use bluelight_ebpf::{KernelCounters, Loss, Outcome, Program, Ring, Shared, now};

use crate::console::{Console, Intake};
use crate::hardware::Monitor;
use crate::page::{Page, SIDES};
use crate::tally::{ClassTally, DELAY_BOUNDS, End, Tally};
use crate::{Collector, lock};

/// The XDP program and its ports.
pub(crate) struct Kernel {
    pub program: Mutex<Program>,
    pub shared: Arc<Shared>,
    /// Every receive queue of the ports.
    pub queues: Vec<(Side, u32)>,
    pub monitor: Monitor,
    pub locked_bytes: u64,
}

impl Intake for Kernel {
    fn is_tap(&self) -> bool {
        false
    }

    fn is_failed_open(&self) -> bool {
        let now = now();
        !self.queues.iter().all(|&(side, queue)| self.shared.is_alive(side, queue, now))
    }

    fn render(&self, page: &mut Page, tallies: &[Tally]) -> Option<u64> {
        let counters = lock(&self.program).counters().ok()?;
        kernel(page, &counters);
        frames(page, tallies, &counters);
        losses(page, tallies, &counters);
        page.single("locked_bytes", "Memory that is locked for frames.", self.locked_bytes);
        self.monitor.render(page);
        Some(counters.shed())
    }
}

impl Console {
    pub(crate) fn metrics(&self) -> String {
        let (mut page, tallies) = (Page::default(), self.tallies());
        // An empty page is better than counters that seem to have started again.
        let Some(shed_in_kernel) = self.intake.render(&mut page, &tallies) else { return String::new() };
        let received = tallies.iter().map(|tally| tally.received).sum();
        page.single("received_frames_total", "Frames that workers took off their rings.", received);
        let calls = lock(&self.backplane.calls).counts.clone();
        calls.render(&mut page);
        messages(&mut page, &tallies, shed_in_kernel, calls.given_up);
        self.state(&mut page, &tallies);
        if let Some([sent, dropped]) = self.backplane.collector.get().map(Collector::counts) {
            page.family("hep_copies_total", "Copies of urgent messages for the HEP collector.");
            page.value(&[("result", "sent")], sent);
            page.value(&[("result", "dropped")], dropped);
        }
        page.text()
    }

    fn state(&self, page: &mut Page, tallies: &[Tally]) {
        let scheduler = lock(&self.backplane.scheduler);
        let depths = Rank::ALL.map(|rank| (rank.name(), scheduler.depth(rank) as u64));
        let limit = scheduler.limit();
        drop(scheduler);
        page.family("queue_frames", "Frames that wait for the limit.");
        depths.into_iter().for_each(|(rank, depth)| page.value(&[("rank", rank)], depth));

        page.single(
            "limit_messages_per_second",
            "The limit in force; 0 for none.",
            limit.map_or(0, |limit| limit.get().into()),
        );
        page.single(
            "failed_open",
            "1 if some queue's SIP bypasses its worker.",
            self.intake.is_failed_open().into(),
        );
        page.single(
            "shedding",
            "1 if a message was shed in the last second.",
            self.is_shedding(tallies).into(),
        );
        page.single(
            "followed_calls",
            "Urgent and test calls that are followed.",
            self.backplane.memory.urgent_calls() as u64,
        );
        page.single("tap", "1 if it only watches a mirror port.", self.intake.is_tap().into());
        page.single(
            "known_senders",
            "Senders who have shown that their address is real.",
            self.backplane.senders.known().count() as u64,
        );
        page.single("workers", "Worker threads.", tallies.len() as u64);
        page.single(
            "last_reload_failed",
            "1 if the last reload was refused.",
            self.last_reload_failed.load(Relaxed).into(),
        );
        if self.has_control {
            let is_up = tallies.iter().all(|tally| tally.control_is_up);
            page.single("control_up", "1 if every worker hears the control process.", is_up.into());
        }
    }
}

fn kernel(page: &mut Page, counters: &KernelCounters) {
    page.family(
        "xdp_frames_total",
        "Frames that the XDP program saw, by the port they came in on and what it did.",
    );
    for ((side, port), outcome) in
        SIDES.into_iter().flat_map(|side| Outcome::ALL.map(|outcome| (side, outcome)))
    {
        page.value(&[("outcome", outcome.name()), ("port", port)], counters.frames(side, outcome));
    }
    page.family("xdp_marked_frames_total", "Frames whose DSCP the XDP program set.");
    SIDES.into_iter().for_each(|(side, port)| page.value(&[("port", port)], counters.marked(side)));
}

fn frames(page: &mut Page, tallies: &[Tally], kernel: &KernelCounters) {
    let sum = |part: &dyn Fn(&Tally) -> u64| tallies.iter().map(part).sum();
    let ended = |end: End| sum(&|tally| tally.ends[end as usize]);
    page.single("forwarded_frames_total", "Received frames that were sent on.", ended(End::Forwarded));
    page.single(
        "diverted_frames_total",
        "Received frames that the control process took.",
        ended(End::Diverted),
    );
    page.family("dropped_frames_total", "Received frames that were dropped.");
    End::DROPS.into_iter().for_each(|(end, reason)| page.value(&[("reason", reason)], ended(end)));
    page.single("held_frames", "Received frames that wait.", sum(&|tally| tally.held));
    page.single(
        "generated_frames_total",
        "Frames made for 503s and for the control process.",
        sum(&|tally| tally.generated),
    );

    page.family(
        "kernel_dropped_frames_total",
        "Frames that found a worker's ring full, or that the driver refused to send.",
    );
    for (ring, reason) in
        ["first_ring_full", "second_ring_full", "ordinary_ring_full"].into_iter().enumerate()
    {
        let overflowed = if ring == Ring::Ordinary as usize { kernel.overflowed() } else { 0 };
        page.value(&[("reason", reason)], sum(&|tally| tally.lost[ring]) + overflowed);
    }
    page.value(&[("reason", "driver")], sum(&|tally| tally.refused_by_driver));
    page.single(
        "misplaced_frames_total",
        "Frames that were released twice, or that came back from a driver that didn't have them.",
        sum(&|tally| tally.misplaced),
    );
}

fn losses(page: &mut Page, tallies: &[Tally], kernel: &KernelCounters) {
    page.family(
        "urgent_frames_lost_total",
        "Frames that never reached a worker, though they were or might be urgent.",
    );
    let lost_on = |ring: Ring| tallies.iter().map(|tally| tally.lost[ring as usize]).sum::<u64>();
    for (had_evidence, triage, on_rings) in [
        (true, "urgent", lost_on(Ring::First) + lost_on(Ring::Second)),
        (false, "perhaps_urgent", lost_on(Ring::Ordinary)),
    ] {
        let lost = |was_past_share| kernel.lost(Loss { had_evidence, was_past_share });
        page.value(&[("reason", "no_room"), ("triage", triage)], lost(false) + on_rings);
        page.value(&[("reason", "past_share"), ("triage", triage)], lost(true));
    }
}

fn messages(page: &mut Page, tallies: &[Tally], shed_in_kernel: u64, outcomes_given_up: u64) {
    let sum = |part: &dyn Fn(&Tally) -> u64| tallies.iter().map(part).sum::<u64>();
    let of_class =
        |class: Class, part: &dyn Fn(&ClassTally) -> u64| sum(&|tally| part(&tally.classes[class.index()]));
    let engine = |part: fn(&Counters) -> u64| sum(&|tally| part(&tally.engine));

    page.family("seen_messages_total", "SIP messages that workers read, in both directions.");
    Class::ALL.into_iter().for_each(|class| {
        page.value(&[("class", class.name())], sum(&|tally| tally.engine.messages[class.index()]))
    });
    page.family("messages_total", "SIP messages towards the servers, by what became of them.");
    for class in Class::ALL {
        page.value(
            &[("class", class.name()), ("verdict", "forwarded")],
            of_class(class, &|tally| tally.forwarded),
        );
        page.value(
            &[("class", class.name()), ("verdict", "diverted")],
            of_class(class, &|tally| tally.diverted),
        );
        let shed =
            of_class(class, &|tally| tally.shed) + if class == Class::Normal { shed_in_kernel } else { 0 };
        page.value(&[("class", class.name()), ("verdict", "shed")], shed);
    }
    page.single(
        "xdp_shed_requests_total",
        "Those of the shed messages that no worker had to read.",
        shed_in_kernel,
    );
    page.family("queue_delay_seconds", "How long forwarded messages waited for the limit.");
    for class in Class::ALL {
        let counts: [u64; DELAY_BOUNDS.len() + 1] =
            std::array::from_fn(|bucket| of_class(class, &|tally| tally.delays[bucket]));
        let total = tallies.iter().map(|tally| tally.classes[class.index()].total_delay).sum();
        page.histogram(&[("class", class.name())], &DELAY_BOUNDS, &counts, total);
    }

    page.family("doubtful_messages_total", "Messages of doubtful emergency calls towards the servers.");
    for (doubt, reason) in [(Doubt::Unknown, "unknown"), (Doubt::Redialling, "redialling")] {
        page.value(&[("reason", reason)], sum(&|tally| tally.doubtful[doubt as usize]));
    }
    page.single("rejections_total", "503s sent for shed requests.", sum(&|tally| tally.rejections));
    page.single(
        "handoff_fallbacks_total",
        "Messages for the control process that went to the servers.",
        sum(&|tally| tally.handoff_fallbacks),
    );
    page.single(
        "untrusted_claims_total",
        "Messages whose priority headers were ignored.",
        engine(|counters| counters.untrusted_claims),
    );
    page.family("past_limit_total", "What passed one of the classifier's limits.");
    page.value(&[("limit", "message_size")], engine(|counters| counters.oversized_messages));
    page.value(&[("limit", "tunnel_depth")], engine(|counters| counters.too_deep));
    page.value(&[("limit", "fragment_time")], engine(|counters| counters.incomplete_datagrams));
    page.value(&[("limit", "datagrams")], engine(|counters| counters.evicted_datagrams));
    page.value(&[("limit", "streams")], engine(|counters| counters.evicted_streams));
    page.value(&[("limit", "calls")], engine(|counters| counters.evicted_calls));
    page.value(&[("limit", "outcomes")], outcomes_given_up);
}
