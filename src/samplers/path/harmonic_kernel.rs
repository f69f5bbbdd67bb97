//! The samples that fit the multiples of a payoff's [`Harmonics`].
//!
//! A path leaves a Gaussian X, of which the payoff and the harmonics are known functions. A fit to a pilot's own
//! Gaussians would be wild in the tails that it has not reached, and beside them, where a Greek or a ticking market
//! looks. So each Gaussian is also shifted or stretched, and the change in the residual counts too.

use super::{Controls, PathSampler, PathSpec};
use crate::engine::passes::harmonics::{Bounded, Harmonics};
use crate::engine::payoff::Further;
use crate::estimators::sampler::Kernel;
use crate::numerics::lanes::{LANES, Row, lanes, set_lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::normal::{cdfs, density};
use crate::numerics::real::Real;
use crate::stop::Halt;

/// The bounded payoff, the harmonics, and the payoff itself.
pub const OUTPUTS: usize = Harmonics::COUNT + 2;

/// Another Gaussian: one that is `shift` standard deviations of X higher, and `stretch` times as far from the centre and
/// as wide. The change in the residual there is multiplied by `weight`.
#[derive(Clone, Copy)]
pub struct Probe {
    shift: f64,
    stretch: f64,
    weight: f64,
}

const fn shifted(shift: f64, weight: f64) -> Probe {
    Probe { shift, stretch: 1.0, weight }
}

/// The squared weight is λ⁻⁴ for a stretch λ, which is Markov's bound on the chance of such a path. The sum
/// has no second term.
const fn stretched(stretch: f64) -> [Probe; 2] {
    [Probe { shift: 0.0, stretch, weight: 1.0 / (stretch * stretch) }, shifted(0.0, 0.0)]
}

/// The paths take these sums in turn. The first two are a tenth of the first two derivatives, as a Greek's tolerance
/// is ten times the value's.
pub const PROBES: [[Probe; 2]; 4] = [
    [shifted(-0.1, -0.5), shifted(0.1, 0.5)],
    [shifted(-0.1, 10.0), shifted(0.1, 10.0)],
    stretched(3.0),
    stretched(9.0),
];

/// Paths whose quantities are the payoff without controls, and the mean and the deviation of its X.
pub fn paths(spec: PathSpec) -> PathSampler {
    let mut paths = PathSampler::new(PathSpec { controls: Controls::NONE, antithetic: false, ..spec });
    paths.further = Further::Gaussian;
    for output in [1, 2] {
        let quantity = paths.add_quantity(1.0);
        paths.scenarios[0].contribute(quantity, output, 1.0);
        paths.scenarios[0].shares[quantity].offset = Some(0.0);
    }
    paths
}

/// Quantity 0 is the outputs at each path's Gaussian, and 1 is their sum over its probes.
pub struct HarmonicKernel<'a> {
    pub paths: Box<dyn Kernel + 'a>,
    pub harmonics: Harmonics,
    pub probed: Vec<Row<f64>>,
}

impl Kernel for HarmonicKernel<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let (mut rows, (own, changes)) = ([Row::default(); 3], out.split_at_mut(OUTPUTS));
        self.paths.sample(noise, &mut rows)?;
        let [payoff, mean, deviation] = &rows;
        let (centre, unit) = (mean.sum() / LANES as f64, self.harmonics.deviation.min(1.0));
        evaluate(&self.harmonics, mean, deviation, &mut own[..OUTPUTS - 1]);
        own[OUTPUTS - 1] = *payoff;
        changes.fill(Row::default());
        for terms in [0, 1].map(|term| PROBES.map(|sum| sum[term])) {
            let probe = |lane: usize| terms[lane % terms.len()];
            let moved = lanes!(i => centre + probe(i).stretch * (mean[i] - centre) + probe(i).shift * unit);
            evaluate(&self.harmonics, &moved, &lanes!(i => probe(i).stretch * deviation[i]), &mut self.probed);
            let weight: Row<f64> = lanes!(i => probe(i).weight);
            vectorised! {
                for ((change, probed), own) in changes.iter_mut().zip(&self.probed).zip(&*own) {
                    set_lanes!(change, i => (probed[i] - own[i]).fma(weight[i], change[i]));
                }
            }
        }
        Ok(())
    }
}

/// Writes the expectations of the bounded payoff and of the harmonics.
fn evaluate(harmonics: &Harmonics, mean: &Row<f64>, deviation: &Row<f64>, out: &mut [Row<f64>]) {
    vectorised! {
        let excess: Row<f64> = lanes!(i => mean[i] - harmonics.log_strike);
        let depth: Row<f64> = lanes!(i => excess[i] / deviation[i].at_least(f64::TINY));
        out[0] = match harmonics.bounded {
            Bounded::Digital { sign, payout } => {
                let chance = cdfs(&lanes!(i => sign * depth[i]));
                lanes!(i => payout * chance[i])
            }
            Bounded::Put { strike, weight } => {
                let further: Row<f64> = lanes!(i => deviation[i].fma(weight, depth[i]));
                let (chance, tilted) = (cdfs(&lanes!(i => -depth[i])), cdfs(&lanes!(i => -further[i])));
                lanes!(i => {
                    let forward = excess[i].fma(weight, 0.5 * (weight * deviation[i]).powi(2)).exponential();
                    // A stretched forward can be so large that Φ's far tail matters, which is φ(t)/t.
                    let paid = if further[i] < 20.0 { forward * tilted[i] } else { density(depth[i]) / further[i] };
                    strike * (chance[i] - paid)
                })
            }
        };
        harmonics.write(mean, Some(deviation), &mut out[1..]);
    }
}
