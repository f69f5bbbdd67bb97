//! From a scenario to the market and the contracts that it leaves, or to what is wrong with it.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Scenario, Scenarios};
use crate::engine::compile::today;
use crate::invalid::{Invalid, Warning, excerpt};
use crate::market::history::Passage;
use crate::market::time::SAME_TIME;
use crate::models::Model;
use crate::models::numbers::{Number, Role};
use crate::models::process::Process;
use crate::models::shared::{Later, SharedModel};
use crate::stop::heed;
use crate::tasks::price::check::{check_changed_model, check_id, check_size};
use crate::tasks::price::comparison::World;

/// A list of thousands of bad scenarios would otherwise get a reply as long as itself.
const MAX_FAULTS: usize = 100;

impl Scenario {
    fn name(&self) -> String {
        format!("scenario {:?}", excerpt(&self.id))
    }
}

/// The process of all a model's assets. The Zakai model has none.
pub(super) fn whole_process(model: &SharedModel) -> Option<Process> {
    let places = Vec::from_iter(0..model.parameters().names().len());
    (!matches!(**model, Model::Zakai(_))).then(|| model.process(&places))
}

impl Scenarios<'_> {
    pub fn check(&self) -> Result<(), Invalid> {
        let (mut invalid, mut places) = (Invalid::default(), HashMap::new());
        for (at, scenario) in self.list.iter().enumerate() {
            if let Err(detail) = check_id(&scenario.id, at, &mut places, "scenario") {
                invalid.add(format!("/scenarios/{at}/id"), format!("{detail} ({})", scenario.name()));
            }
            invalid.nest("", self.world(at).map(drop));
            if invalid.errors.len() >= MAX_FAULTS {
                break;
            }
        }
        invalid.into_result()
    }

    /// The request's own market.
    pub fn today(&self) -> World {
        let products = self.pinned.iter().map(|(product, _)| Some(product.clone())).collect();
        World { model: self.request.model.clone(), products, pointer: String::new(), name: "today's market".into() }
    }

    pub fn world(&self, at: usize) -> Result<World, Invalid> {
        heed();
        let (scenario, pointer) = (&self.list[at], format!("/scenarios/{at}"));
        let passage = Passage { years: scenario.valuation_date.unwrap_or(0.0) };
        let values = self.values(scenario).map_err(|faults| faults.under(&pointer))?;
        let mut model = Model::clone(&self.request.model);
        model.visit(|entry| {
            // The scenario's spot is already without such a dividend, so no fit to quotes may take it off the forward again.
            let is_paid = entry.number.role == Role::Dividend && entry.number.from <= passage.years;
            *entry.value = if is_paid { 0.0 } else { values.get(&entry.number.index).copied().unwrap_or(*entry.value) };
        });
        let model = self.request.model.changed(model);
        let mut world = World { model, products: vec![], pointer, name: scenario.name() };
        self.check_market(&world.model).map_err(|faults| world.blamed(faults, None))?;
        if passage.years > 0.0 || self.watches {
            world.model = self.later(&world.model, passage);
        }
        let moved =
            |(&index, &value): (&usize, &f64)| Some(self.numbers.all[index].number).filter(|own| own.value != value);
        let owners = BTreeSet::from_iter(values.iter().filter_map(moved).map(|number| owners(&number)));
        for ((product, places), held) in self.pinned.iter().zip(self.held) {
            let is_moved = owners.iter().any(|owners| owners.iter().flatten().all(|place| places.contains(place)));
            let later = || {
                let process = self.process.as_ref().map(|_| world.model.process(places));
                product.later(passage, &process.as_ref().map(today).unwrap_or_default())
            };
            // What ends today has been settled by any later day.
            let has_changed = if passage.years > 0.0 { product.maturity() > SAME_TIME } else { is_moved };
            let product = has_changed.then(later).transpose();
            let product = product.map_err(|faults| world.blamed(faults.under("/product"), Some(held)))?;
            world.products.push(product);
        }
        Ok(world)
    }

    /// The new value of each number that a scenario changes, by its place among the model's.
    fn values(&self, scenario: &Scenario) -> Result<BTreeMap<usize, f64>, Invalid> {
        let fault = |pointer: String, detail: &str| Invalid::at(pointer, format!("{detail} ({})", scenario.name()));
        if scenario.valuation_date.is_some_and(|years| years > 0.0 && years < Passage::SHORTEST) {
            return Err(fault("/valuation_date".into(), "must be today, or over five minutes later"));
        }
        let mut values = BTreeMap::new();
        for (at, change) in scenario.changes.iter().enumerate() {
            heed();
            let line = change
                .line()
                .ok_or_else(|| fault(format!("/changes/{at}"), "needs one of `add`, `multiply` and `set`"));
            let ([factor, amount], places) = (line?, self.numbers.under(&change.pointer));
            for place in places.map_err(|detail| fault(format!("/changes/{at}/pointer"), &detail))? {
                let value = values.entry(place).or_insert(self.numbers.all[place].number.value);
                *value = factor * *value + amount;
            }
        }
        Ok(values)
    }

    fn check_market(&self, model: &SharedModel) -> Result<(), Invalid> {
        check_changed_model(model)?;
        whole_process(model).map_or(Ok(()), |process| check_size(&process, self.last_date))
    }

    fn later(&self, model: &SharedModel, passage: Passage) -> SharedModel {
        let (Some(before), Some(then)) = (&self.process, whole_process(model)) else { return model.clone() };
        let looks = &self.looks[..self.looks.partition_point(|&time| time < passage.years)];
        let assets = before.assets.iter().zip(&then.assets);
        let histories =
            assets.map(|(before, then)| before.history.after(passage, [before.spot, then.spot], looks).into());
        model.on(Later { years: passage.years, histories: histories.collect() })
    }

    /// The places of the assets that any trade is on.
    pub fn assets(&self) -> Vec<usize> {
        Vec::from_iter(BTreeSet::from_iter(self.pinned.iter().flat_map(|(_, places)| places).copied()))
    }

    /// What a world's market gives cause to doubt, and today's does not.
    pub fn doubts(&self, world: &World) -> Vec<Warning> {
        let of_model = |model: &SharedModel| {
            let Model::Market(market) = &**model else { return model.doubts() };
            let of_fits =
                market.surface_fits(&model.process(&self.assets()), 0.0).into_iter().flat_map(|(_, warnings)| warnings);
            model.doubts().into_iter().chain(of_fits).collect()
        };
        let today = self.doubts_today.get_or_init(|| of_model(&self.request.model));
        let new = of_model(&world.model).into_iter().filter(|doubt| today.iter().all(|known| known.code != doubt.code));
        new.map(|Warning { code, message }| Warning { code, message: format!("in {}, {message}", world.name) })
            .collect()
    }
}

/// The places of the assets that a trade must hold for a number to move it.
fn owners(number: &Number) -> [Option<usize>; 2] {
    [number.asset, if let Role::Correlation(other) = number.role { Some(other) } else { None }]
}
