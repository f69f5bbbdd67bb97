//! A drift that steers a scenario with moved spots back to the unmoved paths by the horizon, and the weight that allows for it.
//!
//! A payment that jumps makes a difference of two paths noisy in proportion to how far apart they are on its date. By Girsanov's
//! theorem a scenario's Brownian motions may gain any drift c, if its payoff is weighted by exp(−cᵀC⁻¹W − ½ cᵀC⁻¹c T). So a late
//! jump is felt through that weight, which is smooth, and an early one through the paths (Fournié and others 1999).

use crate::engine::draws::Increments;
use crate::graph::input::Series;
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::lanes::{Row, set_lanes, vectorised};
use crate::numerics::real::Real;

/// A weight's logarithm has at most this variance. Beyond it the weight is far from a polynomial, and noisy itself.
const MOST_VARIANCE: f64 = 1.0;

pub struct Tilt {
    /// For each asset, c and C⁻¹c.
    drifts: Vec<[f64; 2]>,
    /// ½ cᵀC⁻¹c T.
    compensator: f64,
}

impl Tilt {
    /// Each asset's diffusion is driven by its own Brownian increments alone. There is none if no spot has moved.
    pub fn new(base: &Process, moved: &Process, horizon: f64) -> Option<Self> {
        let drifts = Vec::from_iter(base.assets.iter().zip(&moved.assets).map(|(base, moved)| {
            libm::log(base.spot / moved.spot) / (base.law().log_variance(horizon) * horizon).sqrt()
        }));
        let inverse = drifts.iter().any(|&drift| drift != 0.0).then(|| base.inverse_correlation())??;
        let whitened =
            |at: usize| inverse.column(at).iter().zip(&drifts).map(|(entry, drift)| entry * drift).sum::<f64>();
        let drifts = Vec::from_iter(drifts.iter().enumerate().map(|(at, &drift)| [drift, whitened(at)]));
        let variance = horizon * drifts.iter().map(|[drift, whitened]| drift * whitened).sum::<f64>();
        (variance < MOST_VARIANCE).then_some(Self { drifts, compensator: 0.5 * variance })
    }

    /// The logarithm of the weight before any step.
    pub fn start<R: Real>(&self) -> Row<R> {
        Row::splat(R::of(-self.compensator))
    }

    /// Adds the drift to some steps' increments, and their part to the logarithm of the weight.
    pub fn apply<R: Real>(&self, paths: &Paths<R>, increments: &mut Increments<R>, log_weight: &mut Row<R>) {
        vectorised! {
            for (step, rows) in increments.steps.iter().zip(increments.rows.chunks_mut(increments.channels)) {
                for (asset, &[drift, whitened]) in self.drifts.iter().enumerate() {
                    let (row, [drift, whitened]) = (&mut rows[paths.channel(Series::Price(asset))], [drift * step.length, -whitened].map(R::of));
                    set_lanes!(log_weight, i => row[i].fma(whitened, log_weight[i]));
                    set_lanes!(row, i => row[i] + drift);
                }
            }
        }
    }
}
