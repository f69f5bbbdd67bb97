//! What the path sampler needs to know of a model.

use super::Scheme;
use super::motion::Space;
use crate::invalid::{Invalid, Warning};

/// The expected price at time t: `constant` + `coefficient` e^(`growth` t).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Forward {
    pub constant: f64,
    pub coefficient: f64,
    pub growth: f64,
}

impl Forward {
    pub fn growing(spot: f64, growth: f64) -> Self {
        Self { constant: 0.0, coefficient: spot, growth }
    }

    pub fn reverting(spot: f64, speed: f64, mean: f64) -> Self {
        Self { constant: mean, coefficient: spot - mean, growth: -speed }
    }

    pub fn at(&self, time: f64) -> f64 {
        self.constant + self.coefficient * libm::exp(self.growth * time)
    }

    /// The mean from today to `time`.
    pub fn average(&self, time: f64) -> f64 {
        self.constant + self.coefficient * mean_growth(self.growth * time)
    }
}

/// (eˣ − 1)/x.
pub fn mean_growth(x: f64) -> f64 {
    if x == 0.0 { 1.0 } else { libm::expm1(x) / x }
}

/// What a scheme can leave unsampled, for a payoff on the final price to integrate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conditioning {
    Nothing,
    LastStep,
    /// All the noise that is independent of the variance.
    WholePath,
}

/// How well a scheme follows its model.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Traits {
    /// Only a price that is proportional to the spot may move in logarithms, because Greeks rely on that.
    pub space: Space,
    /// Whether the law at the grid's times is exact.
    pub exact_on_grid: bool,
    /// Whether the Brownian bridge between them is exact too.
    pub exact_between: bool,
    /// The best powers of h for the bias, and for the variance of a level's difference.
    pub weak_order: f64,
    pub variance_order: f64,
    /// Whether the bias expands in powers of h.
    pub has_expansion: bool,
    pub conditioning: Conditioning,
    /// Whether a coarse step's bridge can follow the fine increments.
    pub interpolates: bool,
    /// Whether to average the fine path with its twin, whose increments are reversed in each coarse step. That
    /// cancels the Lévy areas that the scheme leaves out (Giles and Szpruch).
    pub twin: bool,
    /// Whether a path is a differentiable function of the parameters and of the step lengths.
    pub differentiable: bool,
    /// Whether it is one of the spot.
    pub differentiable_in_spot: bool,
    pub timing: Timing,
}

/// What a scheme's steps cost, in nominal nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timing {
    /// The random variables of a step, which are charged apart.
    pub draws: usize,
    /// Making increments of them, on the finest level alone: in double precision, cheap, and by exact inversion.
    pub drive: [f64; 3],
    /// A step on any level, in double precision.
    pub step: f64,
}

impl Timing {
    /// For a scheme whose increments are those of this many Brownian motions.
    pub fn brownian(draws: usize, step: f64) -> Self {
        Self { draws, drive: [0.2, 0.1, 0.2].map(|nanos| nanos * draws as f64), step }
    }
}

impl Traits {
    /// Euler or Milstein on the price.
    pub fn stepping(scheme: Scheme) -> Self {
        Self {
            space: Space::Price,
            exact_on_grid: false,
            exact_between: false,
            weak_order: 1.0,
            variance_order: if scheme == Scheme::Euler { 1.0 } else { 2.0 },
            has_expansion: true,
            conditioning: Conditioning::LastStep,
            interpolates: true,
            twin: false,
            differentiable: true,
            differentiable_in_spot: true,
            timing: Timing::brownian(1, 0.4),
        }
    }

    /// Whether the log price is exact on the grid, and a constant multiple of the Brownian motion plus terms that are
    /// independent of it.
    pub fn is_lognormal(&self) -> bool {
        self.exact_on_grid && self.space == Space::Log
    }

    /// Those, or the exact step of a Gaussian logarithm.
    pub fn lognormal(scheme: Scheme) -> Self {
        let exact = scheme == Scheme::Exact;
        Self {
            space: if exact { Space::Log } else { Space::Price },
            exact_on_grid: exact,
            exact_between: exact,
            ..Self::stepping(scheme)
        }
    }
}

/// An input of a model that has a Greek.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    Spot,
    Volatility,
    Rate,
}

impl Input {
    pub fn among<T>(self, spot: T, volatility: T, rate: T) -> T {
        match self {
            Self::Spot => spot,
            Self::Volatility => volatility,
            Self::Rate => rate,
        }
    }
}

/// A model whose paths can be simulated.
pub trait Process {
    /// The schemes that apply, the likeliest to be fastest first.
    fn schemes(&self) -> Vec<Scheme>;

    fn traits(&self, scheme: Scheme) -> Traits;

    /// The present value of an input. For several assets, the smallest.
    fn input(&self, input: Input) -> f64;

    fn bump(&mut self, input: Input, amount: f64);

    /// One for each asset.
    fn forwards(&self) -> Vec<Forward>;

    /// Roughly the variance of the logarithm of the price at `time`.
    fn log_variance(&self, time: f64) -> f64;

    /// The narrowest feature of the price's density, as a fraction of its standard deviation.
    fn smoothness(&self) -> f64 {
        1.0
    }

    /// How far one rare move can take the price, as a fraction of it.
    fn jump_size(&self) -> f64 {
        0.0
    }

    /// Years beyond which a step is unstable or useless.
    fn longest_step(&self, _scheme: Scheme) -> f64 {
        f64::INFINITY
    }

    /// The rules between fields, for a simulation that runs to `horizon`.
    fn check(&self, _horizon: f64) -> Result<(), Invalid> {
        Ok(())
    }

    /// Inputs that are legal but probably not what was meant.
    fn doubts(&self) -> Vec<Warning>;
}

/// Warns of each (field, value, limit) whose size passes the limit.
pub fn percentages<'a>(fields: impl IntoIterator<Item = (&'a str, f64, f64)>) -> Vec<Warning> {
    let doubtful = fields.into_iter().filter(|&(_, value, limit)| value.abs() >= limit);
    let warn = |(field, value, _): (&str, f64, f64)| {
        let message =
            format!("/model/{field} is {value}, which means {}%; for {value}% write {}", 100.0 * value, value / 100.0);
        Warning::new("looks_like_percentage", message)
    };
    doubtful.map(warn).collect()
}

/// Beyond these, a volatility or a rate is more likely a percentage than a market.
pub const WILD_VOLATILITY: f64 = 3.0;
pub const WILD_RATE: f64 = 0.5;
