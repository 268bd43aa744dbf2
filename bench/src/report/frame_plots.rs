//! The plots of a test that counts frames.

use super::Results;
use super::plot::{Plot, Point, Scale, lines, over_time, section};
use crate::measure::{Counts, Run};
use crate::traffic::Category;

const LOAD: &str = "offered frames/s, all classes";

pub fn of(results: &Results) -> String {
    match results {
        Results::Run(run) => {
            let levels: Vec<_> =
                run.by_load.iter().map(|level| (level.offered_pps, &level.classes)).collect();
            timeline(run)
                + &section("Against offered load", delivery_and_latency(&levels, (LOAD, Scale::Linear)))
        }
        Results::Search { search } => {
            let mut trials: Vec<_> = search.trials.iter().map(|it| (it.offered_pps, &it.classes)).collect();
            trials.sort_by(|a, b| a.0.total_cmp(&b.0));
            section("Against offered load", delivery_and_latency(&trials, (LOAD, Scale::Logarithmic)))
        }
    }
}

fn timeline(run: &Run) -> String {
    let (lengths, points) = over_time(run.timeline.iter().map(|it| (it.start, it.seconds, &it.classes)));
    let across = ("seconds", Scale::Linear);
    let rate = |title, count: fn(&Counts) -> u64| {
        let lines = lines(&points, |index, counts| Some(count(counts) as f64 / lengths[index]));
        Plot { title, across, up: ("frames/s", Scale::Linear), lines }
    };
    let rates = [rate("Offered", |counts| counts.offered), rate("Delivered", |counts| counts.delivered)];
    section("Over time", rates.into_iter().chain(delivery_and_latency(&points, across)))
}

fn delivery_and_latency<'a>(
    points: &[Point<'_, Category, Counts>],
    across: (&'a str, Scale),
) -> [Plot<'a>; 2] {
    let shares = lines(points, |_, counts| Some(counts.delivered_percent()));
    let delays = lines(points, |_, counts| Some(counts.latency_ms?.p99));
    [
        Plot { title: "Share delivered", across, up: ("%", Scale::Percent), lines: shares },
        Plot { title: "Latency, p99", across, up: ("ms", Scale::Logarithmic), lines: delays },
    ]
}
