//! Weighted sums of the values of several samplers that take the same random numbers, such as a scenario's change in value.
//!
//! Each keeps its own steps, dates and controls, so they need have nothing in common but one axis of levels. The more they do
//! have, the more of their noise cancels.

use std::sync::Arc;

use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::numerics::lanes::{Row, set_lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::stop::{Halt, heed};

/// The places of some values, each with its weight in a sum.
pub type Weights = Vec<(usize, f64)>;

/// One of a sampler's own quantities, a quantity of the combination that it adds to, and its weight there.
type Share = (usize, usize, f64);

/// The sums are its first quantities. If any sampler has controls, all that those take is the last.
pub struct Combined {
    samplers: Vec<Arc<dyn Sampler>>,
    /// For each sampler, its count of quantities and what those add to.
    shares: Vec<(usize, Vec<Share>)>,
    scales: Vec<f64>,
    control_quantity: Option<usize>,
}

impl Combined {
    pub fn new(samplers: Vec<Arc<dyn Sampler>>, sums: Vec<Weights>) -> Self {
        let control_quantity = samplers.iter().any(|each| each.control_quantity().is_some()).then_some(sums.len());
        let mut scales = vec![0.0_f64; sums.len() + usize::from(control_quantity.is_some())];
        let of_sampler = |(at, sampler): (usize, &Arc<dyn Sampler>)| {
            let weights = |(sum, weights): (usize, &Weights)| Some((0, sum, weights.iter().find(|own| own.0 == at)?.1));
            let of_controls = sampler.control_quantity().map(|own| (own, sums.len(), 1.0));
            let (shares, own_scales) =
                (Vec::from_iter(sums.iter().enumerate().filter_map(weights).chain(of_controls)), sampler.scales());
            // A rare path may move one value and not the others.
            shares.iter().for_each(|&(own, sum, weight)| scales[sum] = scales[sum].max(weight.abs() * own_scales[own]));
            (own_scales.len(), shares)
        };
        let shares = samplers.iter().enumerate().map(of_sampler).collect();
        Self { samplers, shares, scales, control_quantity }
    }

    fn greatest(&self, of: impl Fn(&dyn Sampler) -> f64) -> f64 {
        self.samplers.iter().map(|sampler| of(&**sampler)).fold(f64::MIN, f64::max)
    }
}

impl Sampler for Combined {
    /// The sums converge as slowly as the slowest sampler does.
    fn axes(&self) -> Vec<Axis> {
        let slower = |a: Axis, b: Axis| Axis {
            refinement: a.refinement,
            weak_order: a.weak_order.min(b.weak_order),
            variance_order: a.variance_order.min(b.variance_order),
            has_expansion: a.has_expansion && b.has_expansion && a.weak_order == b.weak_order,
            first_resolved: a.first_resolved.max(b.first_resolved),
            exact: a.exact && b.exact,
            max_level: a.max_level.min(b.max_level),
        };
        Vec::from_iter(self.samplers.iter().flat_map(|sampler| sampler.axes()).reduce(slower))
    }

    fn scales(&self) -> Vec<f64> {
        self.scales.clone()
    }

    fn jumps(&self) -> bool {
        self.samplers.iter().any(|sampler| sampler.jumps())
    }

    fn rarest_chance(&self) -> f64 {
        -self.greatest(|sampler| -sampler.rarest_chance())
    }

    fn tail_factor(&self) -> f64 {
        -self.greatest(|sampler| -sampler.tail_factor())
    }

    fn correction_scale(&self) -> f64 {
        self.greatest(|sampler| sampler.correction_scale())
    }

    fn control_quantity(&self) -> Option<usize> {
        self.control_quantity
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        self.samplers.iter().map(|sampler| sampler.cost(resolutions)).sum()
    }

    fn nanos(&self, resolutions: &[Index], arithmetic: Arithmetic, sampling: Sampling) -> f64 {
        self.samplers.iter().map(|sampler| sampler.nanos(resolutions, arithmetic, sampling)).sum()
    }

    fn kernel(&self, resolutions: &[Index], arithmetic: Arithmetic) -> Box<dyn Kernel + '_> {
        let kernels = self.samplers.iter().map(|sampler| sampler.kernel(resolutions, arithmetic)).collect();
        Box::new(CombinedKernel { sampler: self, kernels, resolutions: resolutions.len(), rows: Vec::new() })
    }
}

struct CombinedKernel<'a> {
    sampler: &'a Combined,
    kernels: Vec<Box<dyn Kernel + 'a>>,
    resolutions: usize,
    rows: Vec<Row<f64>>,
}

impl Kernel for CombinedKernel<'_> {
    fn capacity(&self) -> usize {
        self.kernels.iter().map(|kernel| kernel.capacity()).fold(usize::MAX, usize::min)
    }

    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let Self { sampler, kernels, resolutions, rows } = self;
        let (size, block_rows) = (*resolutions, *resolutions * sampler.scales.len());
        heed();
        out.fill(Row::default());
        noise.share(kernels.iter_mut().zip(&sampler.shares), |(kernel, (quantities, shares)), noise| {
            rows.resize(out.len() / block_rows * quantities * size, Row::default());
            kernel.sample(noise, rows)?;
            vectorised! {
                for (out, rows) in out.chunks_mut(block_rows).zip(rows.chunks(quantities * size)) {
                    for &(own, sum, weight) in shares {
                        for (out, row) in out[sum * size..][..size].iter_mut().zip(&rows[own * size..]) {
                            set_lanes!(out, i => row[i].mul_add(weight, out[i]));
                        }
                    }
                }
            }
            Ok(())
        })
    }
}
