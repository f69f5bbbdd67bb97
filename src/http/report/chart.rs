//! Line charts as inline SVG.

use maud::{Markup, html};

pub(super) const WIDTH: f64 = 320.0;
const HEIGHT: f64 = 210.0;
/// The edges of the plotting area.
const LEFT: f64 = 46.0;
pub(super) const RIGHT: f64 = WIDTH - 14.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = HEIGHT - 36.0;
const MOST_INTERVALS: f64 = 6.0;
/// The style sheet has this many series colours.
const COLOURS: usize = 7;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scale {
    Linear,
    /// Linear, with ticks on whole numbers only.
    Whole,
    /// Shows the size of a number, and leaves out zeros.
    Log,
}

impl Scale {
    pub fn apply(self, number: f64) -> f64 {
        if self == Self::Log { number.abs().log10() } else { number }
    }
}

pub(super) struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
    pub joined: bool,
}

impl Series {
    pub fn line(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut points = Vec::from_iter(points);
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { name: name.into(), points, joined: true }
    }
}

/// An axis that starts and ends on a tick. Its numbers have been through its scale.
pub(super) struct Axis {
    scale: Scale,
    first: f64,
    step: f64,
    intervals: u32,
}

impl Axis {
    pub fn spanning(scale: Scale, numbers: impl Iterator<Item = f64>) -> Self {
        let (low, high) = numbers.fold((f64::MAX, f64::MIN), |(low, high), number| (low.min(number), high.max(number)));
        // A constant goes in the middle.
        let margin = if scale == Scale::Linear && low == high { (high.abs() / 2.0).max(0.5) } else { 0.0 };
        let (low, high) = (low - margin, high + margin);
        let rough = (high - low).max(1e-3 * high.abs()).max(1e-300) / MOST_INTERVALS;
        let decade = 10_f64.powf(rough.log10().floor());
        let step = match scale {
            Scale::Linear => [1.0, 2.0, 5.0].into_iter().find(|size| size * decade >= rough).unwrap_or(10.0) * decade,
            Scale::Whole | Scale::Log => rough.ceil(),
        };
        // The slack keeps a number that is on a tick but for rounding from adding an interval.
        let first = (low / step + 1e-9).floor() * step;
        Self { scale, first, step, intervals: (((high - first) / step - 1e-9).ceil() as u32).max(1) }
    }

    pub fn place(&self, number: f64, start: f64, end: f64) -> f64 {
        let share = (number - self.first) / (self.step * f64::from(self.intervals));
        ((start + share * (end - start)) * 10.0).round() / 10.0
    }

    pub fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        (0..=self.intervals).map(|at| self.first + f64::from(at) * self.step).map(|tick| (tick, self.label(tick)))
    }

    fn label(&self, tick: f64) -> String {
        match self.scale {
            Scale::Log if (-3.0..=3.0).contains(&tick) => format!("{:.*}", -tick as usize, 10_f64.powf(tick)),
            Scale::Log => format!("1e{tick}"),
            _ if tick.abs() < self.step / 2.0 => "0".into(),
            _ if !(1e-5..1e5).contains(&self.step) => format!("{tick:.1e}"),
            _ => format!("{tick:.*}", -self.step.log10().floor() as usize),
        }
    }
}

/// A chart, or nothing if no point can be shown.
pub(super) fn chart(
    title: &str,
    (x_name, x_scale): (&str, Scale),
    y_scale: Scale,
    mut series: Vec<Series>,
) -> Option<Markup> {
    for Series { points, .. } in &mut series {
        points.iter_mut().for_each(|(x, y)| (*x, *y) = (x_scale.apply(*x), y_scale.apply(*y)));
        points.retain(|(x, y)| x.is_finite() && y.is_finite());
    }
    series.retain(|series| !series.points.is_empty());
    series.first()?;
    let points = || series.iter().flat_map(|series| &series.points);
    let x_axis = Axis::spanning(x_scale, points().map(|point| point.0));
    let y_axis = Axis::spanning(y_scale, points().map(|point| point.1));
    let (x, y) = (|x| x_axis.place(x, LEFT, RIGHT), |y| y_axis.place(y, BOTTOM, TOP));
    let colour = |at: usize| format!("series-{}", at % COLOURS);
    Some(html! {
        figure {
            figcaption { (title) }
            svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } role="img" aria-label={ (title) " against " (x_name) } {
                @for (tick, label) in y_axis.ticks() {
                    line x1=(LEFT) x2=(RIGHT) y1=(y(tick)) y2=(y(tick)) {}
                    text x=(LEFT - 7.0) y=(y(tick) + 4.0) text-anchor="end" { (label) }
                }
                @for (tick, label) in x_axis.ticks() {
                    text x=(x(tick)) y=(BOTTOM + 16.0) text-anchor="middle" { (label) }
                }
                text x=((LEFT + RIGHT) / 2.0) y=(HEIGHT - 4.0) text-anchor="middle" { (x_name) }
                @for (at, Series { points, joined, .. }) in series.iter().enumerate() {
                    g.(colour(at)) {
                        @if *joined { polyline points={ @for point in points { (x(point.0)) "," (y(point.1)) " " } } {} }
                        @for point in points { circle.open[!joined] cx=(x(point.0)) cy=(y(point.1)) r=(if *joined { 2.5 } else { 4.0 }) {} }
                    }
                }
            }
            @if series.len() > 1 {
                ul.legend { @for (at, series) in series.iter().enumerate() { li.(colour(at)) { span { (series.name) } } } }
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: Scale, numbers: &[f64]) -> String {
        let axis = Axis::spanning(scale, numbers.iter().map(|&number| scale.apply(number)));
        axis.ticks().map(|(_, label)| label).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn ticks_are_round_and_cover_the_data() {
        assert_eq!(labels(Scale::Linear, &[0.158, 0.262]), "0.14 0.16 0.18 0.20 0.22 0.24 0.26 0.28");
        assert_eq!(labels(Scale::Log, &[-3e-5, 60.0]), "1e-6 1e-4 0.01 1 100");
        assert_eq!(labels(Scale::Whole, &[0.0, 3.0]), "0 1 2 3");
        assert_eq!(labels(Scale::Linear, &[1.0]), "0.4 0.6 0.8 1.0 1.2 1.4 1.6");
    }
}
