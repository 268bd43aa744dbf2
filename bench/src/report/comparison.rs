//! Two saved reports side by side. They are read as JSON, so that those of any release can be compared.

use std::path::Path;

use anyhow::{Context, ensure};
use bluelight_formats::encoding;
use serde::Serialize;
use serde_json::Value;

use super::layout::Verdict;
use super::table::rate;
use super::{Layout, Presentable, Report, Table, grouped, milliseconds};
use crate::traffic::Category;

const MOST_BYTES: u64 = 64 << 20;
/// A delay that grows by less than this hasn't regressed, whatever share of it that is.
const NOISE_MS: f64 = 1.0;
const EVERY_CLASS: &str = "all";

/// How much worse the second run may be.
#[derive(Clone, Copy, Debug)]
pub struct Tolerances {
    /// For delays and rates, in percent of the first run's.
    pub percent: f64,
    /// For the losses of all but emergency calls, in percentage points.
    pub points: f64,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
enum Unit {
    /// Shown, and never judged.
    #[serde(rename = "count")]
    Count,
    #[serde(rename = "%")]
    Loss,
    #[serde(rename = "ms")]
    Delay,
    #[serde(rename = "/s")]
    Rate,
}

impl Unit {
    fn show(self, value: Option<f64>) -> String {
        value.map_or("-".to_owned(), |value| match self {
            Self::Count => grouped(value as u64),
            // Rounded up, so that the smallest loss doesn't read as none.
            Self::Loss => format!("{}%", (value * 1e3).ceil() / 1e3),
            Self::Delay => milliseconds(value),
            Self::Rate => rate(value),
        })
    }
}

#[derive(Debug, Serialize)]
struct Figure {
    class: String,
    name: &'static str,
    unit: Unit,
    a: Option<f64>,
    b: Option<f64>,
    regressed: bool,
}

impl Figure {
    fn is_emergency(&self) -> bool {
        [Category::Emergency, Category::EmergencyMedia].iter().any(|category| category.name() == self.class)
    }

    fn is_worse(&self, Tolerances { percent, points }: Tolerances) -> bool {
        match (self.unit, self.a, self.b) {
            // Refusing more of an attacker's calls is no fault.
            _ if self.class == Category::FakeEmergency.name() => false,
            (Unit::Loss, Some(a), Some(b)) => b > a + if self.is_emergency() { 0.0 } else { points },
            (Unit::Delay, Some(a), Some(b)) => b > a * (1.0 + percent / 100.0) && b > a + NOISE_MS,
            (Unit::Rate, Some(a), Some(b)) => b < a * (1.0 - percent / 100.0),
            (Unit::Loss | Unit::Rate, Some(_), None) => true,
            _ => false,
        }
    }

