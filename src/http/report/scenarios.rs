//! Plots of scenarios: a price's ladders, and the distribution of a risk's losses.

use maud::Markup;
use serde::Deserialize;
use serde_json::Value;

use super::chart::{Scale, Series, chart};
use super::intervals::{Interval, intervals};
use crate::Estimate;
use crate::figures::grouped;
use crate::tasks::estimate::ScenarioChange;
use crate::tasks::price::scenarios::{Change, Scenario};

/// The fewest scenarios of a ladder, and the most that are plotted one under another.
const FEWEST_RUNGS: usize = 3;
const MAX_ROWS: usize = 20;
/// The most points of a distribution.
const MAX_POINTS: usize = 250;

/// A scenario that does one thing to all its pointers: the word for that with those pointers, and the amount.
fn rung(scenario: &Scenario) -> Option<((&'static str, Vec<&str>), f64)> {
    let what = |change: &Change| {
        let kinds = [("added", change.add), ("multiple", change.multiply), ("value", change.set)];
        kinds.into_iter().find_map(|(word, amount)| Some((word, amount?)))
    };
    let (word, amount) = what(scenario.changes.first()?).filter(|_| scenario.valuation_date.is_none())?;
    let pointers =
        scenario.changes.iter().map(|change| (what(change) == Some((word, amount))).then_some(&*change.pointer));
    Some(((word, pointers.collect::<Option<_>>()?), amount))
}

/// Each ladder is a line. The other scenarios are bars.
pub(super) fn of_price(estimate: &Estimate, request: &Value) -> Vec<Markup> {
    let (scenarios, mut plots) = (Vec::<Scenario>::deserialize(&request["scenarios"]).unwrap_or_default(), Vec::new());
    let mut others = Vec::new();
    let all = scenarios.iter().map(rung).zip(estimate.scenarios.iter().flatten());
    for (kind, members) in grouped(all, |(rung, _)| rung.as_ref().map(|(kind, _)| kind.clone())) {
        let Some((word, pointers)) = kind.filter(|_| members.len() >= FEWEST_RUNGS) else {
            others.extend(members.into_iter().map(|(_, result)| result));
            continue;
        };
        let more = if pointers.len() > 1 { format!(" and {} more", pointers.len() - 1) } else { String::new() };
        let points = members.iter().filter_map(|(rung, result)| Some((rung.as_ref()?.1, result.change.value)));
        let title = format!("Change in value, by {}{more}", pointers[0]);
        plots.extend(chart(&title, (word, Scale::Linear), Scale::Linear, vec![Series::line("", points)]));
    }
    plots.extend((!others.is_empty()).then(|| bars(others)));
    plots
}

fn bars(mut scenarios: Vec<&ScenarioChange>) -> Markup {
    let mut title = "Change in value".into();
    if scenarios.len() > MAX_ROWS {
        scenarios.sort_by(|a, b| b.change.value.abs().total_cmp(&a.change.value.abs()));
        title = format!("The {MAX_ROWS} largest changes in value, of {}", scenarios.len());
    }
    let rows = scenarios.iter().map(|own| Interval { name: &own.id, value: own.change.value, rmse: own.change.rmse });
    intervals(&title, &Vec::from_iter(rows.take(MAX_ROWS)), true)
}

/// The share of the losses that are at most each amount. Of many scenarios it shows evenly many, down from the worst.
pub(super) fn of_risk(estimate: &Estimate) -> Option<Markup> {
    let mut losses = Vec::from_iter(estimate.scenarios.iter().flatten().map(|own| -own.change.value));
    losses.sort_by(f64::total_cmp);
    let shown = (0..losses.len()).rev().step_by(losses.len().div_ceil(MAX_POINTS).max(1));
    let of_scenarios = shown.map(|at| (losses[at], (at + 1) as f64 / losses.len() as f64));
    let points = of_scenarios.chain(estimate.loss_quantiles.iter().map(|own| (own.loss, own.probability)));
    let title =
        if losses.is_empty() { "Distribution of the loss, roughly" } else { "Distribution of the scenarios' losses" };
    chart(title, ("loss", Scale::Linear), Scale::Linear, vec![Series::line("", points)])
}
