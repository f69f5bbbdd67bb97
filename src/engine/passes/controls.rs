//! A payoff's control variates: nodes of its graph, each with a formula for its mean.

use super::harmonics::Harmonics;
use crate::graph::Id;
use crate::models::process::Process;

/// The undiscounted expectations of some consecutive controls, if they have a formula. A Fourier integral is dear, so they
/// are found only when they are asked for.
type Means = Box<dyn Fn(&Process) -> Option<Vec<f64>> + Send + Sync>;

#[derive(Default)]
pub struct Controls {
    pub nodes: Vec<Id>,
    means: Vec<Means>,
    /// Whether the first, taken once, removes the payoff's growth.
    pub has_parity: bool,
    /// Whether the payoff is an option on an arithmetic mean, and they are that mean, the same option on the geometric
    /// one, and that.
    pub has_geometric_twin: bool,
    /// Any that follow the nodes, and the logarithm that they are of.
    pub harmonics: Option<Harmonics>,
    pub logarithm: Option<Id>,
}

impl std::fmt::Debug for Controls {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.nodes.fmt(formatter)
    }
}

impl Controls {
    pub fn add(&mut self, nodes: &[Id], means: impl Fn(&Process) -> Option<Vec<f64>> + Send + Sync + 'static) {
        self.nodes.extend(nodes);
        self.means.push(Box::new(means));
    }

    /// Up to the first that has no formula.
    pub fn means(&self, process: &Process) -> Vec<f64> {
        self.means.iter().map_while(|means| means(process)).flatten().collect()
    }

    /// How far a rare path can take the payoff less these multiples of its controls, as a share of how far it takes the
    /// payoff. `deviation` is how far it moves the log price.
    ///
    /// The options on A and on G differ by at most A − G. A path whose logarithm rises steadily by x has A − G = Gx²/24,
    /// and moves the payoff by Gx/2. Six deviations out that is a share of half a deviation, and the controls that
    /// hold A − G add as much again. The rest of the multiples do not cancel at all.
    pub fn residual_share(&self, multiples: &[f64], deviation: f64) -> f64 {
        match multiples {
            [arithmetic, option, geometric, ..] if self.has_geometric_twin => {
                (deviation + (1.0 - option).abs() + (arithmetic + geometric).abs()).min(1.0)
            }
            _ => 1.0,
        }
    }
}
