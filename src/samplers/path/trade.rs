//! A product under a model, resolved into what is simulated and what is observed.

use super::sizes::Sizes;
use crate::market::time::SAME_TIME;
use crate::models::process::Process;
use crate::models::traits::Traits;
use crate::models::{Model, Scheme};
use crate::products::Product;
use crate::products::contract::Profile;

#[derive(Clone, Debug)]
pub struct Trade {
    /// Of the assets that the product observes.
    pub process: Process,
    pub profile: Profile,
}

impl Trade {
    /// The two must have passed their checks.
    pub fn new(model: &Model, product: &Product) -> Self {
        product.with_contract(|contract| {
            let places = contract.underlyings().places(&model.parameters().names()).expect("the assets were checked");
            let mut process = model.parameters().process(&places);
            if product.maturity() == 0.0 {
                process.assets.iter_mut().for_each(|asset| asset.spot = asset.fixing(0.0));
            }
            Self { profile: contract.profile(&process), process }
        })
    }

    pub fn horizon(&self) -> f64 {
        self.profile.timeline.horizon
    }

    pub fn traits(&self, scheme: Scheme) -> Traits {
        self.process.traits(scheme, self.horizon())
    }

    /// The times that the contract and the model need on a grid, in order and ending at the horizon.
    pub fn required_times(&self, scheme: Scheme) -> Vec<f64> {
        let timeline = &self.profile.timeline;
        let mut times = self.process.breakpoints(&self.traits(scheme), timeline.horizon, timeline.is_continuous());
        times.extend(timeline.times());
        times.sort_by(f64::total_cmp);
        times.dedup_by(|later, earlier| *later - *earlier <= SAME_TIME);
        times.last_mut().into_iter().for_each(|last| *last = timeline.horizon);
        times
    }

    pub fn sizes(&self) -> Sizes {
        Sizes::new(&self.process, &self.profile)
    }

    /// The undiscounted means of the controls that `product`, which is this trade's, has.
    pub fn control_means(&self, product: &Product) -> Vec<f64> {
        if !self.process.has_known_forwards() {
            return vec![];
        }
        product.with_contract(|contract| contract.control_means(&self.process, &self.profile.timeline))
    }
}
