//! How well a scheme follows its model, and what it costs.

use super::Scheme;
use super::motion::Space;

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
    pub space: Space,
    /// Whether the whole path is proportional to the spot.
    pub proportional: bool,
    /// Whether the law at the grid's times is exact.
    pub exact_on_grid: bool,
    /// Whether the Brownian bridge between them is exact too.
    pub exact_between: bool,
    /// The best powers of h for the bias, and for the variance of a level's difference.
    pub weak_order: f64,
    pub variance_order: f64,
    /// The best power for the bias of a bridge's extreme.
    pub extreme_order: f64,
    /// Whether the bias expands in powers of h.
    pub has_expansion: bool,
    pub conditioning: Conditioning,
    /// Whether a coarse step's bridge can follow the fine increments.
    pub interpolates: bool,
    /// Whether to average the fine path with its twin, whose increments are reversed in each coarse step. That
    /// cancels the Lévy areas that the scheme leaves out (Giles and Szpruch).
    pub twin: bool,
    /// Whether a path is a differentiable function of the parameters, of the step lengths, and of the spot.
    pub differentiable: bool,
    pub differentiable_in_time: bool,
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

    pub fn plus(self, other: Self) -> Self {
        let drive = std::array::from_fn(|at| self.drive[at] + other.drive[at]);
        Self { draws: self.draws + other.draws, drive, step: self.step + other.step }
    }
}

impl Traits {
    /// Of two assets that are simulated together, in the same space.
    pub fn beside(self, other: Self) -> Self {
        Self {
            space: self.space,
            proportional: self.proportional && other.proportional,
            exact_on_grid: self.exact_on_grid && other.exact_on_grid,
            exact_between: self.exact_between && other.exact_between,
            weak_order: self.weak_order.min(other.weak_order),
            variance_order: self.variance_order.min(other.variance_order),
            extreme_order: self.extreme_order.min(other.extreme_order),
            has_expansion: self.has_expansion && other.has_expansion,
            conditioning: Conditioning::Nothing,
            interpolates: self.interpolates && other.interpolates,
            twin: self.twin || other.twin,
            differentiable: self.differentiable && other.differentiable,
            differentiable_in_time: self.differentiable_in_time && other.differentiable_in_time,
            differentiable_in_spot: self.differentiable_in_spot && other.differentiable_in_spot,
            timing: self.timing.plus(other.timing),
        }
    }

    /// Euler or Milstein on the price.
    pub fn stepping(scheme: Scheme) -> Self {
        Self {
            space: Space::Price,
            proportional: false,
            exact_on_grid: false,
            exact_between: false,
            weak_order: 1.0,
            variance_order: if scheme == Scheme::Euler { 1.0 } else { 2.0 },
            extreme_order: 1.0,
            has_expansion: true,
            conditioning: Conditioning::LastStep,
            interpolates: true,
            twin: false,
            differentiable: true,
            differentiable_in_time: true,
            differentiable_in_spot: true,
            timing: Timing::brownian(1, 0.4),
        }
    }

    /// Whether the log price is exact on the grid, and an integral of a known volatility against the Brownian motion plus
    /// terms that are independent of it.
    pub fn is_lognormal(&self) -> bool {
        self.exact_on_grid && self.space == Space::Log && self.proportional
    }

    /// Whether that holds at least once the variance's path is known.
    pub fn is_conditionally_lognormal(&self) -> bool {
        self.is_lognormal() || self.conditioning == Conditioning::WholePath && self.proportional
    }

    /// Those, or under any other scheme the exact step of a Gaussian logarithm.
    pub fn lognormal(scheme: Scheme) -> Self {
        let exact = !matches!(scheme, Scheme::Euler | Scheme::Milstein);
        Self {
            proportional: true,
            space: if exact { Space::Log } else { Space::Price },
            exact_on_grid: exact,
            exact_between: exact,
            ..Self::stepping(scheme)
        }
    }
}
