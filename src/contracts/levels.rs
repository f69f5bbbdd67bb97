//! Levels in the wrong unit: a fraction where a price belongs, or a percentage or a price where a fraction does.
//!
//! A level is suspect only if it is far from every value that its price has had or is expected to have, and would be an
//! ordinary level in another unit. So a zero barrier, or a trigger of a million, is never suspect.

use super::today::{Known, Today};

/// A level within this factor of a known value is taken as it is.
const NEAR: f64 = 5.0;
/// Only one beyond this factor can be refused.
pub const FAR: f64 = 20.0;
/// How many standard deviations of the log price a contract's author may think possible.
const REACH: f64 = 3.0;
/// The levels that term sheets have, as fractions of the initial price, and those that are still worth a warning.
const USUAL: std::ops::Range<f64> = 0.2..2.0;
const CONCEIVABLE: std::ops::Range<f64> = 0.1..5.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Doubt,
    Refuse,
}

/// A number of a product that seems to be in the wrong unit.
pub struct Finding {
    pub pointer: String,
    pub detail: String,
    pub verdict: Verdict,
}

/// Which side of a level a price normally stays on: above a `Lower` one, and below an `Upper` one.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Lower,
    Upper,
    Either,
}

/// What is known of the size of a price, or of a price over its reference.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scale {
    /// The value that counts as 100%.
    par: f64,
    /// The least and the greatest of its past, present and forward values.
    known: [f64; 2],
    /// How much further it may fall and rise by the horizon, in logarithms.
    reach: [f64; 2],
    /// For a performance, the first asset's reference.
    reference: Option<f64>,
}

/// A level, and what it would be if it was written in another unit.
#[derive(Clone, Copy)]
pub struct Misreading {
    level: f64,
    /// What it seems to be as a share of par.
    fraction: f64,
    scale: Scale,
    pub verdict: Verdict,
}

/// Today's prices, and roughly where the model takes each by the contract's maturity.
pub struct Outlook<'a> {
    pub today: &'a Today<'a>,
    pub forecasts: Vec<Forecast>,
}

pub struct Forecast {
    pub forward: f64,
    /// Of the log price.
    pub variance: f64,
    /// How far one jump can take the price, as a fraction of it.
    pub jump_size: f64,
}

impl Outlook<'_> {
    pub fn of_price(&self, asset: usize) -> Scale {
        let Forecast { forward, variance, jump_size } = self.forecasts[asset];
        let rise = REACH * (variance.sqrt() + libm::log1p(jump_size));
        Scale { reach: [rise + 0.5 * variance, rise], ..Scale::of_past(&self.today.assets[asset]).having_been(forward) }
    }

    /// The scale of `worst` and `best`, given the reference of each asset.
    pub fn of_performance(&self, references: &[f64]) -> Scale {
        let start = Scale { par: 1.0, known: [1.0; 2], reach: [0.0; 2], reference: Some(references[0]) };
        references.iter().enumerate().fold(start, |all, (asset, reference)| {
            let own = self.of_price(asset).times(1.0 / reference);
            let reach = [0, 1].map(|side| all.reach[side].max(own.reach[side]));
            own.known.into_iter().fold(Scale { reach, ..all }, Scale::having_been)
        })
    }
}

impl Scale {
    pub fn of_past(asset: &Known) -> Self {
        let today = Self { par: asset.spot, known: [asset.spot; 2], reach: [0.0; 2], reference: None };
        asset.history.prices.iter().copied().fold(today, Self::having_been)
    }

    /// The scale of a price that is known to have had this value too.
    pub fn having_been(self, value: f64) -> Self {
        Self { known: [self.known[0].min(value), self.known[1].max(value)], ..self }
    }

    /// The scale of a positive multiple of it.
    pub fn times(self, factor: f64) -> Self {
        Self { par: factor * self.par, known: self.known.map(|value| factor * value), ..self }
    }

