//! A result as text for a terminal.

use crate::Outcome;
use crate::figures::{Summary, Table, printable};

pub(super) fn render(outcome: &Outcome) -> String {
    let (summary, warnings) = match outcome {
        Outcome::Estimate(estimate) => (Summary::of_estimate(estimate), &estimate.warnings),
        Outcome::Pilot(report) => (Summary::of_pilot(report), &report.warnings),
        Outcome::Calibration(calibration) => (Summary::of_calibration(calibration), &calibration.warnings),
    };
    let width = summary.facts.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    let facts = summary.facts.iter().map(|(label, text)| format!("{label:width$}  {}\n", printable(text)));
    let warnings =
        warnings.iter().map(|warning| format!("\nwarning ({}): {}\n", warning.code, printable(&warning.message)));
    facts.chain(summary.tables.iter().map(columns)).chain(warnings).collect()
}

/// The first column names the row, and the others hold numbers, which line up on the right.
fn columns(table: &Table) -> String {
    let cells = |row: &Vec<String>| row.iter().map(|cell| printable(cell)).collect();
    let rows: Vec<Vec<String>> = [&table.header].into_iter().chain(&table.rows).map(cells).collect();
    let widths: Vec<_> =
        (0..table.header.len()).map(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0)).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).skip(1).map(|(cell, &width)| format!("  {cell:>width$}"));
        format!("\n{:1$}{2}", row[0], widths[0], cells.collect::<String>())
    };
    rows.iter().map(line).collect::<String>() + "\n"
}
