//! A quantity over two indices, as a shaded table.

use maud::{Markup, html};

use super::chart::Scale;
use crate::figures::significant;

/// The darkest cell's share of the accent colour, in percent. Text stays legible on it.
const DEEPEST: f64 = 55.0;

pub(super) fn heat_map(title: &str, scale: Scale, cells: &[([u32; 2], f64)]) -> Option<Markup> {
    let extent =
        |axis: usize| Some(cells.iter().map(|cell| cell.0[axis]).min()?..=cells.iter().map(|cell| cell.0[axis]).max()?);
    let (columns, rows) = (extent(0)?, extent(1)?);
    let sizes = cells.iter().map(|&(_, number)| scale.apply(number)).filter(|size| size.is_finite());
    let (low, high) = (sizes.clone().fold(f64::MAX, f64::min), sizes.fold(f64::MIN, f64::max));
    let depth = |number| (DEEPEST * (scale.apply(number) - low) / (high - low)).max(4.0).round();
    Some(html! {
        figure.wide[columns.clone().count() > 5] {
            figcaption { (title) }
            div.scroll {
                table.heat {
                    @for row in rows.rev() {
                        tr {
                            th scope="row" { (row) }
                            @for column in columns.clone() {
                                @match cells.iter().find(|cell| cell.0 == [column, row]) {
                                    Some(&(_, number)) => td style={ "--depth:" (depth(number)) "%" } { (short(number)) },
                                    None => td {},
                                }
                            }
                        }
                    }
                    tr { th {} @for column in columns.clone() { th scope="col" { (column) } } }
                }
            }
            p.muted { "first index across, second up" }
        }
    })
}

fn short(number: f64) -> String {
    if number == 0.0 || (0.01..1e4).contains(&number.abs()) { significant(number, 2) } else { format!("{number:.1e}") }
}
