//! The market that a pilot sees.
//!
//! A pilot is cached under its market, so a tick must seldom change that. Rounding each of a hundred knots would
//! nearly always change one of them. So each curve is replaced by its mean to the horizon, and the few numbers that
//! are left are rounded as coarsely as the choice of a method allows.

use super::{Asset, Market, Quanto, TermVolatility, Volatility, VolatilityModel};
use crate::market::time::SAME_TIME;
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::models::parameters::PilotView;
use crate::models::{Curve, Dividend, History, LocalVolatility};
use crate::numerics::rounding::{round_correlation, round_to, rounded};

/// The distance between rounded prices, in standard deviations of the logarithm at the horizon.
const PRICE_STEP: f64 = 0.2;
/// The distance between rounded rates, unless it would move the forward by more than a price's step.
const RATE_STEP: f64 = 0.01;
/// Dividends are rounded in steps of 21%.
const DIVIDEND_STEPS_PER_DECADE: f64 = 12.0;

pub fn market(market: &Market, view: &PilotView) -> Market {
    let (process, [horizon, _]) = (view.process, view.horizons);
    let rate = round_rate(process.rate.mean(0.0, horizon), RATE_STEP);
    let rows = process.correlation.chunks(process.assets.len());
    Market {
        rate: Curve::Flat(rate),
        assets: process.assets.iter().map(|exact| asset(&market.assets[exact.place], exact, rate, view)).collect(),
        correlation: Some(rows.map(|row| row.iter().copied().map(round_correlation).collect()).collect()),
    }
}

/// The edges between rounded rates lie off the round numbers that people type.
fn round_rate(rate: f64, step: f64) -> f64 {
    (rate / step + 0.43).floor() * step
}

/// The nearest number of two significant digits.
fn two_digits(number: f64) -> f64 {
    format!("{number:.1e}").parse().unwrap_or(number)
}

/// Rounding a table would make it rough, so it keeps its numbers, and only its dates move.
fn random_volatility(given: &Volatility, view: &PilotView) -> Volatility {
    let Volatility::Model(VolatilityModel::Local(table)) = given else { return rounded(given) };
    let times = table.times.iter().map(|&time| (view.retimed)(time)).collect();
    Volatility::Model(VolatilityModel::Local(LocalVolatility { times, ..table.clone() }))
}

fn asset(given: &Asset, exact: &AssetProcess, rate: f64, view: &PilotView) -> Asset {
    let [horizon, pilot_horizon] = view.horizons;
    let volatility = two_digits((exact.law().log_variance(horizon) / horizon).sqrt());
    let price_step = (PRICE_STEP * volatility * pilot_horizon.sqrt()).clamp(1e-4, 0.1);
    let price = |price: f64| round_to(price, (std::f64::consts::LN_10 / price_step).round());
    let growth = round_rate(exact.growth.mean(0.0, horizon), RATE_STEP.min(price_step / pilot_horizon));

    // The knots that a grid has to hold are kept by their number, so that the pilot has the same levels.
    let before_horizon = |time: &f64| *time < horizon;
    let mut knots = exact.law().knots();
    knots.retain(before_horizon);
    let is_new = |time: &f64| knots.binary_search_by(|knot| knot.total_cmp(time)).is_err();
    let further_knots = exact.growth.knots().filter(before_horizon).filter(is_new).count();
    // The pilot's grid holds its own ex-dates.
    knots.retain(|&knot| exact.dividends_by(knot).last().is_none_or(|last| last.time < knot - SAME_TIME));
    let spaced = |count: usize, offset: f64| -> Vec<f64> {
        (0..=count).map(|at| pilot_horizon * (at as f64 + offset) / count.max(1) as f64).collect()
    };

    let retimed = |dividend: &Dividend| Dividend {
        time: (view.retimed)(dividend.time),
        amount: round_to(dividend.amount, DIVIDEND_STEPS_PER_DECADE),
    };
    let to_come = given.dividends.iter().filter(|dividend| dividend.time <= horizon).map(retimed);
    // A fixing that is left out is the spot, as is one that is still to come in the exact market.
    let fixings = view.past.iter().map(|&time| ((view.retimed)(time), price(exact.fixing(time))));
    let (times, prices) = fixings.filter(|&(time, fixing)| time <= 0.0 && fixing != price(exact.spot)).unzip();
    let (volatility, quanto) = match (&exact.diffusion, &given.quanto) {
        (Diffusion::Lognormal(_), _) => {
            let (times, volatilities) = (spaced(knots.len(), 0.382), vec![volatility; knots.len() + 1]);
            (Volatility::Model(VolatilityModel::Term(TermVolatility { times, volatilities, implied: false })), None)
        }
        (_, quanto) => (
            random_volatility(&given.volatility, view),
            quanto.as_ref().map(|quanto| Quanto { rate: Curve::Flat(rate), ..rounded(quanto) }),
        ),
    };
    Asset {
        name: given.name.clone(),
        spot: price(exact.spot),
        dividend_yield: Curve::of_rates(spaced(further_knots, 0.618), vec![rate - growth; further_knots + 1]),
        dividends: to_come.filter(Dividend::is_to_come).collect(),
        volatility,
        jumps: rounded(&given.jumps),
        quanto,
        history: History { times, prices },
    }
}
