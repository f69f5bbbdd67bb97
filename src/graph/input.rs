//! What a graph reads of a path: prices on dates, and statistics of a price over some times.

use crate::market::time::SAME_TIME;

/// Something that has a value at every time of a path. An asset is counted among those that the contract observes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Series {
    Price(usize),
    /// What the price would be, on the same noise, if the asset paid no cash dividends.
    WithoutDividends(usize),
}

impl Series {
    pub fn asset(self) -> usize {
        let (Self::Price(asset) | Self::WithoutDividends(asset)) = self;
        asset
    }
}

/// What is read from the path at a date. A number is the place of an [`Observation`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Input {
    LogPrice(Series),
    /// The exponential of that. Only a program has it, where it spares a scheme on the price a logarithm.
    Price(Series),
    /// An average or an extreme so far.
    Observed(usize),
    /// An average of logarithms.
    LogObserved(usize),
    /// The chance that no barrier has been touched so far, given the grid's prices.
    Survival(usize),
    /// Today's value of 1 that was paid at the touch.
    AtTouch(usize),
    /// A uniform variable that stands for the touch: there is none while it is under the chance of survival. It is never
    /// drawn, but always integrated.
    Uniform(usize),
    /// The standard deviation of a Gaussian that the model left undrawn, and its mean under a scheme on the price.
    Deviation(Series),
    Mean(Series),
    /// These three describe a direction of the Brownian motion that is integrated.
    Reach,
    Normal,
    Norm,
    /// The least shift along that direction under which the path survives, or if `is_upper` the greatest.
    SafeShift {
        of: usize,
        is_upper: bool,
    },
}

/// A statistic of one price over some times.
#[derive(Clone, Debug, PartialEq)]
pub struct Observation {
    pub of: Watched,
    pub statistic: Statistic,
    pub watch: Watch,
    /// It is needed once this many control variates are in use: 0 if the payoff itself needs it.
    pub from_control: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Watched {
    Asset(Series),
    /// The greatest price / reference if `side` is 1, and the least if it is −1.
    Extreme {
        side: f64,
        references: Vec<f64>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Statistic {
    Average,
    LogAverage,
    /// The highest price for 1, and the lowest for −1.
    Extreme(f64),
    Survival(Corridor),
    /// For a control variate, the survival of a Brownian motion that gains `drift` for each unit of variance, under a
    /// continuous barrier at `distance`. Both are in the logarithm of the price over the spot.
    BridgedSurvival {
        distance: f64,
        drift: f64,
    },
}

/// One barrier or two. A price that equals one touches it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Corridor {
    pub lower: Option<f64>,
    pub upper: Option<f64>,
    /// Whether [`Input::AtTouch`] is read.
    pub pays_at_hit: bool,
}

/// The times of an observation that are still to come.
#[derive(Clone, Debug, PartialEq)]
pub enum Watch {
    Dates(Vec<f64>),
    /// At every time from the first to the second.
    Between([f64; 2]),
}

impl Observation {
    pub fn new(of: impl Into<Watched>, statistic: Statistic, watch: Watch) -> Self {
        Self { of: of.into(), statistic, watch, from_control: 0 }
    }

    pub fn is_average(&self) -> bool {
        matches!(self.statistic, Statistic::Average | Statistic::LogAverage)
    }

    pub fn is_bridged_survival(&self) -> bool {
        matches!(self.statistic, Statistic::BridgedSurvival { .. })
    }

    /// The share of its weight that a continuous average has gathered by `time`, and 1 for anything else.
    pub fn share_seen(&self, time: f64) -> f64 {
        match self.watch {
            Watch::Between([from, until]) if self.is_average() && time < until - SAME_TIME => {
                (time - from) / (until - from)
            }
            _ => 1.0,
        }
    }
}

impl From<Series> for Watched {
    fn from(series: Series) -> Self {
        Self::Asset(series)
    }
}

impl Watched {
    /// Its place among the assets, unless it is the worst or the best of them all.
    pub fn asset(&self) -> Option<usize> {
        if let Self::Asset(series) = self { Some(series.asset()) } else { None }
    }
}

impl Corridor {
    pub fn is_touched_at(&self, price: f64) -> bool {
        self.barriers().any(|(barrier, side)| side * (price - barrier) <= 0.0)
    }

    /// Each barrier, and +1 if the safe side is above it or −1 if below.
    pub fn barriers(&self) -> impl Iterator<Item = (f64, f64)> + use<> {
        self.lower.map(|lower| (lower, 1.0)).into_iter().chain(self.upper.map(|upper| (upper, -1.0)))
    }
}

impl Watch {
    pub fn is_continuous(&self) -> bool {
        matches!(self, Self::Between([from, until]) if until > from)
    }

    /// The times that a grid has to hold.
    pub fn times(&self) -> &[f64] {
        match self {
            Self::Dates(dates) => dates,
            Self::Between(ends) => ends,
        }
    }

    /// The last of them, or 0 if no look is to come.
    pub fn end(&self) -> f64 {
        self.times().last().copied().unwrap_or(0.0)
    }

    /// The same `years` later. A watch that starts today still does.
    pub fn aged(&self, years: f64) -> Self {
        let age = |&time: &f64| if time > 0.0 { time - years } else { time };
        match self {
            Self::Dates(dates) => Self::Dates(dates.iter().map(age).collect()),
            Self::Between(ends) => Self::Between(ends.each_ref().map(age)),
        }
    }
}
