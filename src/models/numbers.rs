//! The market numbers of a model: those that a price has a sensitivity to. Times, strikes and history are not.

use std::fmt::Arguments;

use serde::{Deserialize, Serialize};

use super::{Asset, Curve, CurveKnots, HestonVolatility, Jumps, MertonJumps, Model, Volatility, VolatilityModel};
use crate::market::implied_term::SharesLeft;

const ANY: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];
const POSITIVE: [f64; 2] = [0.0, f64::INFINITY];

/// What a number moves.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Spot,
    /// A zero rate or a yield.
    Rate,
    DiscountFactor,
    Dividend,
    /// These two give the number's natural size.
    Diffusion(f64),
    Jumps(f64),
    /// With the asset at this place.
    Correlation(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Number {
    /// Its place among the model's numbers.
    pub index: usize,
    pub value: f64,
    pub role: Role,
    /// The place of its asset. The rate that discounts has none.
    pub asset: Option<usize>,
    /// How far it can fall and rise with the model still valid.
    pub room: [f64; 2],
    /// The time up to which it changes nothing.
    pub from: f64,
}

/// A number with its JSON pointer within the model, and that of the curve or table that holds it.
pub struct Named {
    pub number: Number,
    pub pointer: String,
    pub table: String,
}

impl Model {
    pub(crate) fn numbers(&self) -> Vec<Named> {
        let mut all = Vec::new();
        self.clone().visit(&mut |number, _, table, entry| {
            all.push(Named { number, pointer: format!("{table}{entry}"), table: table.to_string() });
        });
        all
    }

    /// The model with one of its numbers higher by `amount`. A correlation moves with its mirror image.
    pub(crate) fn moved(&self, index: usize, amount: f64) -> Self {
        let mut moved = self.clone();
        moved.visit(&mut |number, value, _, _| *value += if number.index == index { amount } else { 0.0 });
        moved
    }

    fn visit(&mut self, visit: Visit) {
        let mut walk = Walk { visit, count: 0, asset: None };
        match self {
            Self::BlackScholes(model) => {
                walk.flat_asset(&mut model.spot, &mut model.rate, Some(&mut model.dividend_yield));
                walk.volatility(format_args!("/volatility"), &mut model.volatility);
            }
            Self::Merton(model) => {
                walk.flat_asset(&mut model.spot, &mut model.rate, Some(&mut model.dividend_yield));
                walk.volatility(format_args!("/volatility"), &mut model.volatility);
                walk.merton("/jump_", [&mut model.jump_intensity, &mut model.jump_mean, &mut model.jump_volatility]);
            }
            Self::Heston(model) => {
                walk.flat_asset(&mut model.spot, &mut model.rate, Some(&mut model.dividend_yield));
                walk.heston("", [&mut model.v0, &mut model.kappa, &mut model.theta, &mut model.sigma, &mut model.rho]);
            }
            Self::Igbm(model) => {
                walk.flat_asset(&mut model.spot, &mut model.rate, None);
                walk.reverting(
                    model.spot,
                    [&mut model.mean_reversion, &mut model.long_run_mean, &mut model.volatility],
                );
            }
            Self::Cir(model) => {
                walk.flat_asset(&mut model.spot, &mut model.rate, None);
                walk.reverting(
                    model.spot,
                    [&mut model.mean_reversion, &mut model.long_run_mean, &mut model.volatility],
                );
            }
            Self::CirShortRate(model) => {
                walk.asset = Some(0);
                walk.scalar(format_args!("/initial_rate"), &mut model.initial_rate, Role::Spot, POSITIVE);
                let parameters = [&mut model.mean_reversion, &mut model.long_run_mean, &mut model.volatility];
                walk.reverting(model.initial_rate.max(0.01), parameters);
            }
            Self::MultiBlackScholes(model) => {
                walk.scalar(format_args!("/rate"), &mut model.rate, Role::Rate, ANY);
                let lists = [
                    ("/spots", Some(&mut model.spots), POSITIVE, (|_| Role::Spot) as fn(f64) -> Role),
                    ("/dividend_yields", model.dividend_yields.as_mut(), ANY, |_| Role::Rate),
                    ("/volatilities", Some(&mut model.volatilities), POSITIVE, volatility_role),
                ];
                for (name, list, range, role) in lists {
                    for (at, value) in list.into_iter().flatten().enumerate() {
                        walk.asset = Some(at);
                        walk.entry([format_args!("{name}"), format_args!("/{at}")], role(*value), value, range, 0.0);
                    }
                }
                walk.correlation(&mut model.correlation);
            }
            Self::Market(market) => {
                let lefts = Vec::from_iter((0..market.assets.len()).map(|at| market.shares_left(at)));
                walk.curve("/rate", &mut market.rate);
                for (at, left) in lefts.iter().enumerate() {
                    walk.market_asset(at, &mut market.assets[at], left);
                }
                market.correlation.iter_mut().for_each(|matrix| walk.correlation(matrix));
            }
            Self::Zakai(_) => {}
        }
    }
}

/// Hears each number, where it is stored, and the two parts of its pointer.
type Visit<'a> = &'a mut dyn FnMut(Number, &mut f64, Arguments, Arguments);

struct Walk<'a> {
    visit: Visit<'a>,
    count: usize,
    asset: Option<usize>,
}

