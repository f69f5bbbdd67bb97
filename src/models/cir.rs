//! The square-root process of Cox, Ingersoll and Ross, as an asset and as a short rate.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::asset::AssetProcess;
use super::diffusion::Diffusion;
use super::law::{Drift, Law};
use super::motion::{Chunk, Dynamics, Layout, PathState, Setup, Stride};
use super::numbers::{Field, WILD_RATE, Walk};
use super::numeraire::Numeraire;
use super::parameters::Parameters;
use super::process::Process;
use super::square_root::{ExactPath, SquareRoot, Transition, quadratic_exponential};
use super::stepper::{Elasticity, Stepper};
use super::traits::{Conditioning, Timing, Traits};
use super::{Scheme, reverting};
use crate::market::term_structure::mean_growth;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// dS = κ (θ − S) dt + σ √S dW.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Cir {
    /// Today's price of the asset.
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub spot: f64,
    /// The continuously compounded rate a year. It discounts, and does not move the asset.
    #[schema(minimum = -100, maximum = 100)]
    pub rate: f64,
    /// κ, the speed of return to the mean, a year.
    #[schema(minimum = 0, maximum = 1000)]
    pub mean_reversion: f64,
    /// θ, the level that the asset returns to.
    #[schema(minimum = 0, maximum = 1e12)]
    pub long_run_mean: f64,
    /// σ, which multiplies the square root of the level.
    #[schema(minimum = 0, maximum = 1e6)]
    pub volatility: f64,
}

/// dr = κ (θ − r) dt + σ √r dW.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CirShortRate {
    /// Today's short rate; 0.05 means 5%.
    #[schema(minimum = 0, maximum = 100)]
    pub initial_rate: f64,
    /// κ, the speed of return to the mean, a year.
    #[schema(minimum = 0, maximum = 1000)]
    pub mean_reversion: f64,
    /// θ, the rate that the short rate returns to.
    #[schema(minimum = 0, maximum = 100)]
    pub long_run_mean: f64,
    /// σ, which multiplies the square root of the level.
    #[schema(minimum = 0, maximum = 500)]
    pub volatility: f64,
}

impl Parameters for Cir {
    fn process(&self, _: &[usize]) -> Process {
        let Self { spot, rate, mean_reversion: kappa, long_run_mean: theta, volatility: sigma } = *self;
        let diffusion = Diffusion::SquareRoot(SquareRoot { start: spot, kappa, theta, sigma });
        Process::of_one(rate, AssetProcess::reverting(spot, kappa, theta, diffusion))
    }

    fn numbers(&mut self, walk: &mut Walk) {
        let [speed, mean] = reverting::fields(self.spot, self.mean_reversion, self.long_run_mean);
        let volatility = Field::flat_volatility(self.volatility, self.spot.sqrt().min(1e5));
        walk.one_asset(&mut self.rate, &mut self.spot);
        walk.number("mean_reversion", &mut self.mean_reversion, speed);
        walk.number("long_run_mean", &mut self.long_run_mean, mean);
        walk.number("volatility", &mut self.volatility, Field { wild: f64::INFINITY, ..volatility });
    }
}

impl Parameters for CirShortRate {
    /// The rate moves as a CIR asset does, and no curve discounts.
    fn process(&self, places: &[usize]) -> Process {
        let Self { initial_rate, mean_reversion, long_run_mean, volatility } = *self;
        let as_asset = Cir { spot: initial_rate, rate: 0.0, mean_reversion, long_run_mean, volatility };
        Process { numeraire: Numeraire::ShortRate(0), ..as_asset.process(places) }
    }

    /// None is sought, because a calibration has no quotes of rates.
    fn numbers(&mut self, walk: &mut Walk) {
        let Self { initial_rate, mean_reversion, long_run_mean, volatility } = self;
        let [speed, mean] = reverting::fields(initial_rate.max(0.01), *mean_reversion, *long_run_mean);
        walk.asset = Some(0);
        walk.number("initial_rate", initial_rate, Field { wild: WILD_RATE, ..Field::SPOT });
        walk.number("mean_reversion", mean_reversion, Field { sought: None, ..speed });
        walk.number("long_run_mean", long_run_mean, Field { sought: None, wild: WILD_RATE, ..mean });
        walk.number("volatility", volatility, Field { wild: f64::INFINITY, ..Field::volatility(*volatility) });
    }
}

