//! The estimators: each is a rule that turns a shape into groups and weights.
//!
//! | Estimator | Source |
//! |---|---|
//! | `mlmc` | Giles (2008) |
//! | `wmlmc`, `wmlrr`, `wmimc` | Li and Ware (2024), Proposition 2.2, and Ware (2024) |
//! | `rr` | Pagès (2007) |
//! | `mlrr` | Lemaire and Pagès (2017): level l has the weight Σ wᵣ over r ≥ l, where w cancels the bias terms |
//! | `mimc` | Haji-Ali, Nobile and Tempone (2016) |

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::group::Group;
use super::sampler::Axis;
use super::shape::Shape;

/// The rule that weights the resolutions and shares the samples among them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Estimator {
    Auto,
    Mc,
    Mlmc,
    Wmlmc,
    Rr,
    Mlrr,
    Wmlrr,
    Mimc,
    Wmimc,
}

/// How an estimator's resolutions are grouped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// The finest resolution alone.
    Single,
    /// All resolutions in one group.
    Chain,
    /// Each resolution with its neighbours below.
    Telescoping,
}

/// One summand of an estimate: the weighted sum of a group's means.
#[derive(Clone, Debug, PartialEq)]
pub struct Term {
    pub group: Group,
    /// One for each resolution, finest first.
    pub weights: Vec<f64>,
}

impl Term {
    /// The term that picks the output at this place in a group.
    pub fn output(group: Group, place: usize) -> Self {
        Self { weights: (0..group.signs().len()).map(|at| f64::from(at == place)).collect(), group }
    }

    /// The group's own difference.
    pub fn difference(group: Group) -> Self {
        Self { weights: group.signs(), group }
    }
}

impl Estimator {
    pub(crate) fn layout(self) -> Layout {
        match self {
            Self::Mc => Layout::Single,
            Self::Rr => Layout::Chain,
            _ => Layout::Telescoping,
        }
    }

    /// Whether the expectation is the Richardson-Romberg combination, and not the finest resolution's.
    pub(crate) fn extrapolates(self) -> bool {
        matches!(self, Self::Rr | Self::Mlrr | Self::Wmlrr)
    }

    pub(crate) fn is_weighted(self) -> bool {
        matches!(self, Self::Wmlmc | Self::Wmlrr | Self::Wmimc)
    }

    pub(crate) fn is_multi_index(self) -> bool {
        matches!(self, Self::Mimc | Self::Wmimc)
    }

    /// The terms before any optimisation of their weights.
    #[doc(hidden)]
    pub fn terms(self, shape: &Shape, axes: &[Axis]) -> Vec<Term> {
        let [axis] = axes else {
            return shape.indices.iter().map(|index| Term::difference(Group::corners(index.clone()))).collect();
        };
        let (coarsest, finest) = (shape.coarsest, shape.finest()[0]);
        let first = if self.extrapolates() { coarsest.max(axis.first_resolved) } else { finest };
        let tails = extrapolation_tails(axis, finest - first);
        // The multiple of each level's difference in the expectation.
        let tail = |level: u8| tails.get(usize::from(level.saturating_sub(first))).copied().unwrap_or(0.0);
        match self.layout() {
            Layout::Single => vec![Term::difference(Group::single(vec![finest]))],
            Layout::Chain => {
                let weights = (first..=finest).rev().map(|level| tail(level) - tail(level + 1)).collect();
                vec![Term { group: Group::chain(first, finest), weights }]
            }
            Layout::Telescoping => {
                let pair =
                    |level| Term { group: Group::corners(vec![level]), weights: vec![tail(level), -tail(level)] };
                let base = Term::difference(Group::single(vec![coarsest]));
                std::iter::once(base).chain((coarsest + 1..=finest).map(pair)).collect()
            }
        }
    }
}

/// Wⱼ = wⱼ + … + w_depth, for the weights w that cancel the bias terms in h^α, h^2α, … h^(depth α).
pub fn extrapolation_tails(axis: &Axis, depth: u8) -> Vec<f64> {
    let order = if axis.has_expansion { axis.weak_order } else { axis.weak_order.min(1.0) };
    let nodes: Vec<f64> = (0..=depth).map(|level| libm::pow(axis.refinement, -order * f64::from(level))).collect();
    // Lagrange's polynomials through the nodes h^α, at zero.
    let weight =
        |own: &f64| nodes.iter().filter(|&other| other != own).map(|other| other / (other - own)).product::<f64>();
    let mut tails: Vec<f64> = nodes.iter().map(weight).collect();
    for level in (1..usize::from(depth)).rev() {
        tails[level] += tails[level + 1];
    }
    tails[0] = 1.0;
    tails
}
