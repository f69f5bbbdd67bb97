//! Groups: sets of resolutions that are evaluated on the same random numbers.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A resolution: one level for each axis of the sampler.
pub type Index = Vec<u8>;

/// Which resolutions below the finest belong to a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Members {
    /// The finest alone.
    Single,
    /// The corners of the unit box below the finest. With one axis these are the fine and coarse levels.
    Corners,
    /// Every level of a single axis, down to this one.
    DownTo(u8),
}

/// What a group's outputs are under mixed precision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Part {
    /// The double-precision values.
    Whole,
    /// The cheap approximations.
    Cheap,
    /// Double precision minus cheap, on the same uniforms.
    Correction,
}

/// `mixed` computes the bulk in single precision, and corrects it to the double-precision expectation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Precision {
    Double,
    Mixed,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Group {
    pub finest: Index,
    pub members: Members,
    pub part: Part,
}

impl Group {
    pub fn single(finest: Index) -> Self {
        Self { finest, members: Members::Single, part: Part::Whole }
    }

    pub fn corners(finest: Index) -> Self {
        let members = if finest.iter().all(|&level| level == 0) { Members::Single } else { Members::Corners };
        Self { finest, members, part: Part::Whole }
    }

    pub fn chain(coarsest: u8, finest: u8) -> Self {
        let members = match finest - coarsest {
            0 => Members::Single,
            1 => Members::Corners,
            _ => Members::DownTo(coarsest),
        };
        Self { finest: vec![finest], members, part: Part::Whole }
    }

    pub fn with_part(&self, part: Part) -> Self {
        Self { part, ..self.clone() }
    }

    /// The resolutions, finest first.
    pub fn resolutions(&self) -> Vec<Index> {
        let mut resolutions = vec![self.finest.clone()];
        match self.members {
            Members::Single => {}
            Members::DownTo(coarsest) => resolutions.extend((coarsest..self.finest[0]).rev().map(|level| vec![level])),
            Members::Corners => {
                for axis in (0..self.finest.len()).filter(|&axis| self.finest[axis] > 0) {
                    for corner in 0..resolutions.len() {
                        let mut below = resolutions[corner].clone();
                        below[axis] -= 1;
                        resolutions.push(below);
                    }
                }
            }
        }
        resolutions
    }

    /// The weights of the group's difference: alternating over corners, and finest minus next for a chain.
    pub fn signs(&self) -> Vec<f64> {
        match self.members {
            Members::Single => vec![1.0],
            Members::DownTo(coarsest) => {
                (0..=usize::from(self.finest[0] - coarsest)).map(|at| *[1.0, -1.0].get(at).unwrap_or(&0.0)).collect()
            }
            Members::Corners => {
                let corners = 1_u32 << self.finest.iter().filter(|&&level| level > 0).count();
                (0..corners).map(|corner| if corner.count_ones() % 2 == 0 { 1.0 } else { -1.0 }).collect()
            }
        }
    }

    /// A number that differs between groups, for keying their random streams.
    pub(crate) fn label(&self) -> u64 {
        let members = match self.members {
            Members::Single => 0,
            Members::Corners => 1,
            Members::DownTo(coarsest) => 2 + u64::from(coarsest),
        };
        self.finest.iter().fold((members << 2) | self.part as u64, |label, &level| (label << 8) | u64::from(level))
    }
}
