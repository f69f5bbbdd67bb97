//! The numbers of a market.

use super::{Asset, Market, Quanto, Volatility, VolatilityModel};
use crate::market::implied_term::SharesLeft;
use crate::market::time::SMALLEST_GAP;
use crate::models::numbers::{ANY, Field, POSITIVE, Role, WILD_VOLATILITY, Walk, knot_before, weighs_from};
use crate::models::{HestonVolatility, heston};

pub fn declare(market: &mut Market, walk: &mut Walk) {
    let lefts = Vec::from_iter((0..market.assets.len()).map(|at| market.shares_left(at)));
    walk.curve("rate", &mut market.rate);
    for (at, left) in lefts.iter().enumerate() {
        walk.asset = Some(at);
        walk.under(format_args!("assets/{at}/"), |walk| asset(&mut market.assets[at], left, walk));
    }
    market.correlation.iter_mut().for_each(|matrix| walk.correlation(matrix));
}

fn asset(asset: &mut Asset, left: &SharesLeft, walk: &mut Walk) {
    walk.number("spot", &mut asset.spot, Field::SPOT);
    walk.curve("dividend_yield", &mut asset.dividend_yield);
    for (at, dividend) in asset.dividends.iter_mut().enumerate() {
        let from = if dividend.time > 0.0 { dividend.time } else { f64::MAX };
        let field = Field { from, ..Field::new(Role::Dividend, POSITIVE).at(dividend.time) };
        walk.entry("dividends", format_args!("/{at}/amount"), &mut dividend.amount, field);
    }
    match &mut asset.volatility {
        Volatility::Flat(flat) => walk.number("volatility", flat, Field::flat_volatility(*flat, 1.0)),
        Volatility::Model(model) => walk.under("volatility/", |walk| volatility(model, left, walk)),
    }
    asset.jumps.iter_mut().for_each(|jumps| walk.under("jumps/", |walk| jumps.numbers(walk)));
    if let Some(Quanto { rate, fx_volatility, correlation }) = &mut asset.quanto {
        walk.curve("quanto/rate", rate);
        // Only their product acts, and any will do.
        let field = |size| Field::new(Role::Diffusion(size), ANY);
        walk.number("quanto/fx_volatility", fx_volatility, Field { wild: WILD_VOLATILITY, ..field(1.0) });
        walk.number("quanto/correlation", correlation, field(4.0));
    }
}

fn volatility(model: &mut VolatilityModel, left: &SharesLeft, walk: &mut Walk) {
    match model {
        VolatilityModel::Term(term) => {
            for at in 0..term.times.len() {
                let range = if term.times[at] > 0.0 { term.range(at, left) } else { ANY };
                let (from, value) = (weighs_from(&term.times, at), &mut term.volatilities[at]);
                let field = Field { range, from, ..Field::volatility(*value).at(term.times[at]) };
                walk.entry("volatilities", format_args!("/{at}"), value, field);
            }
        }
        VolatilityModel::Local(table) => {
            for (row, values) in table.volatilities.iter_mut().enumerate() {
                smile(
                    ["volatilities", ""],
                    row,
                    [knot_before(&table.times, row), table.times[row]],
                    &table.spots,
                    values,
                    walk,
                );
            }
        }
        VolatilityModel::Surface(surface) => {
            let times: Vec<f64> = surface.slices.iter().map(|slice| slice.time).collect();
            for (row, slice) in surface.slices.iter_mut().enumerate() {
                let from = times.iter().copied().filter(|&time| slice.time - time >= SMALLEST_GAP).fold(0.0, f64::max);
                smile(
                    ["slices", "/volatilities"],
                    row,
                    [from, slice.time],
                    &slice.strikes,
                    &mut slice.volatilities,
                    walk,
                );
            }
        }
        VolatilityModel::Heston(HestonVolatility { v0, kappa, theta, sigma, rho }) => {
            heston::numbers([v0, kappa, theta, sigma, rho], walk);
        }
    }
}

/// One time's volatilities. A wing can be wild, so only the least of the first row can show a table of percentages.
fn smile(
    [table, list]: [&str; 2],
    row: usize,
    [from, time]: [f64; 2],
    strikes: &[f64],
    values: &mut [f64],
    walk: &mut Walk,
) {
    let least = (0..values.len()).min_by(|&a, &b| values[a].total_cmp(&values[b]));
    for (at, value) in values.iter_mut().enumerate() {
        let wild = if row == 0 && least == Some(at) { WILD_VOLATILITY } else { f64::INFINITY };
        let field = Field { from, wild, label: [Some(time), strikes.get(at).copied()], ..Field::volatility(*value) };
        walk.entry(table, format_args!("/{row}{list}/{at}"), value, field);
    }
}
