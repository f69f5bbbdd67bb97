//! The driver on one, two and three indices, with a sampler whose limit is known.

use std::sync::Arc;

use telescope::estimators::allocation::Work;
use telescope::estimators::batch::Sampling;
use telescope::estimators::cache::NoCache;
use telescope::estimators::driver::{Driver, Ending, Run};
use telescope::estimators::executor::LocalExecutor;
use telescope::estimators::group::{Index, Precision};
use telescope::estimators::pilot::{Pilot, Resources};
use telescope::estimators::planner::Planner;
use telescope::estimators::rule::Estimator;
use telescope::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler, Source};
use telescope::estimators::schedule::Target;
use telescope::numerics::lanes::Row;
use telescope::numerics::noise::Noise;
use telescope::stop::{Halt, Stop};

use crate::engine::root_mean_square;

/// (2 + Z₀) Π (1 + hᵢ (cᵢ + Zᵢ)) with hᵢ = 2^−level, whose mean tends to 2. Each axis has less bias than the last.
struct Product(usize);

struct Factors(Vec<Index>);

impl Sampler for Product {
    fn axes(&self) -> Vec<Axis> {
        let axis = Axis {
            refinement: 2.0,
            weak_order: 1.0,
            variance_order: 2.0,
            has_expansion: true,
            first_resolved: 0,
            exact: false,
            max_level: 20,
        };
        vec![axis; self.0]
    }

    fn scales(&self) -> Vec<f64> {
        vec![1.0]
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        resolutions.iter().map(|index| f64::from(1 << index.iter().sum::<u8>())).sum()
    }

    fn nanos(&self, resolutions: &[Index], _: Arithmetic, _: Sampling) -> f64 {
        self.cost(resolutions) * 2.0
    }

    fn kernel(&self, resolutions: &[Index], _: Arithmetic) -> Box<dyn Kernel + '_> {
        Box::new(Factors(resolutions.to_vec()))
    }
}

impl Kernel for Factors {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let mut z = [Row::<f64>::default(); 4];
        z.iter_mut().for_each(|row| noise.normals(row));
        for (index, out) in self.0.iter().zip(out) {
            let factor = |lane: usize, (axis, &level): (usize, &u8)| {
                1.0 + (0.4 / (1 + axis * axis) as f64 + 0.3 * z[axis + 1][lane]) / f64::from(1 << level)
            };
            *out = Row(std::array::from_fn(|lane| {
                (2.0 + z[0][lane]) * index.iter().enumerate().map(|axis| factor(lane, axis)).product::<f64>()
            }));
        }
        Ok(())
    }
}

const RMSE: f64 = 0.04;

fn runs(axes: usize, estimator: Estimator) -> Vec<Run> {
    let (executor, stop) = (LocalExecutor::new(1).unwrap(), Stop::default());
    let resources =
        Resources { executor: &executor, cache: &NoCache, stop: &stop, engine_version: "test", on_pilot: &|_| () };
    let source = Source { sampler: Arc::new(Product(axes)), spec: "product".into() };
    let pilot = Pilot::new(resources, source.clone(), Sampling::Pseudo, Precision::Double, 1.0);
    let mut planner = Planner { pilot, targets: vec![Target { absolute: RMSE, relative: 0.0 }], starts_at_zero: false };
    let plan = planner.plan(estimator, Work::UNLIMITED).unwrap();
    let run = |seed| {
        Driver::new(resources, source.clone(), &planner, seed)
            .run(&mut planner, plan.clone(), f64::INFINITY, &|_, _| ())
            .unwrap()
    };
    (1..=40).map(run).collect()
}

#[test]
fn index_sets_grow_until_the_error_is_met() {
    for axes in 1..=3 {
        let (plain, weighted) = (runs(axes, Estimator::Mimc), runs(axes, Estimator::Wmimc));
        for runs in [&plain, &weighted] {
            assert!(runs.iter().all(|run| run.ending == Ending::Converged && run.figures[0].rmse() <= RMSE));
            let error = root_mean_square(runs.iter().map(|run| run.figures[0].value - 2.0));
            assert!((0.4 * RMSE..1.34 * RMSE).contains(&error), "{axes} axes: {error}");
            let shape = &runs[0].design.shape;
            let finest = shape.finest();
            assert!(axes == 1 || (!shape.indices.contains(&finest) && finest[0] >= finest[axes - 1]), "{shape:?}");
        }
        let cost = |runs: &[Run]| runs.iter().map(|run| run.spent.cost).sum::<f64>();
        assert!(cost(&weighted) < 1.05 * cost(&plain), "{axes} axes");
    }
}
