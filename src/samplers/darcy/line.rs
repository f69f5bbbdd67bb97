//! Samples on fine grids in 1D, where the outflow is the harmonic mean of k.

use super::MeanShift;
use super::expansion::{Expansion, Sweep};
use crate::estimators::sampler::Kernel;
use crate::numerics::factors::weighted_sum;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::stop::{Halt, heed};

pub struct LineKernel<'a> {
    deviation: f64,
    mean_shift: &'a MeanShift,
    /// For each grid, its cells and a sweep that stands at the first.
    grids: Vec<(usize, Sweep)>,
    sweep: Sweep,
    values: Vec<f64>,
    normals: Vec<Row<f64>>,
}

impl<'a> LineKernel<'a> {
    pub fn new(expansion: &Expansion, sides: &[usize], mean_shift: &'a MeanShift) -> Self {
        let grids: Vec<_> = sides.iter().map(|&cells| (cells, expansion.sweep(cells))).collect();
        let (sweep, modes) = (grids[0].1.clone(), expansion.modes.len());
        let (values, normals) = (vec![0.0; modes], vec![Row::default(); modes]);
        Self { deviation: expansion.deviation, mean_shift, grids, sweep, values, normals }
    }
}

impl Kernel for LineKernel<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let likelihood = self.mean_shift.draw(noise, &mut self.normals);
        vectorised! {
            for ((cells, start), out) in self.grids.iter().zip(out) {
                self.sweep.restart_from(start);
                let mut resistance = Row::splat(0.0);
                for cell in 0..*cells {
                    if cell % 16 == 0 {
                        heed();
                    }
                    self.sweep.advance(&mut self.values);
                    let field = weighted_sum(&self.values, &self.normals);
                    resistance = lanes!(i => resistance[i] + (-self.deviation * field[i]).exponential());
                }
                *out = lanes!(i => likelihood[i] * *cells as f64 / resistance[i]);
            }
            Ok(())
        }
    }
}
