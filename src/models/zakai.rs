//! The large-pool credit model.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::numbers::Walk;
use super::parameters::Parameters;
use super::process::Process;

/// The density v of firms' distances to default: dv = −μ vₓ dt + ½ vₓₓ dt − √ρ vₓ dM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Zakai {
    /// x₀, where every firm starts, in standard deviations of one year.
    #[schema(exclusive_minimum = 0, maximum = 100)]
    pub distance_to_default: f64,
    /// μ, the drift of the distance, a year.
    #[schema(minimum = -10, maximum = 10)]
    pub drift: f64,
    /// ρ, the share of a firm's variance that the market factor M explains.
    #[schema(minimum = 0, exclusive_maximum = 1)]
    pub correlation: f64,
    /// Whether a firm defaults on first reaching 0, and not only by ending below it.
    #[serde(default)]
    #[schema(default = false)]
    pub absorbing: bool,
}

/// It has no assets, and is solved on a grid.
impl Parameters for Zakai {
    fn process(&self, _: &[usize]) -> Process {
        unreachable!("a request's model and product are paired before anything asks for paths")
    }

    fn names(&self) -> Vec<Option<&str>> {
        vec![]
    }

    fn numbers(&mut self, _: &mut Walk) {}
}