impl SquareRoot {
    pub(super) fn dynamics<'a, R: Real>(&self, drift: Drift<'a>, setup: &Setup) -> Box<dyn Dynamics<R> + 'a> {
        let process = *self;
        match setup.scheme {
            Scheme::Exact => Box::new(Exact { process, path: ExactPath::new(process, setup) }),
            Scheme::Qe => Box::new(QuadraticExponential { process, transition: Transition::default() }),
            _ => Box::new(Stepper::new(drift, Elasticity::SquareRoot(self.sigma), setup)),
        }
    }
}

impl Law for SquareRoot {
    fn schemes(&self) -> Vec<Scheme> {
        self.ranked_schemes()
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        let clear_of_zero = self.feller_ratio() >= 2.0;
        let stepping = self.stepping(scheme);
        let matched = Traits {
            has_expansion: false,
            conditioning: Conditioning::Nothing,
            differentiable: false,
            differentiable_in_time: false,
            ..stepping
        };
        match scheme {
            Scheme::Exact => Traits {
                exact_on_grid: true,
                weak_order: 2.0,
                variance_order: 2.0,
                interpolates: false,
                differentiable_in_spot: false,
                timing: self.exact_timing(0, 0.9),
                ..matched
            },
            Scheme::Qe => Traits {
                weak_order: 1.5,
                differentiable_in_spot: clear_of_zero,
                timing: Timing::brownian(1, self.qe_nanos() + 0.6),
                ..matched
            },
            _ => stepping,
        }
    }

    fn volatility(&self) -> f64 {
        self.sigma
    }

    fn log_variance(&self, time: f64) -> f64 {
        let level = self.start.max(self.average(time)).max(f64::MIN_POSITIVE);
        libm::log1p(self.sigma * self.sigma * time * mean_growth(-2.0 * self.kappa * time) / level)
    }

    fn longest_step(&self, scheme: Scheme) -> f64 {
        if scheme == Scheme::Exact { f64::INFINITY } else { 2.0 / self.kappa }
    }
}

/// Moves to `next`, with the volatility of the step's midpoint.
#[inline(always)]
fn arrive<R: Real>(state: &mut PathState<R>, next: Row<R>, sigma: f64) {
    let sigma = R::of(sigma);
    state.volatility = lanes!(i => sigma * (R::HALF * (state.level[i] + next[i])).root());
    state.level = next;
}

struct QuadraticExponential {
    process: SquareRoot,
    transition: Transition,
}

impl<R: Real> Dynamics<R> for QuadraticExponential {
    fn layout(&self) -> Layout {
        Layout::brownian(1)
    }

    fn start(&mut self, state: &mut PathState<R>) {
        vectorised!(state.level = Row::splat(R::of(self.process.start)));
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        let transition = self.transition.update(&self.process, stride.step.length);
        let (sigma, standardise) = (self.process.sigma, R::of(1.0 / transition.length.sqrt()));
        vectorised! {
            let dw = stride.total(0);
            let (next, _) = quadratic_exponential(&transition.in_lanes(), sigma, &state.level, &lanes!(i => dw[i] * standardise));
            arrive(state, next, sigma);
        }
    }
}

/// The one channel is the change in the exact path.
struct Exact<R: Real> {
    process: SquareRoot,
    path: ExactPath<R>,
}

impl<R: Real> Dynamics<R> for Exact<R> {
    fn layout(&self) -> Layout {
        Layout { channels: 1, ..self.path.layout() }
    }

    fn start(&mut self, state: &mut PathState<R>) {
        self.path.start();
        vectorised!(state.level = self.path.value);
    }

    fn drive(&mut self, chunk: &mut Chunk<R>) {
        for (at, step) in chunk.steps.iter().enumerate() {
            let (before, (normals, words, increments)) = (self.path.value, chunk.rows(at));
            self.path.advance(step.length, normals, words);
            vectorised!(increments[0] = lanes!(i => self.path.value[i] - before[i]));
        }
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        vectorised! {
            let change = stride.total(0);
            let next = lanes!(i => (state.level[i] + change[i]).positive_part());
            arrive(state, next, self.process.sigma);
        }
    }
}
