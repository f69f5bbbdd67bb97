//! The cost model, as planning reads it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::allocation::Work;
use super::batch::{Sampling, sample_cost, sample_nanos};
use super::group::Group;
use super::sampler::{Sampler, Source};
use crate::numerics::lanes::LANES;

/// Blocks by group.
pub type Blocks = BTreeMap<Group, u64>;

/// What a sampler's blocks cost under one kind of sampling. Planning asks for the same few again and again.
pub struct CostModel {
    sampler: Arc<dyn Sampler>,
    pub sampling: Sampling,
    known: RefCell<BTreeMap<Group, Work>>,
}

impl CostModel {
    pub fn new(source: &Source, sampling: Sampling) -> Self {
        Self { sampler: source.sampler.clone(), sampling, known: RefCell::default() }
    }

    pub fn block(&self, group: &Group) -> Work {
        if let Some(&work) = self.known.borrow().get(group) {
            return work;
        }
        let sampler = &*self.sampler;
        let work = Work { nanos: sample_nanos(sampler, group, self.sampling), cost: sample_cost(sampler, group) };
        *self.known.borrow_mut().entry(group.clone()).or_insert(work.times(LANES as f64))
    }

    pub fn total(&self, blocks: &Blocks) -> Work {
        blocks.iter().map(|(group, &blocks)| self.block(group).times(blocks as f64)).sum()
    }
}
