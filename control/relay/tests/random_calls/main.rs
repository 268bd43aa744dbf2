//! Thousands of calls through one relay on simulated time, with loss, duplication, reordering, slow, dead and forking
//! centres, retries, cancels and restarts. [`Call::audit`](call::Call::audit) has the invariants.
//!
//! ```sh
//! CALLS=1000000 SEED=7 cargo test --release -p bluelight-relay --test random_calls -- --nocapture
//! ```

#![allow(clippy::panic, clippy::unwrap_used, reason = "a panic is how a test fails")]

mod call;
mod caller;
mod centre;
mod user_agent;
mod world;

use world::World;

fn simulate(keep_connection: bool) {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    // The two tests share the calls.
    let (calls, seed) = (setting("CALLS", 4000) / 2, setting("SEED", 112));
    let tally = World::new(seed + u64::from(keep_connection), keep_connection).run(calls);
    println!("keep_connection = {keep_connection}: {tally:#?}");
    for what in [
        "answered",
        "answered late",
        "refused",
        "cancelled",
        "retried",
        "queued",
        "forked",
        "restarted while talking",
        "restarted while setting up",
    ] {
        assert!(tally.contains_key(what), "no call was {what}");
    }
}

#[test]
fn no_proxied_call_is_lost() {
    simulate(false);
}

#[test]
fn no_call_whose_connection_is_kept_is_lost() {
    simulate(true);
}
