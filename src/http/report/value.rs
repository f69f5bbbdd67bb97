//! Plots of what a value is made of.

use maud::Markup;

use super::chart::{Scale, Series, chart};
use super::intervals::{Interval, intervals};
use crate::Estimate;
use crate::tasks::estimate::{Bounds, CashFlow, TradeValue};

/// Of a book with more trades than this, the largest are plotted.
const MAX_TRADES: usize = 20;

pub(super) fn of_estimate(estimate: &Estimate) -> Vec<Markup> {
    let flows = cash_flows(estimate.cash_flows.as_deref().unwrap_or_default());
    estimate.trades.as_deref().map(trades).into_iter().chain(estimate.bounds.iter().map(bounds)).chain(flows).collect()
}

fn trades(trades: &[TradeValue]) -> Markup {
    let mut rows =
        Vec::from_iter(trades.iter().map(|trade| Interval { name: &trade.id, value: trade.value, rmse: trade.rmse }));
    if rows.len() <= MAX_TRADES {
        return intervals("Trades", &rows, true);
    }
    rows.sort_by(|a, b| b.value.abs().total_cmp(&a.value.abs()));
    intervals(&format!("The {MAX_TRADES} largest trades"), &rows[..MAX_TRADES], true)
}

fn bounds(Bounds { lower, upper }: &Bounds) -> Markup {
    let rows = [("upper", upper), ("lower", lower)];
    intervals("Bounds", &rows.map(|(name, bound)| Interval { name, value: bound.value, rmse: bound.rmse }), false)
}

fn cash_flows(flows: &[CashFlow]) -> impl Iterator<Item = Markup> {
    type Reading = fn(&CashFlow) -> f64;
    let readings: [(_, Reading); 2] =
        [("Value paid", |flow| flow.value), ("Chance of ending", |flow| flow.stop_probability)];
    readings.into_iter().filter(|(_, read)| flows.len() > 1 && flows.iter().any(|flow| read(flow) != 0.0)).filter_map(
        |(title, read)| {
            let series = Series::line("", flows.iter().map(|flow| (flow.time, read(flow))));
            chart(title, ("years", Scale::Linear), Scale::Linear, vec![series])
        },
    )
}
