//! Exercise at any time, as the limit of exercise on ever more dates (Geske and Johnson 1984).
//!
//! With a date every h years the value is short by a term in h, and then by one in h^1.5 (Howison 2007). Resolution l
//! is the combination of the path levels l and l + 1 that cancels the first, so the driver's bias test sees the second.

use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::samplers::path::PathSampler;
use crate::samplers::path::value::MOST_NODES;
use crate::stop::Halt;

pub struct Extrapolated(pub PathSampler);

/// The path levels that some consecutive resolutions take, finest first.
fn levels(resolutions: &[Index]) -> Vec<Index> {
    [&[vec![resolutions[0][0] + 1]], resolutions].concat()
}

impl Sampler for Extrapolated {
    fn axes(&self) -> Vec<Axis> {
        let levels = match &self.0.spec.exercise {
            Some(exercise) if self.0.spec.grid.is_none() => exercise.policies[0].len(),
            _ => {
                let totals =
                    self.0.grid_nodes().scan(0, |total, nodes| Some(*total + nodes).inspect(|sum| *total = *sum));
                totals.take_while(|&total| total <= MOST_NODES).count()
            }
        };
        let own = self.0.axes().remove(0);
        let max_level =
            (levels as u8).min(own.max_level + 1).saturating_sub(2).max(own.first_resolved + DIFFERENCES_NEEDED);
        vec![Axis { weak_order: 1.5, has_expansion: false, max_level, ..own }]
    }

    fn scales(&self) -> Vec<f64> {
        self.0.scales()
    }

    fn has_like_tails(&self) -> bool {
        self.0.has_like_tails()
    }

    fn control_quantity(&self) -> Option<usize> {
        self.0.control_quantity()
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        self.0.cost(&levels(resolutions))
    }

    fn nanos(&self, resolutions: &[Index], arithmetic: Arithmetic, sampling: Sampling) -> f64 {
        self.0.nanos(&levels(resolutions), arithmetic, sampling)
    }

    fn kernel(&self, resolutions: &[Index], arithmetic: Arithmetic) -> Box<dyn Kernel + '_> {
        let (paths, weights) = (self.0.kernel(&levels(resolutions), arithmetic), self.0.hierarchy().extrapolation());
        Box::new(ExtrapolatedKernel { paths, resolutions: resolutions.len(), weights, rows: Vec::new() })
    }
}

struct ExtrapolatedKernel<'a> {
    paths: Box<dyn Kernel + 'a>,
    resolutions: usize,
    weights: [f64; 2],
    rows: Vec<Row<f64>>,
}

impl Kernel for ExtrapolatedKernel<'_> {
    fn capacity(&self) -> usize {
        self.paths.capacity()
    }

    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let (size, [fine, coarse]) = (self.resolutions, self.weights);
        self.rows.resize(out.len() / size * (size + 1), Row::default());
        self.paths.sample(noise, &mut self.rows)?;
        vectorised! {
            for (out, rows) in out.chunks_mut(size).zip(self.rows.chunks(size + 1)) {
                for (out, pair) in out.iter_mut().zip(rows.windows(2)) {
                    *out = lanes!(i => pair[0][i].mul_add(fine, coarse * pair[1][i]));
                }
            }
        }
        Ok(())
    }
}