    pub fn is_performance(&self) -> bool {
        self.reference.is_some()
    }

    /// The factor by which a level lies outside the known values. It is at most 1 among them.
    pub fn gap(&self, level: f64) -> f64 {
        if level > 0.0 { (self.known[0] / level).max(level / self.known[1]) } else { f64::INFINITY }
    }

    pub fn is_near(&self, level: f64) -> bool {
        self.gap(level) < NEAR
    }

    pub fn judge(&self, level: f64, side: Side) -> Option<Misreading> {
        // Each unit is what 100% would be written as.
        let mut units = [1.0, 100.0].into_iter().chain(self.reference).filter(|&unit| !self.is_near(unit));
        let unit = units.find(|unit| CONCEIVABLE.contains(&(level / unit))).filter(|_| !self.is_near(level))?;
        let (fraction, gap, is_above) = (level / unit, self.gap(level), level > self.known[1]);
        let is_crossed = side == if is_above { Side::Lower } else { Side::Upper };
        let is_dead = is_crossed || libm::log(gap) > self.reach[usize::from(is_above)];
        // A barrier that is meant never to be touched is often a 1 below a price, or a large number above a performance.
        let may_mean_never = !is_crossed && (level == 1.0 || is_above && unit != 100.0);
        // A price that looks like a percentage may be that of a share that has crashed or soared since.
        let is_other_unit = self.is_performance() || unit == 1.0;
        let is_usual = USUAL.contains(&fraction) && (side != Side::Lower || is_crossed || fraction < 1.0);
        let verdict = match (gap >= FAR, is_dead) {
            (true, true) if is_usual && is_other_unit && !may_mean_never => Verdict::Refuse,
            (false, false) if !self.is_performance() => return None,
            _ => Verdict::Doubt,
        };
        Some(Misreading { level, fraction, scale: *self, verdict })
    }

    /// The worst of a level for each date, with its place. Beside an ordinary level, a high one says that its date has
    /// no trigger.
    pub fn judge_list(&self, levels: &[f64], side: Side) -> Option<(usize, Misreading)> {
        let judged = levels.iter().enumerate().filter_map(|(at, &level)| Some((at, self.judge(level, side)?)));
        if levels.iter().any(|&level| self.is_near(level)) {
            // 99 and 100 are sentinels, where 95 is a slip.
            let mut slips = judged.filter(|(_, each)| each.verdict == Verdict::Refuse && each.level < 99.0);
            return slips.next().map(|(at, slip)| (at, slip.doubted()));
        }
        judged.rev().max_by_key(|(_, each)| each.verdict)
    }
}

impl Misreading {
    pub fn doubted(self) -> Self {
        Self { verdict: Verdict::Doubt, ..self }
    }

    /// What it means as it stands, and what to write.
    pub fn advice(&self) -> String {
        let Self { level, fraction, scale, .. } = *self;
        let [means, percent, meant] = [100.0 * level / scale.par, 100.0 * fraction, fraction * scale.par].map(shown);
        let (par, escape) = match (scale.is_performance(), level > scale.par) {
            (true, _) => ("the reference", ", or 1e9 for a level that is never reached"),
            (false, true) => ("the spot", ""),
            (false, false) => ("the spot", ", or if the price has been that low, show it in `history`"),
        };
        let escape = if self.verdict == Verdict::Refuse { escape } else { "" };
        format!("{}, which is {means}% of {par}; for {percent}% write {meant}{escape}", shown(level))
    }

    /// As the field at this pointer.
    pub fn at(self, pointer: impl Into<String>) -> Finding {
        Finding { pointer: pointer.into(), detail: format!("is {}", self.advice()), verdict: self.verdict }
    }
}

/// A number to six digits, which hides the rounding of the arithmetic that gave it.
pub fn shown(number: f64) -> f64 {
    format!("{number:.5e}").parse().unwrap_or(number)
}
