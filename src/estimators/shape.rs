//! Which resolutions an estimator uses.

use std::collections::BTreeSet;

use super::group::Index;
use super::sampler::Axis;

/// Bias is judged from at least this many differences along each axis.
pub const DIFFERENCES_NEEDED: u8 = 2;

/// A set of indices that holds everything below each of its members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    pub indices: BTreeSet<Index>,
    /// With one axis, the level from which the estimator starts. With several it is always 0.
    pub coarsest: u8,
}

impl Shape {
    /// Every index up to `finest`.
    pub fn up_to(finest: &[u8]) -> Self {
        let mut shape = Self { indices: BTreeSet::new(), coarsest: 0 };
        shape.include(finest.to_vec());
        shape
    }

    /// The smallest set from which the bias can be judged.
    pub fn smallest(axes: &[Axis]) -> Self {
        let start: Index = axes.iter().map(|axis| axis.first_resolved).collect();
        let mut shape = Self::up_to(&start);
        let biased: Vec<_> = (0..axes.len()).filter(|&at| !axes[at].exact).collect();
        for &first in &biased {
            for &second in &biased {
                let mut index = start.clone();
                index[first] += 1;
                index[second] += DIFFERENCES_NEEDED - 1;
                shape.include(index);
            }
        }
        shape
    }

    /// Adds an index and whatever is missing below it.
    pub fn include(&mut self, index: Index) {
        if self.indices.insert(index.clone()) {
            for axis in (0..index.len()).filter(|&axis| index[axis] > 0) {
                self.include(shifted(&index, axis, -1));
            }
        }
    }

    pub fn starting_from(&self, coarsest: u8) -> Self {
        Self { coarsest, ..self.clone() }
    }

    /// The highest level on each axis.
    pub fn finest(&self) -> Index {
        let axes = self.indices.first().map_or(0, Vec::len);
        (0..axes).map(|axis| self.indices.iter().map(|index| index[axis]).max().unwrap_or(0)).collect()
    }

    /// The members whose next index along `axis` is outside the set.
    pub fn boundary(&self, axis: usize) -> impl Iterator<Item = &Index> {
        self.indices.iter().filter(move |index| !self.indices.contains(&shifted(index, axis, 1)))
    }
}

pub fn shifted(index: &[u8], axis: usize, levels: i8) -> Index {
    let mut shifted = index.to_vec();
    shifted[axis] = shifted[axis].saturating_add_signed(levels);
    shifted
}
