//! Samples on grids with few cells. The field there is drawn from a factor of its covariance, which has the law of
//! the expansion and needs one normal for each cell, however many modes there are.

use std::sync::Arc;

use super::elimination::Elimination;
use super::expansion::Expansion;
use super::{MeanShift, cells};
use crate::estimators::sampler::Kernel;
use crate::numerics::factors::{leading_factors, loadings, weighted_sum};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::stop::Halt;

/// The field at all the cells of some grids.
pub struct Factors {
    /// For each cell, its loading on each normal.
    loadings: Vec<Vec<f64>>,
    mean_shift: MeanShift,
}

impl Factors {
    pub fn new(expansion: &Expansion, sides: &[usize], tilted: bool) -> Self {
        let counts: Vec<usize> = sides.iter().map(|&side| cells(expansion, side)).collect();
        let points = counts.iter().sum();
        // The first normal is the field's average.
        let factors = leading_factors(expansion.covariance(sides), &vec![1.0; points]);
        let average = factors.iter().take(1).map(|factor| factor.iter().sum::<f64>() / points as f64);
        Self { mean_shift: MeanShift::new(average.filter(|_| tilted).collect()), loadings: loadings(&factors, points) }
    }
}

pub struct CoarseKernel {
    factors: Arc<Factors>,
    /// For each grid, its cells and, in 2D, its solver.
    grids: Vec<(usize, Option<Elimination>)>,
    normals: Vec<Row<f64>>,
    resistivities: Vec<Row<f64>>,
}

impl CoarseKernel {
    pub fn new(expansion: &Expansion, sides: &[usize], factors: Arc<Factors>) -> Self {
        let grid = |&side: &usize| (cells(expansion, side), expansion.is_plane.then(|| Elimination::new(side)));
        Self {
            grids: sides.iter().map(grid).collect(),
            normals: vec![Row::default(); factors.loadings[0].len()],
            resistivities: vec![Row::default(); cells(expansion, sides[0])],
            factors,
        }
    }
}

impl Kernel for CoarseKernel {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let likelihood = self.factors.mean_shift.draw(noise, &mut self.normals);
        let mut loadings = self.factors.loadings.iter();
        vectorised! {
            for ((cells, solver), out) in self.grids.iter_mut().zip(out) {
                let (resistivities, mut total) = (&mut self.resistivities[..*cells], Row::splat(0.0));
                for (resistivity, loadings) in resistivities.iter_mut().zip(&mut loadings) {
                    let field = weighted_sum(loadings, &self.normals);
                    *resistivity = lanes!(i => (-field[i]).exponential());
                    total = lanes!(i => total[i] + resistivity[i]);
                }
                let outflow = match solver {
                    Some(solver) => solver.outflow(resistivities),
                    None => lanes!(i => *cells as f64 / total[i]),
                };
                *out = lanes!(i => outflow[i] * likelihood[i]);
            }
        }
        Ok(())
    }
}