    fn change(&self) -> String {
        match (self.unit, self.a, self.b) {
            (_, a, b) if a == b => String::new(),
            (Unit::Loss, Some(a), Some(b)) => format!("{:+.2} points", b - a),
            (_, Some(a), Some(b)) if a > 0.0 => format!("{:+.1}%", (b / a - 1.0) * 100.0),
            _ => String::new(),
        }
    }
}

/// One of the two reports.
#[derive(Debug, Serialize)]
struct Saved {
    file: String,
    traffic: String,
    path: String,
    kind: &'static str,
    /// Whether it was neither interrupted nor ended by an error.
    finished: bool,
    #[serde(skip)]
    figures: Vec<(String, &'static str, Unit, f64)>,
}

impl Saved {
    fn read(path: &Path) -> anyhow::Result<Self> {
        let wrong =
            || format!("{} is not a report that `generate` or `replay` wrote with --json", path.display());
        let json: Value = serde_json::from_str(&encoding::read(path, MOST_BYTES)?).with_context(wrong)?;
        let version = json["version"].as_u64().with_context(wrong)?;
        ensure!(
            version == u64::from(Report::VERSION),
            "{} is a report of version {version}, which needs a later Bluelight",
            path.display()
        );
        let kind = match (json["search"].is_object(), json["driver"].is_string()) {
            (true, true) => "a search with frames",
            (true, false) => "a search with calls",
            _ if json["classes"].is_object() => "a run of frames",
            _ => json["calls"].as_object().map(|_| "a run of calls").with_context(wrong)?,
        };
        let [traffic, way] =
            ["traffic", "path"].map(|field| json[field].as_str().unwrap_or_default().to_owned());
        let is_cut_short = json["interrupted"] == true || json["sending"]["interrupted"] == true;
        let finished = !is_cut_short && json["dialling"]["error"].is_null();
        Ok(Self {
            file: path.display().to_string(),
            traffic,
            path: way,
            kind,
            finished,
            figures: figures(&json),
        })
    }
}

fn figures(json: &Value) -> Vec<(String, &'static str, Unit, f64)> {
    let mut figures = Vec::new();
    let mut add = |class: &str, name, unit, value: Option<f64>| {
        figures.extend(value.map(|value| (class.to_owned(), name, unit, value)))
    };
    let share = |part: f64, whole: f64| (whole > 0.0).then(|| part * 100.0 / whole);
    let count = |value: &Value| value.as_f64().unwrap_or(0.0);
    for (class, counts) in json["classes"].as_object().into_iter().flatten() {
        add(class, "offered", Unit::Count, counts["offered"].as_f64());
        add(class, "loss", Unit::Loss, share(count(&counts["lost"]), count(&counts["offered"])));
        add(class, "latency p50", Unit::Delay, counts["latency_ms"]["p50"].as_f64());
        add(class, "latency p99", Unit::Delay, counts["latency_ms"]["p99"].as_f64());
        add(class, "device p99", Unit::Delay, json["device_latency_ms"][class]["p99"].as_f64());
    }
    for (class, counts) in json["calls"].as_object().into_iter().flatten() {
        let failed: f64 =
            ["refused", "timed_out", "broken"].map(|outcome| count(&counts[outcome])).iter().sum();
        for (name, field) in [
            ("attempted", "attempted"),
            ("completed", "completed"),
            ("refused", "refused"),
            ("timed out", "timed_out"),
        ] {
            add(class, name, Unit::Count, counts[field].as_f64());
        }
        add(class, "failed", Unit::Loss, share(failed, failed + count(&counts["completed"])));
        add(class, "set-up p50", Unit::Delay, counts["setup_ms"]["p50"].as_f64());
        add(class, "set-up p99", Unit::Delay, counts["setup_ms"]["p99"].as_f64());
        let [with_audio, both_ways] = ["calls", "both_ways"].map(|field| count(&counts["audio"][field]));
        add(class, "without audio", Unit::Loss, share(with_audio - both_ways, with_audio));
    }
    for (class, question) in [(Category::Emergency.name(), "no_emergency_loss"), (EVERY_CLASS, "no_loss")] {
        let finding = &json["search"][question];
        add(
            class,
            "highest rate with no loss",
            Unit::Rate,
            finding["pps"].as_f64().or(finding["cps"].as_f64()),
        );
    }
    add(EVERY_CLASS, "frames/s", Unit::Rate, json["sending"]["pps"].as_f64());
    add(EVERY_CLASS, "calls/s", Unit::Rate, json["dialling"]["cps"].as_f64());
    figures
}

/// How run B did beside run A.
#[derive(Debug, Serialize)]
pub struct Comparison {
    version: u32,
    a: Saved,
    b: Saved,
    figures: Vec<Figure>,
    /// Whether any figure is worse than it may be, or B didn't finish.
    regressed: bool,
}

impl Comparison {
    /// Reads two reports of the same kind.
    pub fn of(a: &Path, b: &Path, tolerances: Tolerances) -> anyhow::Result<Self> {
        let (a, b) = (Saved::read(a)?, Saved::read(b)?);
        ensure!(
            a.kind == b.kind,
            "{} is {} and {} is {}: compare two of a kind",
            a.file,
            a.kind,
            b.file,
            b.kind
        );
        let (mut figures, mut places) = (Vec::<Figure>::new(), foldhash::HashMap::default());
        for (is_a, saved) in [(true, &a), (false, &b)] {
            for (class, name, unit, value) in &saved.figures {
                let place = *places.entry((class, name)).or_insert_with(|| {
                    figures.push(Figure {
                        class: class.clone(),
                        name,
                        unit: *unit,
                        a: None,
                        b: None,
                        regressed: false,
                    });
                    figures.len() - 1
                });
                *if is_a { &mut figures[place].a } else { &mut figures[place].b } = Some(*value);
            }
        }
        figures.sort_by_cached_key(|figure| {
            (!figure.is_emergency(), figure.class == EVERY_CLASS, figure.class.clone())
        });
        figures.iter_mut().for_each(|figure| figure.regressed = figure.is_worse(tolerances));
        let regressed = !b.finished || figures.iter().any(|figure| figure.regressed);
        Ok(Self { version: Report::VERSION, a, b, figures, regressed })
    }
}

impl Presentable for Comparison {
    fn layout(&self) -> Layout {
        let (a, b) = (&self.a, &self.b);
        let mut layout = Layout {
            title: format!("A: {}, B: {}", a.file, b.file),
            subtitle: b.traffic.clone(),
            footnote: "A change is from A to B.",
            ..Layout::default()
        };
        let mut table = Table::new(["class", "figure", "A", "B", "change", ""]);
        for figure @ Figure { class, name, unit, regressed, .. } in &self.figures {
            let (before, after) = (unit.show(figure.a), unit.show(figure.b));
            table.row([
                class.as_str(),
                *name,
                &before,
                &after,
                &figure.change(),
                if *regressed { "worse" } else { "" },
            ]);
            if *regressed {
                let text = format!("{class} {name} regressed from {before} to {after}");
                layout.verdicts.push(Verdict { name: format!("{class} {name}"), text, passed: false });
            }
        }
        layout.tables.push(table);
        if !b.finished {
            let text = format!("{} is of a run that didn't finish", b.file);
            layout.verdicts.push(Verdict { name: "finished".to_owned(), text, passed: false });
        }
        layout.headlines.push((layout.verdicts.len().to_string(), "regressions".to_owned()));
        layout.findings.extend([("A", a), ("B", b)].map(|(name, saved)| format!("{name}: {}.", saved.path)));
        layout.findings.extend((!self.regressed).then(|| "Nothing regressed.".to_owned()));
        layout
            .warnings
            .extend((a.traffic != b.traffic).then(|| format!("A had other traffic: {}.", a.traffic)));
        layout.warnings.extend((!a.finished).then(|| format!("{} is of a run that didn't finish.", a.file)));
        layout
    }
}
