//! What every report consists of, and its three forms for people: text, a page, and JUnit's XML.

use std::fmt::{self, Write};

use bluelight_formats::escape::printable;
use bluelight_formats::xml;
use serde::Serialize;

use super::{Check, Table};
use crate::calls::CallClass;
use crate::traffic::Category;

/// Results that have a JSON form and a [`Layout`].
pub trait Presentable: Serialize {
    /// What people see of them.
    fn layout(&self) -> Layout;
}

/// One limit, and how the run did.
#[derive(Clone, Debug)]
pub(super) struct Verdict {
    pub name: String,
    pub text: String,
    pub passed: bool,
}

impl From<&Check> for Verdict {
    fn from(check: &Check) -> Self {
        Self { name: check.name.to_owned(), text: check.to_string(), passed: check.passed }
    }
}

/// A report in words and tables. Its text may come from files and from peers, and is escaped for each form.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub(super) title: String,
    pub(super) subtitle: String,
    /// A figure and its meaning. Only the page has them.
    pub(super) headlines: Vec<(String, String)>,
    pub(super) tables: Vec<Table>,
    pub(super) findings: Vec<String>,
    pub(super) warnings: Vec<String>,
    pub(super) verdicts: Vec<Verdict>,
    /// HTML.
    pub(super) plots: String,
    pub(super) footnote: &'static str,
    pub(super) seconds: f64,
}

impl Layout {
    /// What the reader must know before trusting the figures.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The limits that were not kept, a sentence each.
    pub fn failures(&self) -> impl Iterator<Item = &str> {
        self.verdicts.iter().filter(|verdict| !verdict.passed).map(|verdict| verdict.text.as_str())
    }

    /// One page that loads nothing and runs nothing.
    pub fn html(&self) -> String {
        fmt::from_fn(|page| self.write_page(page)).to_string()
    }

    /// A suite with a test case for each limit, and one for the run itself, which fails with `error`.
    pub fn junit(&self, suite: &str, error: Option<&str>) -> String {
        fmt::from_fn(|out| self.write_suite(out, suite, error)).to_string()
    }

    fn write_page(&self, page: &mut impl Write) -> fmt::Result {
        let (title, subtitle) = (escape(&self.title), escape(&self.subtitle));
        write!(
            page,
            "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>Load test: {title}</title>\n<style>\n{}</style></head><body>\n\
             <header><p class=\"product\">Bluelight load test</p><h1>{title}</h1><p>{subtitle}</p></header>\n\
             <div class=\"headlines\">",
            include_str!("report.css"),
        )?;
        for (figure, meaning) in &self.headlines {
            write!(page, "<p><strong>{figure}</strong>{meaning}</p>")?;
        }
        page.write_str("</div>\n")?;
        for warning in &self.warnings {
            writeln!(page, "<p class=\"warning\">{}</p>", escape(warning))?;
        }
        for Verdict { text, passed, .. } in &self.verdicts {
            writeln!(
                page,
                "<p class=\"{}\">{}</p>",
                if *passed { "passed" } else { "failed" },
                escape(text)
            )?;
        }
        self.tables.iter().try_for_each(|table| write_table(page, table))?;
        writeln!(page, "<p>{}</p>\n{}", escape(&self.findings.join(" ")), self.plots)?;
        writeln!(
            page,
            "<footer>{} Bluelight {}.</footer></body></html>",
            self.footnote,
            env!("CARGO_PKG_VERSION")
        )
    }

    fn write_suite(&self, out: &mut impl Write, suite: &str, error: Option<&str>) -> fmt::Result {
        let (tests, failures, errors) =
            (1 + self.verdicts.len(), self.failures().count(), usize::from(error.is_some()));
        let (suite, seconds) = (escape(suite), self.seconds);
        let totals = format!(
            "name=\"{suite}\" tests=\"{tests}\" failures=\"{failures}\" errors=\"{errors}\" time=\"{seconds:.3}\""
        );
        writeln!(
            out,
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {totals}>\n<testsuite {totals}>"
        )?;
        let mut case = |name: &str, seconds: f64, fault: Option<(&str, &str)>, output: &str| {
            write!(out, "<testcase classname=\"{suite}\" name=\"{}\" time=\"{seconds:.3}\">", escape(name))?;
            if let Some((element, message)) = fault {
                write!(out, "<{element} message=\"{0}\">{0}</{element}>", escape(message))?;
            }
            writeln!(out, "<system-out>{}</system-out></testcase>", xml::escape(output))
        };
        case("run", seconds, error.map(|error| ("error", error)), self.to_string().trim())?;
        for Verdict { name, text, passed } in &self.verdicts {
            case(name, 0.0, (!passed).then_some(("failure", text)), &printable(text))?;
        }
        writeln!(out, "</testsuite>\n</testsuites>")
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n{}\n", printable(&self.title), printable(&self.subtitle))?;
        self.tables.iter().try_for_each(|table| writeln!(f, "{table}"))?;
        let mut lines =
            self.findings.iter().chain(&self.warnings).chain(self.verdicts.iter().map(|it| &it.text));
        lines.try_for_each(|line| writeln!(f, "{}", printable(line)))
    }
}

fn write_table(page: &mut impl Write, table: &Table) -> fmt::Result {
    page.write_str("<div class=\"table\"><table>\n")?;
    for (index, row) in table.rows.iter().enumerate() {
        let tag = if index == 0 { "th" } else { "td" };
        let mut coloured =
            Category::ALL.map(Category::name).into_iter().chain([CallClass::Registration.name()]);
        let class = coloured.find(|class| row.first().is_some_and(|name| name == class));
        write!(page, "<tr class=\"{}\">", class.unwrap_or("plain"))?;
        row.iter().try_for_each(|cell| write!(page, "<{tag}>{}</{tag}>", escape(cell)))?;
        page.write_str("</tr>\n")?;
    }
    page.write_str("</table></div>\n")
}

fn escape(text: &str) -> String {
    xml::escape(&printable(text))
}
