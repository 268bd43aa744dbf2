//! Line plots as SVG, with no script: hovering over a point shows its value.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use super::grouped;

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 250.0;
const LEFT: f64 = 58.0;
const RIGHT: f64 = 24.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = 42.0;

/// How values are laid along an axis.
#[derive(Clone, Copy, Debug)]
pub enum Scale {
    /// From 0 to a round number above the greatest.
    Linear,
    /// From 0 to 100.
    Percent,
    /// Whole powers of ten.
    Logarithmic,
}

/// A plot with a line for each class.
pub struct Plot<'a> {
    pub title: &'a str,
    /// The label of the horizontal axis.
    pub across: (&'a str, Scale),
    /// The unit of the vertical axis.
    pub up: (&'a str, Scale),
    pub lines: Lines,
}

/// Each class's name, and its points.
pub type Lines = Vec<(String, Vec<(f64, f64)>)>;

/// A place on the horizontal axis, and the counts of each class there.
pub type Point<'a, K, C> = (f64, &'a BTreeMap<K, C>);

/// `value` is given the index of each point, and one class's counts.
pub fn lines<K: Ord + ToString, C>(
    points: &[Point<'_, K, C>],
    value: impl Fn(usize, &C) -> Option<f64>,
) -> Lines {
    let mut lines = BTreeMap::<&K, Vec<(f64, f64)>>::new();
    for (index, (at, classes)) in points.iter().enumerate() {
        for (class, counts) in *classes {
            lines.entry(class).or_default().extend(value(index, counts).map(|value| (*at, value)));
        }
    }
    lines.into_iter().map(|(class, points)| (class.to_string(), points)).collect()
}

/// The lengths and the middles of intervals that are given by start and length. A sliver at the end would show as a
/// wild rate, and is left out.
pub fn over_time<T>(intervals: impl Iterator<Item = (f64, f64, T)>) -> (Vec<f64>, Vec<(f64, T)>) {
    let mut intervals = intervals.peekable();
    let width = intervals.peek().map_or(0.0, |first| first.1);
    let whole = intervals.filter(|(_, seconds, _)| *seconds >= width / 2.0 && width > 0.0);
    whole.map(|(start, seconds, counts)| (seconds, (start + seconds / 2.0, counts))).unzip()
}

/// Plots under one heading and one legend, in HTML; nothing if they have no lines.
pub fn section<'a>(title: &str, plots: impl IntoIterator<Item = Plot<'a>>) -> String {
    let plots: Vec<Plot<'_>> = plots.into_iter().collect();
    let Some(first) = plots.first().filter(|plot| !plot.lines.is_empty()) else { return String::new() };
    let legend: String =
        first.lines.iter().map(|(class, _)| format!("<li class=\"{class}\">{class}</li>")).collect();
    let plots: String = plots.iter().map(Plot::to_string).collect();
    format!(
        "<section><h2>{title}</h2><ul class=\"legend\">{legend}</ul><div class=\"plots\">\n{plots}</div></section>\n"
    )
}

struct Axis {
    is_logarithmic: bool,
    /// At least two, rising.
    ticks: Vec<f64>,
}

impl Axis {
    /// The least value that a logarithmic axis shows.
    const FLOOR: f64 = 0.001;

    fn new(scale: Scale, values: impl Iterator<Item = f64> + Clone) -> Self {
        let greatest = values.clone().fold(Self::FLOOR, f64::max);
        let ticks = match scale {
            Scale::Percent => vec![0.0, 25.0, 50.0, 75.0, 100.0],
            Scale::Linear => {
                let power = 10_f64.powf((greatest / 6.0).log10().floor());
                let fits = |step: &f64| greatest / step <= 6.0;
                let step =
                    [1.0, 2.0, 5.0].map(|digit| digit * power).into_iter().find(fits).unwrap_or(10.0 * power);
                (0..=(greatest / step).ceil() as u32).map(|index| f64::from(index) * step).collect()
            }
            Scale::Logarithmic => {
                let first = values.fold(greatest, f64::min).max(Self::FLOOR).log10().floor() as i32;
                let last = (greatest.log10().ceil() as i32).max(first + 1);
                (first..=last).map(|exponent| 10_f64.powi(exponent)).collect()
            }
        };
        Self { is_logarithmic: matches!(scale, Scale::Logarithmic), ticks }
    }

