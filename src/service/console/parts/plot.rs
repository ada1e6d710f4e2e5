//! Plots, as inline SVG. What they are given is already binned.

use maud::{Markup, PreEscaped, html};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::numbers::on_scale;
use crate::genetics::follow_ups::overview::Distribution;

const COLOURS: [RGBColor; 4] = [
    RGBColor(23, 107, 93),
    RGBColor(196, 112, 30),
    RGBColor(62, 98, 168),
    RGBColor(140, 78, 140),
];
const INK: RGBColor = RGBColor(72, 84, 82);
const GRID: RGBColor = RGBColor(230, 234, 231);

type Point = (f64, f64);

pub enum Marks {
    Line(Vec<Point>),
    /// Each from its first corner to its second.
    Bars(Vec<[Point; 2]>),
    /// Each with its opacity.
    Dots(Vec<(Point, f64)>),
    /// Where the points would lie if both axes agreed.
    Diagonal,
}

impl Marks {
    pub fn line(points: impl Iterator<Item = Point>) -> Self {
        Self::Line(points.filter(|(x, y)| (x + y).is_finite()).collect())
    }

    fn points(&self) -> Vec<Point> {
        match self {
            Self::Line(points) => points.clone(),
            Self::Bars(bars) => bars.concat(),
            Self::Dots(dots) => dots.iter().map(|(point, _)| *point).collect(),
            Self::Diagonal => Vec::new(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ticks {
    Decimal,
    Whole,
    /// The values are logarithms to base 10.
    Powers,
    Hidden,
}

impl Ticks {
    pub fn along(self, title: &str) -> Axis {
        Axis {
            title: title.into(),
            ticks: self,
        }
    }
}

pub struct Axis {
    title: String,
    ticks: Ticks,
}

pub struct Plot {
    pub title: String,
    x: Axis,
    y: Axis,
    /// With a name where the legend is to show it.
    pub marks: Vec<(String, Marks)>,
    /// Texts along the foot of the plot.
    pub labels: Vec<(f64, String)>,
}

fn span(values: impl Iterator<Item = f64>, ticks: Ticks) -> std::ops::Range<f64> {
    let (least, greatest) = values.fold((f64::MAX, f64::MIN), |(low, high), value| {
        (low.min(value), high.max(value))
    });
    let least_width = if matches!(ticks, Ticks::Whole | Ticks::Powers) {
        2.0
    } else {
        1e-6 * least.abs().max(1e-3)
    };
    let margin = (0.04 * (greatest - least)).max((least_width - (greatest - least)) / 2.0);
    least - margin..greatest + margin
}

fn tick(value: f64, ticks: Ticks, range: &std::ops::Range<f64>) -> String {
    let is_whole = (value - value.round()).abs() < 1e-9;
    match ticks {
        // Adding zero turns −0 into 0.
        Ticks::Decimal => on_scale(value + 0.0, 10.0 * (range.end - range.start)),
        Ticks::Whole if is_whole => format!("{:.0}", value + 0.0),
        Ticks::Powers if is_whole => format!("1e{:.0}", value + 0.0).replace('-', "−"),
        _ => String::new(),
    }
}

impl Plot {
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self {
            title: title.into(),
            x,
            y,
            marks: Vec::new(),
            labels: Vec::new(),
        }
    }

    pub fn with(mut self, name: &str, marks: Marks) -> Self {
        self.marks.push((name.into(), marks));
        self
    }

    pub fn histogram(title: impl Into<String>, x: &str, distribution: &Distribution) -> Self {
        let least = distribution.percentiles.first().unwrap_or(&0.0);
        let greatest = distribution.percentiles.last().unwrap_or(&0.0);
        let counts = &distribution.histogram;
        let edge = |bin: f64| least + (greatest - least) * bin / counts.len() as f64;
        let bar = |(bin, &count): (usize, &usize)| {
            [
                (edge(bin as f64), 0.0),
                (edge(bin as f64 + 0.85), count as f64),
            ]
        };

        let bars = Marks::Bars(counts.iter().enumerate().map(bar).collect());
        Self::new(
            title,
            Ticks::Decimal.along(x),
            Ticks::Whole.along("Animals"),
        )
        .with("", bars)
    }

    /// From cells of x, y and a count.
    pub fn scatter(title: impl Into<String>, x: &str, y: &str, cells: &[[f64; 3]]) -> Self {
        let most = cells.iter().map(|&[_, _, count]| count).fold(2.0, f64::max);
        let dot = |&[x, y, count]: &[f64; 3]| ((x, y), 0.45 + 0.55 * count.ln() / most.ln());
        Self::new(title, Ticks::Decimal.along(x), Ticks::Decimal.along(y))
            .with("", Marks::Dots(cells.iter().map(dot).collect()))
            .with("", Marks::Diagonal)
    }

    /// From iterations and their residuals.
    pub fn convergence(points: impl Iterator<Item = Point>) -> Self {
        let points: Vec<Point> = points
            .filter(|(_, residual)| *residual > 0.0)
            .map(|(x, y)| (x, y.log10()))
            .collect();
        let thinned = points
            .iter()
            .step_by(points.len() / 300 + 1)
            .chain(points.last())
            .copied()
            .collect();

        Self::new(
            "Convergence",
            Ticks::Whole.along("Iteration"),
            Ticks::Powers.along("Relative residual"),
        )
        .with("", Marks::Line(thinned))
    }

    fn svg(&self) -> Option<String> {
        let points: Vec<Point> = self
            .marks
            .iter()
            .flat_map(|(_, marks)| marks.points())
            .collect();
        if points.is_empty() || points.iter().any(|(x, y)| !(x + y).is_finite()) {
            return None;
        }

        let x = span(points.iter().map(|point| point.0), self.x.ticks);
        let mut y = span(points.iter().map(|point| point.1), self.y.ticks);
        y.start -= if self.labels.is_empty() {
            0.0
        } else {
            0.08 * (y.end - y.start)
        };

        let mut svg = String::new();
        let font = ("sans-serif", 16).into_font().color(&INK);
        let area = SVGBackend::with_string(&mut svg, (460, 280)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(8)
            .margin_right(16)
            .x_label_area_size(44)
            .y_label_area_size(72)
            .build_cartesian_2d(x.clone(), y.clone())
            .ok()?;

        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GRID)
            .x_labels(if self.x.ticks == Ticks::Hidden { 0 } else { 7 })
            .y_labels(6)
            .x_label_formatter(&|value| tick(*value, self.x.ticks, &x))
            .y_label_formatter(&|value| tick(*value, self.y.ticks, &y))
            .x_desc(&self.x.title)
            .y_desc(&self.y.title)
            .label_style(font.clone())
            .draw()
            .ok()?;

        let canvas = chart.plotting_area();
        for ((_, marks), colour) in self.marks.iter().zip(COLOURS.iter().cycle()) {
            let low = x.start.max(y.start);
            let high = x.end.min(y.end);
            match marks {
                Marks::Line(points) if points.len() == 1 => {
                    canvas.draw(&Circle::new(points[0], 3, colour.filled()))
                }
                Marks::Line(points) => {
                    canvas.draw(&PathElement::new(points.clone(), colour.stroke_width(2)))
                }
                Marks::Bars(bars) => bars
                    .iter()
                    .try_for_each(|bar| canvas.draw(&Rectangle::new(*bar, colour.filled()))),
                Marks::Dots(dots) => dots.iter().try_for_each(|(at, opacity)| {
                    canvas.draw(&Circle::new(*at, 2, colour.mix(*opacity).filled()))
                }),
                Marks::Diagonal if low < high => {
                    canvas.draw(&PathElement::new([(low, low), (high, high)], colour))
                }
                Marks::Diagonal => Ok(()),
            }
            .ok()?;
        }

        let centred = font.pos(Pos::new(HPos::Center, VPos::Bottom));
        for (at, label) in &self.labels {
            canvas
                .draw(&Text::new(label.as_str(), (*at, y.start), &centred))
                .ok()?;
        }

        drop(chart);
        drop(area);
        Some(svg)
    }
}

/// Nothing, where there is nothing to draw. plotters escapes the texts that it writes.
impl maud::Render for Plot {
    fn render(&self) -> Markup {
        let Some(svg) = self.svg() else {
            return Markup::default();
        };
        let description = format!("{}: {} against {}", self.title, self.y.title, self.x.title);
        let named = self
            .marks
            .iter()
            .enumerate()
            .filter(|(_, (name, _))| !name.is_empty());

        html! { figure.card {
            figcaption { (self.title) }
            div role="img" aria-label=(description) { (PreEscaped(svg)) }
            p.legend {
                @for (at, (name, _)) in named {
                    span class={ "series-" (at % COLOURS.len()) } { (name) }
                }
            }
        } }
    }
}
