//! A report as one page that loads nothing and runs nothing.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use super::plot::{Plot, Scale};
use super::{Report, Results, Table, grouped, milliseconds, percent};
use crate::measure::{Bound, Classes, Counts, Finding, Run, Search};
use crate::traffic::Category;

/// A place on the horizontal axis, and the counts there.
type Point<'a> = (f64, &'a Classes);

impl Report {
    /// The whole page.
    pub fn html(&self) -> String {
        let mut page = String::new();
        // Writing to a string can't fail.
        let _ = self.write_page(&mut page);
        page
    }

    fn write_page(&self, page: &mut String) -> fmt::Result {
        let (traffic, path) = (escape(&self.traffic), escape(&self.path));
        write!(
            page,
            "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>Load test: {traffic}</title>\n<style>\n{}</style></head><body>\n\
             <header><p class=\"product\">Bluelight load test</p><h1>{traffic}</h1><p>{path}</p></header>\n",
            include_str!("report.css"),
        )?;
        let headlines = match &self.results {
            Results::Run(run) => headlines(run),
            Results::Search { search } => vec![
                headline("frames/s with no emergency loss", search.no_emergency_loss),
                headline("frames/s with no loss at all", search.no_loss),
            ],
        };
        page.push_str("<div class=\"headlines\">");
        for (figure, meaning) in headlines {
            write!(page, "<p><strong>{figure}</strong>{meaning}</p>")?;
        }
        page.push_str("</div>\n");
        for warning in self.warnings() {
            writeln!(page, "<p class=\"warning\">{}</p>", escape(&warning))?;
        }
        for check in &self.thresholds {
            writeln!(page, "<p class=\"{}\">{check}</p>", if check.passed { "passed" } else { "failed" })?;
        }
        if let Some(table) = self.table() {
            write_table(page, &table)?;
        }
        writeln!(page, "<p>{}</p>", escape(&self.findings().join(" ")))?;
        match &self.results {
            Results::Run(run) => write_run(page, run)?,
            Results::Search { search } => write_search(page, search)?,
        }
        writeln!(
            page,
            "<footer>Counts are of frames. Latency runs from the time when a frame was due to its arrival, \
             for the frames that arrived. Bluelight {}.</footer></body></html>",
            env!("CARGO_PKG_VERSION"),
        )
    }
}

fn headlines(run: &Run) -> Vec<(String, &'static str)> {
    let mut headlines = Vec::new();
    if let Some(counts) = run.classes.get(&Category::Emergency) {
        headlines.push((percent(counts.delivered, counts.offered), "of emergency signalling delivered"));
        headlines.extend(counts.latency_ms.map(|latency| (milliseconds(latency.p99), "its latency, p99")));
    }
    if let Some(counts) = run.classes.get(&Category::Normal) {
        headlines.push((percent(counts.delivered, counts.offered), "of normal signalling delivered"));
    }
    let peak = run.by_load.last().map_or(run.sending.pps, |level| level.offered_pps);
    headlines.push((grouped(peak.round() as u64), "frames/s offered at the peak"));
    headlines
}

fn headline(meaning: &'static str, finding: Finding) -> (String, &'static str) {
    let sign = if finding.limited_by == Bound::Device { "" } else { "≥ " };
    (finding.pps.map_or("-".to_owned(), |pps| format!("{sign}{}", grouped(pps.round() as u64))), meaning)
}

fn write_table(page: &mut String, table: &Table) -> fmt::Result {
    page.push_str("<div class=\"table\"><table>\n");
    for (index, row) in table.rows.iter().enumerate() {
        let tag = if index == 0 { "th" } else { "td" };
        let category = Category::ALL.into_iter().find(|it| row.first().is_some_and(|name| name == it.name()));
        write!(page, "<tr class=\"{}\">", category.map_or("plain", Category::name))?;
        row.iter().try_for_each(|cell| write!(page, "<{tag}>{}</{tag}>", escape(cell)))?;
        page.push_str("</tr>\n");
    }
    page.write_str("</table></div>\n")
}

fn write_run(page: &mut String, run: &Run) -> fmt::Result {
    // A sliver of an interval at the end would show as a wild rate.
    let width = run.timeline.first().map_or(0.0, |interval| interval.seconds);
    let intervals = run.timeline.iter().filter(|interval| interval.seconds >= width / 2.0 && width > 0.0);
    let (lengths, points): (Vec<f64>, Vec<Point<'_>>) =
        intervals.map(|it| (it.seconds, (it.start + it.seconds / 2.0, &it.classes))).unzip();
    if !points.is_empty() {
        let across = ("seconds", Scale::Linear);
        let rate = |title, count: fn(&Counts) -> u64| {
            let lines = lines(&points, |index, counts| Some(count(counts) as f64 / lengths[index]));
            Plot { title, across, up: ("frames/s", Scale::Linear), lines }
        };
        let rates = [rate("Offered", |counts| counts.offered), rate("Delivered", |counts| counts.delivered)];
        write_section(page, "Over time", rates.into_iter().chain(delivery_and_latency(&points, across)))?;
    }
    let levels: Vec<Point<'_>> =
        run.by_load.iter().map(|level| (level.offered_pps, &level.classes)).collect();
    write_by_load(page, &levels, Scale::Linear)
}

fn write_search(page: &mut String, search: &Search) -> fmt::Result {
    let mut trials: Vec<Point<'_>> = search.trials.iter().map(|it| (it.offered_pps, &it.classes)).collect();
    trials.sort_by(|a, b| a.0.total_cmp(&b.0));
    write_by_load(page, &trials, Scale::Logarithmic)
}

fn write_by_load(page: &mut String, points: &[Point<'_>], scale: Scale) -> fmt::Result {
    if points.is_empty() {
        return Ok(());
    }
    let plots = delivery_and_latency(points, ("offered frames/s, all classes", scale));
    write_section(page, "Against offered load", plots.into_iter())
}

fn delivery_and_latency<'a>(points: &[Point<'_>], across: (&'a str, Scale)) -> [Plot<'a>; 2] {
    let shares = lines(points, |_, counts| Some(counts.delivered_percent()));
    let delays = lines(points, |_, counts| Some(counts.latency_ms?.p99));
    [
        Plot { title: "Share delivered", across, up: ("%", Scale::Percent), lines: shares },
        Plot { title: "Latency, p99", across, up: ("ms", Scale::Logarithmic), lines: delays },
    ]
}

fn lines(
    points: &[Point<'_>],
    value: impl Fn(usize, &Counts) -> Option<f64>,
) -> Vec<(Category, Vec<(f64, f64)>)> {
    let mut lines = BTreeMap::<Category, Vec<(f64, f64)>>::new();
    for (index, (at, classes)) in points.iter().enumerate() {
        for (&category, counts) in *classes {
            lines.entry(category).or_default().extend(value(index, counts).map(|value| (*at, value)));
        }
    }
    lines.into_iter().collect()
}

fn write_section<'a>(page: &mut String, title: &str, plots: impl Iterator<Item = Plot<'a>>) -> fmt::Result {
    let plots: Vec<Plot<'_>> = plots.collect();
    write!(page, "<section><h2>{title}</h2><ul class=\"legend\">")?;
    for (category, _) in plots.first().into_iter().flat_map(|plot| &plot.lines) {
        write!(page, "<li class=\"{category}\">{category}</li>")?;
    }
    page.push_str("</ul><div class=\"plots\">\n");
    plots.iter().try_for_each(|plot| write!(page, "{plot}"))?;
    page.write_str("</div></section>\n")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
