//! Random markets.

use super::super::market::{Asset, Curve, Heston, Jumps, Market, Model, Quanto, Reversion, Volatility};
use super::{Dice, Timeline, rounded};

const NAMES: [&str; 3] = ["A", "B", "C.L"];

/// With `for_grid` it is one that the grid can solve.
pub fn draw(dice: &mut Dice, timeline: &Timeline, for_grid: bool) -> Market {
    // Only `market` has a history.
    let model = match dice.below(20) {
        _ if timeline.start < 0 => Model::Market,
        0 | 1 => Model::BlackScholes,
        2 if !for_grid => Model::Heston,
        3 => Model::Merton,
        4 | 5 if !for_grid => Model::MultiBlackScholes,
        6 => Model::Igbm,
        7 => Model::Cir,
        _ => Model::Market,
    };
    let count = match model {
        Model::MultiBlackScholes => dice.pick(&[2, 3]),
        Model::Market if !for_grid => dice.pick(&[1, 1, 1, 2, 2, 3]),
        _ => 1,
    };
    // Lognormal assets have methods of their own, which a market that mixes kinds would seldom reach.
    let is_lognormal = dice.chance(0.3);
    let mut assets = Vec::new();
    for name in &NAMES[..count] {
        let (spot, volatility) = (dice.pick(&[100.0, 100.0, 55.0, 4200.0, 12.5]), dice.between(0.14, 0.36));
        let mut asset = Asset::new(name, spot, Volatility::Constant(volatility));
        asset.dividend_yield = Curve::Flat(dice.between(0.0, 0.04));
        match model {
            Model::BlackScholes | Model::MultiBlackScholes => {}
            Model::Heston => asset.volatility = heston(dice, volatility),
            Model::Merton => asset.jumps = Some(merton(dice)),
            Model::Igbm | Model::Cir => {
                let mean = rounded(spot * dice.between(0.9, 1.1));
                asset.reversion = Some(Reversion { speed: dice.between(0.3, 2.0), mean });
                if model == Model::Cir {
                    asset.volatility = Volatility::SquareRoot(rounded(volatility * spot.sqrt()));
                }
            }
            Model::Market => {
                if !is_lognormal {
                    leave_lognormal(dice, timeline, &mut asset, volatility, for_grid);
                } else if dice.chance(0.3) {
                    asset.volatility = Volatility::Term(term(dice, timeline, volatility));
                }
                add_market_data(dice, timeline, &mut asset);
            }
        }
        if !assets.is_empty() {
            let (usual, negative) = (dice.between(0.2, 0.9), dice.between(-0.9, 0.0));
            asset.loading = dice.pick(&[usual, usual, usual, usual, usual, negative, negative, 0.97, 1.0, -1.0]);
        }
        assets.push(asset);
    }
    let rate = if model == Model::Market { curve(dice, -0.01, 0.08) } else { Curve::Flat(dice.between(-0.01, 0.08)) };
    Market { model, rate, assets }
}

/// Gives an asset some of: another kind of volatility, cash dividends, and jumps.
fn leave_lognormal(dice: &mut Dice, timeline: &Timeline, asset: &mut Asset, volatility: f64, for_grid: bool) {
    let (mut pays, mut jumps) = (dice.chance(0.35), dice.chance(0.3));
    match dice.below(10) {
        0 => {
            asset.volatility = Volatility::Term(term(dice, timeline, volatility));
            // Beside cash dividends, the spot's own volatility would have to be solved for.
            pays = false;
        }
        1 | 2 => asset.volatility = local(dice, timeline, asset.spot, volatility),
        3 | 4 => {
            let shift = if dice.chance(0.3) { 0.0 } else { dice.between(-0.3, 0.4) };
            asset.volatility = Volatility::Surface { term: term(dice, timeline, volatility / (1.0 + shift)), shift };
            // Jumps would go beyond the quotes, where only a flat smile fixes the local volatility.
            jumps &= shift == 0.0 && !pays;
        }
        5 | 6 if !for_grid => asset.volatility = heston(dice, volatility),
        _ => {}
    }
    if pays {
        // Some fall on a day of the contract, and some have already been paid.
        let day = |dice: &mut Dice| match dice.chance(0.4) {
            true => dice.pick(&timeline.days),
            false => dice.whole(1, timeline.periods.last()),
        };
        let days = std::collections::BTreeSet::from([day(dice), day(dice), day(dice)]);
        asset.dividends = days.into_iter().map(|day| (day, rounded(asset.spot * dice.between(0.005, 0.03)))).collect();
    }
    asset.jumps = jumps.then(|| match dice.below(4) {
        0 if !for_grid => Jumps::VarianceGamma {
            sigma: dice.between(0.08, 0.18),
            nu: dice.between(0.1, 0.4),
            theta: dice.between(-0.2, 0.05),
        },
        1 if !for_grid => {
            Jumps::Nig { alpha: dice.between(12.0, 20.0), beta: dice.between(-5.0, 1.0), delta: dice.between(0.1, 0.4) }
        }
        _ => merton(dice),
    });
}

