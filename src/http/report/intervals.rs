//! Named estimates one under another, each with its error bar, as inline SVG.

use maud::{Markup, html};

use super::chart::{Axis, RIGHT, Scale, WIDTH};
use crate::figures::{significant, to_precision_of};

/// The left edge of the plotting area. The names stand before it.
const LEFT: f64 = 84.0;
const ROW_HEIGHT: f64 = 22.0;
/// The characters of a name that fit.
const NAME_LENGTH: usize = 12;
/// An error bar reaches this many times the rmse to each side.
const REACH: f64 = 2.0;

pub(super) struct Interval<'a> {
    pub name: &'a str,
    pub value: f64,
    pub rmse: f64,
}

/// With `from_zero`, each value is a bar; without, it is a point, and the axis spans the error bars alone.
pub(super) fn intervals(title: &str, rows: &[Interval<'_>], from_zero: bool) -> Markup {
    let ends = |row: &Interval<'_>| [row.value - REACH * row.rmse, row.value + REACH * row.rmse];
    let axis = Axis::spanning(Scale::Linear, rows.iter().flat_map(ends).chain(from_zero.then_some(0.0)));
    let x = |number| axis.place(number, LEFT, RIGHT);
    let bottom = ROW_HEIGHT * rows.len() as f64;
    let shortened = |name: &str| match name.chars().count() {
        ..=NAME_LENGTH => name.to_owned(),
        _ => name.chars().take(NAME_LENGTH - 1).chain(['…']).collect(),
    };
    html! {
        figure {
            figcaption { (title) }
            svg viewBox={ "0 0 " (WIDTH) " " (bottom + 20.0) } role="img" aria-label=(title) {
                @for (at, (tick, label)) in axis.ticks().enumerate() {
                    line x1=(x(tick)) x2=(x(tick)) y1="0" y2=(bottom) {}
                    @if at % 2 == 0 { text x=(x(tick)) y=(bottom + 16.0) text-anchor="middle" { (label) } }
                }
                @for (at, row) in rows.iter().enumerate() {
                    @let y = ROW_HEIGHT * (at as f64 + 0.5);
                    g.series-0 {
                        title { (row.name) ": " (to_precision_of(row.value, row.rmse)) " ± " (significant(row.rmse, 2)) }
                        text x=(LEFT - 7.0) y=(y + 4.0) text-anchor="end" { (shortened(row.name)) }
                        @if from_zero { polyline.span points={ (x(0.0)) "," (y) " " (x(row.value)) "," (y) } {} }
                        polyline points={ @for end in ends(row) { (x(end)) "," (y) " " } } {}
                        circle cx=(x(row.value)) cy=(y) r="3" {}
                    }
                }
            }
            p.muted { "Error bars are ± " (REACH) " rmse." }
        }
    }
}
