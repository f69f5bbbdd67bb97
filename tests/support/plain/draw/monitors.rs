//! Random monitors, and levels that a price or a monitor is about as likely to pass as not.

use super::super::calendar::{Day, Schedule};
use super::super::market::{Market, Model};
use super::super::script::{Looks, Monitor, Price, Script, Statistic};
use super::{Dice, Timeline, level};

/// Where a price starts, and how far it goes.
#[derive(Clone, Copy)]
pub struct Gauge {
    pub today: f64,
    /// Of the logarithm, a year.
    volatility: f64,
    /// The least or the greatest of several prices drifts by this many deviations.
    lean: f64,
}

impl Gauge {
    pub fn new(price: Price, script: &Script, market: &Market) -> Self {
        let assets = || script.assets.iter().map(|&place| &market.assets[place]);
        let performances = assets().enumerate().map(|(rank, asset)| asset.spot / script.reference(market, rank));
        let volatility = assets().map(|asset| asset.typical_volatility()).sum::<f64>() / script.assets.len() as f64;
        let lean = 0.3 * (script.assets.len() - 1) as f64;
        match price {
            Price::Worst => Self { today: performances.fold(f64::MAX, f64::min), volatility, lean: -lean },
            Price::Best => Self { today: performances.fold(0.0, f64::max), volatility, lean },
            Price::Asset(place) => {
                let asset = &market.assets[place];
                // A price that reverts goes less far than its volatility says.
                let damping = if asset.reversion.is_some() { 0.75 } else { 1.0 };
                Self { today: asset.spot, volatility: damping * asset.typical_volatility(), lean: 0.0 }
            }
        }
    }

    /// The level that is so many deviations from the price's middle after so many years.
    pub fn level(self, deviations: f64, years: f64) -> f64 {
        // An extreme on the side that the price leans away from still lies beyond today's price.
        let lean = if deviations * self.lean < 0.0 { 0.4 * self.lean } else { self.lean };
        level(self.today * ((deviations + lean) * self.volatility * years.max(0.03).sqrt()).exp())
    }
}

pub fn price(dice: &mut Dice, script: &Script, market: &Market) -> Price {
    let asset = Price::Asset(dice.pick(&script.assets));
    match script.assets.len() {
        1 => dice.pick(&[asset, asset, asset, asset, asset, asset, Price::Worst, Price::Best]),
        // Its assets have no names.
        _ if market.model == Model::MultiBlackScholes => dice.pick(&[Price::Worst, Price::Worst, Price::Best]),
        _ => dice.pick(&[asset, asset, asset, Price::Worst, Price::Worst, Price::Best]),
    }
}

/// The next monitor of a script. With `for_grid` it is one that the grid can follow.
pub fn draw(dice: &mut Dice, timeline: &Timeline, market: &Market, script: &Script, for_grid: bool) -> Monitor {
    // Monitors meet most where they share a price and a window.
    let before = script.monitors.last();
    let of = before.filter(|_| dice.chance(0.4)).map_or_else(|| price(dice, script, market), |before| before.of);
    let looks = match before.filter(|_| dice.chance(0.4)) {
        Some(before) => before.looks.clone(),
        None => looks(dice, timeline, for_grid),
    };
    // Notes watch the lows of the worst and the highs of the best, which depend on how the assets move together.
    let is_outward = script.assets.len() > 1 && !matches!(of, Price::Asset(_)) && dice.chance(0.5);
    let statistic = match dice.below(9) {
        0..3 if is_outward && of == Price::Worst => Statistic::Minimum,
        0..3 if is_outward => Statistic::Maximum,
        0 | 1 if !for_grid => Statistic::Minimum,
        2 | 3 if !for_grid && !is_outward => Statistic::Maximum,
        4 | 5 if !for_grid && !is_outward => Statistic::Average,
        _ => {
            // The grid needs a node of its own for each barrier, so those of two monitors are kept apart.
            let (near, far, years) = match for_grid {
                true if before.is_none() => (0.5, 0.8, timeline.maturity()),
                true => (1.1, 1.4, timeline.maturity()),
                false => (0.4, 1.3, timeline.calendar.years(looks.span().1)),
            };
            let sides = match is_outward {
                true => [of == Price::Worst, of == Price::Best],
                false => dice.pick(&[[true, false], [true, false], [false, true], [true, true]]),
            };
            let widening = if sides == [true, true] && !for_grid { 1.4 } else { 1.0 };
            let gauge = Gauge::new(of, script, market);
            let mut barrier = |side: f64| gauge.level(side * widening * dice.between(near, far), years);
            Statistic::Touched { lower: sides[0].then(|| barrier(-1.0)), upper: sides[1].then(|| barrier(1.0)) }
        }
    };
    Monitor { statistic, of, looks }
}

fn looks(dice: &mut Dice, timeline: &Timeline, for_grid: bool) -> Looks {
    let (days, half) = (&timeline.days, timeline.days.len() / 2);
    let first = if dice.chance(0.35) { dice.below(half + 1) } else { 0 };
    // It spans at least a third of the contract's life, so that it holds many of the simulator's steps.
    let least_last = (first + days.len().div_ceil(3)).min(days.len() - 1);
    let last = if dice.chance(0.3) { least_last + dice.below(days.len() - least_last) } else { days.len() - 1 };
    let part: &[Day] = &days[first..=last];
    match dice.below(10) {
        0 if !for_grid => Looks::On(timeline.frequent_looks()),
        1 | 2 => Looks::On(timeline.periods.clone()),
        3 | 4 => Looks::On(Schedule::listed(part)),
        5 if timeline.start < 0 => Looks::Between(0, timeline.periods.last()),
        _ => Looks::Between(days[first], days[last]),
    }
}