fn add_market_data(dice: &mut Dice, timeline: &Timeline, asset: &mut Asset) {
    asset.dividend_yield = curve(dice, 0.0, 0.04);
    asset.quanto = dice.chance(0.15).then(|| Quanto {
        rate: curve(dice, 0.0, 0.06),
        fx_volatility: dice.between(0.08, 0.25),
        correlation: dice.between(-0.8, 0.8),
    });
    // The past is calm, so that it leaves most conditions open.
    let (mut price, mut later) = (asset.spot, 0);
    for &day in timeline.days.iter().rev().filter(|&&day| day < 0) {
        let deviation = asset.typical_volatility() * timeline.calendar.years(later - day).sqrt();
        (price, later) = (rounded(price * (deviation * dice.between(-1.0, 1.0)).exp()), day);
        asset.history.insert(0, (day, price));
    }
}

fn curve(dice: &mut Dice, low: f64, high: f64) -> Curve {
    let times = [dice.between(0.05, 0.3), dice.between(0.4, 0.8), dice.between(1.0, 3.0)];
    let knots = times.map(|time| (time, dice.between(low, high))).to_vec();
    match dice.below(4) {
        0 => Curve::Rates(knots),
        1 => Curve::DiscountFactors(knots),
        _ => Curve::Flat(knots[0].1),
    }
}

/// Implied volatilities whose last time is beyond the maturity, and whose total variance rises.
fn term(dice: &mut Dice, timeline: &Timeline, volatility: f64) -> Vec<(f64, f64)> {
    let (mut before, mut variance) = (0.0, 0.0);
    let knot = |share: f64| {
        let time = rounded(share * timeline.maturity());
        variance += (time - before) * (volatility * dice.between(0.7, 1.3)).powi(2);
        before = time;
        (time, rounded((variance / time).sqrt()))
    };
    [0.3, 0.65, 1.05].map(knot).to_vec()
}

fn local(dice: &mut Dice, timeline: &Timeline, spot: f64, volatility: f64) -> Volatility {
    let moneyness = [0.6, 0.85, 1.05, 1.4];
    let mut row = || {
        let (middle, skew) = (volatility * dice.between(0.85, 1.15), dice.between(-1.0, 0.3));
        moneyness.map(|ratio: f64| rounded(middle * ratio.powf(skew))).to_vec()
    };
    Volatility::Local {
        times: vec![0.0, rounded(0.7 * timeline.maturity())],
        spots: moneyness.map(|ratio| rounded(ratio * spot)).to_vec(),
        rows: vec![row(), row()],
    }
}

fn heston(dice: &mut Dice, volatility: f64) -> Volatility {
    let (v0, kappa) = (rounded(volatility * volatility), dice.between(0.8, 2.5));
    let theta = rounded(v0 * dice.between(0.7, 1.4));
    // Euler's scheme converges too slowly to be a reference where Feller's ratio 2κθ/σ² is far below 1.
    let sigma = rounded((2.0 * kappa * theta / dice.between(0.7, 3.0)).sqrt());
    Volatility::Heston(Heston { v0, kappa, theta, sigma, rho: dice.between(-0.85, 0.1) })
}

fn merton(dice: &mut Dice) -> Jumps {
    Jumps::Merton {
        intensity: dice.between(0.3, 2.0),
        mean: dice.between(-0.15, 0.04),
        volatility: dice.between(0.05, 0.14),
    }
}
