//! The findings of a search in words, whether it was for frames or for calls.

use super::Layout;
use super::table::rate;
use crate::measure::{Bound, Finding};

impl Layout {
    /// `findings` are for emergency calls and for all. `things` is `frames` or `calls`.
    pub(super) fn add_findings(&mut self, findings: [Finding; 2], things: &str, is_interrupted: bool) {
        for (finding, question) in findings.into_iter().zip(["no emergency loss", "no loss at all"]) {
            let sign = if finding.limited_by == Bound::Device && !is_interrupted { "" } else { "≥ " };
            let figure = finding.pps.map_or("-".to_owned(), |found| format!("{sign}{}", rate(found)));
            self.headlines.push((figure, format!("{things}/s with {question}")));
            self.findings.push(format!(
                "Highest rate with {question}: {}.",
                describe(finding, things, is_interrupted)
            ));
        }
        if is_interrupted {
            self.warnings.push("The search was interrupted: these are the trials that had ended.".to_owned());
        }
    }
}

fn describe(finding: Finding, things: &str, is_interrupted: bool) -> String {
    match (finding.pps.map(|found| format!("{} {things}/s", rate(found))), finding.limited_by) {
        (Some(found), _) if is_interrupted => format!("at least {found}"),
        (None, _) if is_interrupted => "unknown, since no trial had passed yet".to_owned(),
        (Some(found), Bound::Device | Bound::Traffic) => found,
        (Some(found), Bound::Tester) => format!("at least {found}, which is the tester's own limit"),
        (Some(found), Bound::Ceiling) => format!("at least {found}, the highest that was asked for"),
        (None, Bound::Traffic) => format!("unknown, since the traffic holds no such {things}"),
        (None, Bound::Tester) => "unknown, since the tester itself dropped some at every rate".to_owned(),
        (None, _) => format!("none, since every trial that held such {things} lost some"),
    }
}