fn volatility_role(volatility: f64) -> Role {
    Role::Diffusion(volatility.max(0.01))
}

/// The knot before the one at this place, from which that one has a weight.
fn knot_before(times: &[f64], at: usize) -> f64 {
    at.checked_sub(1).map_or(0.0, |before| times[before].max(0.0))
}

impl Walk<'_> {
    fn entry(&mut self, [table, entry]: [Arguments; 2], role: Role, value: &mut f64, range: [f64; 2], from: f64) {
        // JSON has no infinity.
        let room = [*value - range[0], range[1] - *value].map(|room| room.clamp(0.0, f64::MAX));
        (self.visit)(
            Number { index: self.count, value: *value, role, asset: self.asset, room, from },
            value,
            table,
            entry,
        );
        self.count += 1;
    }

    fn scalar(&mut self, pointer: Arguments, value: &mut f64, role: Role, range: [f64; 2]) {
        self.entry([pointer, format_args!("")], role, value, range, 0.0);
    }

    fn volatility(&mut self, pointer: Arguments, value: &mut f64) {
        self.scalar(pointer, value, volatility_role(*value), POSITIVE);
    }

    fn flat_asset(&mut self, spot: &mut f64, rate: &mut f64, dividend_yield: Option<&mut f64>) {
        self.scalar(format_args!("/rate"), rate, Role::Rate, ANY);
        self.asset = Some(0);
        self.scalar(format_args!("/spot"), spot, Role::Spot, POSITIVE);
        if let Some(dividend_yield) = dividend_yield {
            self.scalar(format_args!("/dividend_yield"), dividend_yield, Role::Rate, ANY);
        }
    }

    fn reverting(&mut self, start: f64, [speed, mean, volatility]: [&mut f64; 3]) {
        self.scalar(format_args!("/mean_reversion"), speed, Role::Diffusion(speed.max(0.5)), POSITIVE);
        self.scalar(format_args!("/long_run_mean"), mean, Role::Diffusion(0.25 * mean.max(start).max(1e-12)), POSITIVE);
        self.volatility(format_args!("/volatility"), volatility);
    }

    fn heston(&mut self, prefix: &str, [v0, kappa, theta, sigma, rho]: [&mut f64; 5]) {
        let variance = Role::Diffusion(v0.max(*theta).max(1e-4));
        self.scalar(format_args!("{prefix}/v0"), v0, variance, POSITIVE);
        self.scalar(format_args!("{prefix}/kappa"), kappa, Role::Diffusion(2.0 * kappa.max(0.5)), POSITIVE);
        self.scalar(format_args!("{prefix}/theta"), theta, variance, POSITIVE);
        self.scalar(format_args!("{prefix}/sigma"), sigma, Role::Diffusion(2.0 * sigma.max(0.1)), POSITIVE);
        self.scalar(format_args!("{prefix}/rho"), rho, Role::Diffusion(1.0), [-1.0, 1.0]);
    }

    fn merton(&mut self, prefix: &str, [intensity, mean, volatility]: [&mut f64; 3]) {
        let size = Role::Jumps(libm::hypot(*mean, *volatility).max(0.01));
        self.scalar(format_args!("{prefix}intensity"), intensity, Role::Jumps(2.0 * intensity.max(0.1)), POSITIVE);
        self.scalar(format_args!("{prefix}mean"), mean, size, ANY);
        self.scalar(format_args!("{prefix}volatility"), volatility, size, POSITIVE);
    }

    fn curve(&mut self, pointer: &str, curve: &mut Curve) {
        let CurveKnots { times, rates, discount_factors } = match curve {
            Curve::Flat(rate) => return self.scalar(format_args!("{pointer}"), rate, Role::Rate, ANY),
            Curve::Knots(knots) => knots,
        };
        let lists =
            [("rates", rates, Role::Rate, ANY), ("discount_factors", discount_factors, Role::DiscountFactor, POSITIVE)];
        for (name, list, role, range) in lists {
            for (at, value) in list.iter_mut().flatten().enumerate() {
                // Nothing reads a knot of today.
                let from = if times[at] > 0.0 { knot_before(times, at) } else { f64::MAX };
                self.entry([format_args!("{pointer}/{name}"), format_args!("/{at}")], role, value, range, from);
            }
        }
    }

    fn correlation(&mut self, matrix: &mut [Vec<f64>]) {
        for (row, column) in (0..matrix.len()).flat_map(|column| (0..column).map(move |row| (row, column))) {
            let (pointer, given) =
                ([format_args!("/correlation"), format_args!("/{row}/{column}")], matrix[row][column]);
            self.asset = Some(row);
            self.entry(pointer, Role::Correlation(column), &mut matrix[row][column], [-1.0, 1.0], 0.0);
            matrix[column][row] += matrix[row][column] - given;
        }
    }

    fn market_asset(&mut self, place: usize, asset: &mut Asset, left: &SharesLeft) {
        let prefix = format!("/assets/{place}");
        self.asset = Some(place);
        self.scalar(format_args!("{prefix}/spot"), &mut asset.spot, Role::Spot, POSITIVE);
        self.curve(&format!("{prefix}/dividend_yield"), &mut asset.dividend_yield);
        for (at, dividend) in asset.dividends.iter_mut().enumerate() {
            let pointer = [format_args!("{prefix}/dividends"), format_args!("/{at}/amount")];
            let from = if dividend.time > 0.0 { dividend.time } else { f64::MAX };
            self.entry(pointer, Role::Dividend, &mut dividend.amount, POSITIVE, from);
        }
        self.market_volatility(&format!("{prefix}/volatility"), &mut asset.volatility, left);
        asset.jumps.iter_mut().for_each(|jumps| self.jumps(&format!("{prefix}/jumps/"), jumps));
        if let Some(quanto) = &mut asset.quanto {
            self.curve(&format!("{prefix}/quanto/rate"), &mut quanto.rate);
            // Only their product acts, and any will do.
            self.scalar(
                format_args!("{prefix}/quanto/fx_volatility"),
                &mut quanto.fx_volatility,
                Role::Diffusion(1.0),
                ANY,
            );
            self.scalar(
                format_args!("{prefix}/quanto/correlation"),
                &mut quanto.correlation,
                Role::Diffusion(4.0),
                ANY,
            );
        }
    }

    fn market_volatility(&mut self, prefix: &str, volatility: &mut Volatility, left: &SharesLeft) {
        let mut quote = |table: &str, entry: Arguments, value: &mut f64, range, from| {
            self.entry([format_args!("{prefix}{table}"), entry], volatility_role(*value), value, range, from);
        };
        match volatility {
            Volatility::Flat(volatility) => quote("", format_args!(""), volatility, POSITIVE, 0.0),
            Volatility::Model(VolatilityModel::Term(term)) => {
                for at in 0..term.times.len() {
                    let (range, from) = if term.times[at] > 0.0 {
                        (term.range(at, left), knot_before(&term.times, at))
                    } else {
                        (ANY, f64::MAX)
                    };
                    quote("/volatilities", format_args!("/{at}"), &mut term.volatilities[at], range, from);
                }
            }
            Volatility::Model(VolatilityModel::Local(table)) => {
                for (row, values) in table.volatilities.iter_mut().enumerate() {
                    for (at, value) in values.iter_mut().enumerate() {
                        quote(
                            "/volatilities",
                            format_args!("/{row}/{at}"),
                            value,
                            POSITIVE,
                            knot_before(&table.times, row),
                        );
                    }
                }
            }
            Volatility::Model(VolatilityModel::Surface(surface)) => {
                let times: Vec<f64> = surface.slices.iter().map(|slice| slice.time).collect();
                for (row, slice) in surface.slices.iter_mut().enumerate() {
                    let from = times.iter().copied().filter(|&time| time < slice.time).fold(0.0, f64::max);
                    for (at, value) in slice.volatilities.iter_mut().enumerate() {
                        quote("/slices", format_args!("/{row}/volatilities/{at}"), value, POSITIVE, from);
                    }
                }
            }
            Volatility::Model(VolatilityModel::Heston(HestonVolatility { v0, kappa, theta, sigma, rho })) => {
                self.heston(prefix, [v0, kappa, theta, sigma, rho]);
            }
        }
    }

    /// The ranges keep the forward finite.
    fn jumps(&mut self, prefix: &str, jumps: &mut Jumps) {
        let mut parameter = |name: &str, value: &mut f64, size: f64, range| {
            self.scalar(format_args!("{prefix}{name}"), value, Role::Jumps(size), range);
        };
        match jumps {
            Jumps::Merton(MertonJumps { intensity, mean, volatility }) => {
                self.merton(prefix, [intensity, mean, volatility])
            }
            Jumps::VarianceGamma(law) => {
                let (sigma, nu, theta) = (law.sigma, law.nu, law.theta);
                let size = libm::hypot(sigma, theta * nu.sqrt()).max(0.01);
                parameter("sigma", &mut law.sigma, size, [0.0, (2.0 * (1.0 / nu - theta)).sqrt()]);
                parameter("nu", &mut law.nu, 2.0 * nu, [0.0, 1.0 / (theta + 0.5 * sigma * sigma).max(0.0)]);
                parameter(
                    "theta",
                    &mut law.theta,
                    size / nu.sqrt(),
                    [f64::NEG_INFINITY, 1.0 / nu - 0.5 * sigma * sigma],
                );
            }
            Jumps::Nig(law) => {
                let (alpha, beta, delta) = (law.alpha, law.beta, law.delta);
                parameter("alpha", &mut law.alpha, alpha - beta.abs(), [(beta + 1.0).max(-beta), f64::INFINITY]);
                parameter("beta", &mut law.beta, alpha - beta.abs(), [-alpha, alpha - 1.0]);
                parameter("delta", &mut law.delta, delta, POSITIVE);
            }
        }
    }
}