    /// How far along the axis a value lies, from 0 to 1.
    fn place(&self, value: f64) -> f64 {
        let along = |value: f64| if self.is_logarithmic { value.max(Self::FLOOR).log10() } else { value };
        let [first, last] = [self.ticks.first(), self.ticks.last()].map(|tick| along(*tick.unwrap_or(&0.0)));
        ((along(value) - first) / (last - first)).clamp(0.0, 1.0)
    }
}

impl fmt::Display for Plot<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let points = self.lines.iter().flat_map(|(_, points)| points);
        let across = Axis::new(self.across.1, points.clone().map(|point| point.0));
        let up = Axis::new(self.up.1, points.map(|point| point.1));
        let x = |value| LEFT + across.place(value) * (WIDTH - LEFT - RIGHT);
        let y = |value| HEIGHT - BOTTOM - up.place(value) * (HEIGHT - TOP - BOTTOM);
        let (title, label, unit) = (self.title, self.across.0, self.up.0);

        write!(f, "<figure><figcaption>{title} <small>{unit}</small></figcaption>")?;
        write!(f, "<svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" aria-label=\"{title}\">")?;
        for &tick in &up.ticks {
            let (y, text) = (y(tick), number(tick));
            write!(f, "<path class=\"grid\" d=\"M{LEFT} {y:.1}H{}\"/>", WIDTH - RIGHT)?;
            write!(f, "<text x=\"{}\" y=\"{:.1}\" text-anchor=\"end\">{text}</text>", LEFT - 8.0, y + 4.0)?;
        }
        let mut centred = |x: f64, y: f64, text: &str| {
            write!(f, "<text x=\"{x:.1}\" y=\"{y}\" text-anchor=\"middle\">{text}</text>")
        };
        across.ticks.iter().try_for_each(|&tick| centred(x(tick), HEIGHT - BOTTOM + 18.0, &number(tick)))?;
        centred((LEFT + WIDTH - RIGHT) / 2.0, HEIGHT - 5.0, label)?;

        // The highest class is drawn last, and so lies on top.
        for (category, points) in self.lines.iter().rev() {
            let mut path = String::new();
            points.iter().try_for_each(|point| write!(path, "{:.1},{:.1} ", x(point.0), y(point.1)))?;
            let radius = if points.len() > 40 { 1.2 } else { 3.0 };
            write!(f, "<g class=\"{category}\"><polyline points=\"{}\"/>", path.trim_end())?;
            for &(at, value) in points {
                write!(f, "<circle cx=\"{:.1}\" cy=\"{:.1}\" r=\"{radius}\">", x(at), y(value))?;
                write!(f, "<title>{category}: {} {unit} at {}</title></circle>", number(value), number(at))?;
            }
            f.write_str("</g>")?;
        }
        f.write_str("</svg></figure>\n")
    }
}

fn number(value: f64) -> String {
    if value >= 1000.0 { grouped(value.round() as u64) } else { ((value * 1e3).round() / 1e3).to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn axes_end_on_round_numbers_whatever_the_values() {
        let ticks = |scale, values: &[f64]| {
            Axis::new(scale, values.iter().copied())
                .ticks
                .into_iter()
                .map(number)
                .collect::<Vec<_>>()
                .join(" ")
        };
        assert_eq!(ticks(Scale::Linear, &[3.0, 21_400.0]), "0 5,000 10,000 15,000 20,000 25,000");
        assert_eq!(ticks(Scale::Logarithmic, &[0.04, 310.0]), "0.01 0.1 1 10 100 1,000");
        assert_eq!(ticks(Scale::Logarithmic, &[0.0]), "0.001 0.01");
        for scale in [Scale::Linear, Scale::Logarithmic] {
            assert_eq!(Axis::new(scale, [].into_iter()).place(0.0), 0.0);
        }
    }
}
