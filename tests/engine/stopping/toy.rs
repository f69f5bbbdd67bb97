//! A sampler whose payoff is a formula, and evidence with whatever moments a test asks for.

use std::ops::RangeBounds;
use std::sync::{Arc, LazyLock};

use serde_json::json;
use telescope::estimators::batch::{Sampling, Tally};
use telescope::estimators::cache::NoCache;
use telescope::estimators::evidence::Evidence;
use telescope::estimators::executor::LocalExecutor;
use telescope::estimators::group::{Group, Index, Precision};
use telescope::estimators::pilot::{Pilot, Resources};
use telescope::estimators::planner::Planner;
use telescope::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler, Source};
use telescope::estimators::schedule::Target;
use telescope::numerics::lanes::Row;
use telescope::numerics::noise::Noise;
use telescope::stop::{Halt, Stop};

/// Each level halves the step h. The bias falls as h, and the variance of a difference as h².
pub const AXIS: Axis = Axis {
    refinement: 2.0,
    weak_order: 1.0,
    variance_order: 2.0,
    has_expansion: true,
    first_resolved: 0,
    exact: false,
    max_level: 30,
};

/// Its scale is 1, and a sample costs 1/h.
#[derive(Clone)]
pub struct Toy {
    pub axis: Axis,
    pub axes: usize,
    /// This is a function of the step and of two normal variables.
    pub payoff: fn(f64, [f64; 2]) -> f64,
    /// One step takes this nominal time, and `reference` times as long in the exact half of a correction.
    pub nanos: f64,
    pub reference: f64,
    pub jumps: bool,
    pub rarest_chance: f64,
    pub has_like_tails: bool,
}

pub const TOY: Toy = Toy {
    axis: AXIS,
    axes: 1,
    payoff: |h, z| z[0] + h * (1.0 + 0.01 * z[1]),
    nanos: 1.0,
    reference: 1.0,
    jumps: false,
    rarest_chance: 1.0,
    has_like_tails: false,
};

pub const EXACT: Toy = Toy { axis: Axis { exact: true, ..AXIS }, payoff: |_, z| z[0], ..TOY };

impl Sampler for Toy {
    fn axes(&self) -> Vec<Axis> {
        vec![self.axis.clone(); self.axes]
    }

    fn scales(&self) -> Vec<f64> {
        vec![1.0]
    }

    fn jumps(&self) -> bool {
        self.jumps
    }

    fn rarest_chance(&self) -> f64 {
        self.rarest_chance
    }

    fn has_like_tails(&self) -> bool {
        self.has_like_tails
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        resolutions.iter().map(|index| 1.0 / self.step(index)).sum()
    }

    fn nanos(&self, resolutions: &[Index], arithmetic: Arithmetic, _: Sampling) -> f64 {
        self.cost(resolutions) * self.nanos * if arithmetic == Arithmetic::Reference { self.reference } else { 1.0 }
    }

    fn kernel(&self, resolutions: &[Index], _: Arithmetic) -> Box<dyn Kernel + '_> {
        Box::new(Payoffs(self, resolutions.iter().map(|index| self.step(index)).collect()))
    }
}

struct Payoffs<'a>(&'a Toy, Vec<f64>);

impl Kernel for Payoffs<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let mut z = [Row::<f64>::default(); 2];
        z.iter_mut().for_each(|row| noise.normals(row));
        for (&step, out) in self.1.iter().zip(out) {
            *out = Row(std::array::from_fn(|lane| (self.0.payoff)(step, [z[0][lane], z[1][lane]])));
        }
        Ok(())
    }
}

pub fn resources() -> Resources<'static> {
    static SHARED: LazyLock<(LocalExecutor, Stop)> =
        LazyLock::new(|| (LocalExecutor::new(1).unwrap(), Stop::default()));
    Resources { executor: &SHARED.0, cache: &NoCache, stop: &SHARED.1, engine_version: "test", on_pilot: &|_| () }
}

impl Toy {
    fn step(&self, index: &[u8]) -> f64 {
        self.axis.refinement.powi(-i32::from(index.iter().sum::<u8>()))
    }

    pub fn source(&self) -> Source {
        Source { sampler: Arc::new(self.clone()), spec: "toy".into() }
    }

    pub fn planner(&self, rmse: f64) -> Planner<'static> {
        self.planner_with(rmse, Sampling::Pseudo, Precision::Double)
    }

    pub fn planner_with(&self, rmse: f64, sampling: Sampling, precision: Precision) -> Planner<'static> {
        let pilot = Pilot::new(resources(), self.source(), sampling, precision, 1.0);
        Planner { pilot, targets: vec![absolute(rmse)], starts_at_zero: true }
    }

    /// Returns evidence in which each level, from 0 up, has seen this.
    pub fn evidence(&self, levels: &[Seen]) -> Evidence {
        let mut evidence = Evidence::new(self, Precision::Double);
        (0..).zip(levels).for_each(|(at, seen)| seen.add_to(&mut evidence, &level(at)));
        evidence
    }
}

pub fn absolute(rmse: f64) -> Target {
    Target { absolute: rmse, relative: 0.0 }
}

pub fn level(level: u8) -> Group {
    Group::corners(vec![level])
}

/// The moments of a group's difference. Its other coordinates never vary.
#[derive(Clone, Copy)]
pub struct Seen {
    pub count: f64,
    pub mean: f64,
    pub variance: f64,
    pub kurtosis: f64,
    /// Under Sobol sampling, the scrambles show the mean to vary this many times less than with independent samples.
    pub gain: Option<f64>,
}

pub fn normal(count: u32, variance: f64) -> Seen {
    Seen { count: count.into(), mean: 0.0, variance, kurtosis: 3.0, gain: None }
}

/// So many samples have this size, and the rest are zero.
pub fn hits(count: u32, hits: u32, size: f64) -> Seen {
    let chance = f64::from(hits) / f64::from(count);
    Seen { mean: chance * size, kurtosis: 1.0 / chance, ..normal(count, chance * size * size) }
}

impl Seen {
    pub fn add_to(&self, evidence: &mut Evidence, group: &Group) {
        evidence.add(group, &self.tally(group.signs().len(), 1.0));
    }

    /// The group has `size` coordinates, and `sign` says which half of the scrambles lie above the mean.
    pub fn tally(&self, size: usize, sign: f64) -> Tally {
        let Self { count, mean, variance, kurtosis, gain } = *self;
        let first = |value: f64, length: usize| Vec::from_iter((0..length).map(|at| if at == 0 { value } else { 0.0 }));
        let spread = gain.map(|gain| sign * (31.0 * variance / (count * gain)).sqrt());
        let scrambles = spread.map_or(vec![], |spread| vec![[mean - spread, mean + spread].repeat(16)]);
        let squares = variance * (count - 1.0);
        let moments = json!({
            "count": count, "mean": first(mean, size), "products": first(squares, size * size), "third": 0,
            "fourth": kurtosis * squares * squares / count, "scramble_means": scrambles,
        });
        Tally(vec![serde_json::from_value(moments).unwrap()])
    }
}

#[track_caller]
pub fn assert_in(value: f64, range: impl RangeBounds<f64> + std::fmt::Debug) {
    assert!(range.contains(&value), "{value} is not in {range:?}");
}
