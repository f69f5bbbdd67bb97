//! A control variate for a claim under one barrier on many dates: the same payoff under a continuous barrier, which has a
//! formula on a lognormal price. Only a level that integrates a direction can simulate it.

use super::Draft;
use super::claims::Barrier;
use crate::analytic;
use crate::engine::observers::CONTINUITY_CORRECTION;
use crate::graph::input::{Input, Observation, Statistic};
use crate::market::option::OptionKind;
use crate::models::diffusion::Diffusion;

/// With fewer evenly spaced dates, a continuous barrier follows the discrete one no better than Sobol points do.
const NEARLY_CONTINUOUS: f64 = 40.0;

/// The continuous barrier has the shift of Broadie, Glasserman and Kou (1997).
pub fn add(draft: &mut Draft) -> Option<()> {
    let (shape, asset, horizon) = (draft.shape.clone()?, &draft.process.assets[0], draft.horizon);
    let (Barrier { place, corridor, touched, .. }, contract) = (shape.barrier.clone()?, &mut draft.contract);
    let [(level, side)] = Vec::from_iter(corridor.barriers())[..] else { return None };
    let variance = asset.law().log_variance(horizon);
    let is_lognormal = matches!(asset.diffusion, Diffusion::Lognormal(_)) && asset.jumps.is_none() && variance > 0.0;
    (is_lognormal && !corridor.pays_at_hit && !contract.observations[place].watch.is_continuous()).then_some(())?;
    let (watched, option) = (contract.observations[place].clone(), shape.option());
    // The mean over all times of the gap between two dates, as a share of the horizon.
    let ends = Vec::from_iter([0.0].iter().chain(watched.watch.times()).chain([&horizon]).map(|time| time / horizon));
    let gap: f64 = ends.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
    let distance = libm::log(level / asset.spot) - side * CONTINUITY_CORRECTION * (gap * variance).sqrt();
    (gap * NEARLY_CONTINUOUS < 1.0 && side * distance < 0.0 && option.jump == 0.0).then_some(())?;
    let drift = libm::log(asset.forward(horizon) / asset.spot) / variance - 0.5;
    let (statistic, from_control) = (Statistic::BridgedSurvival { distance, drift }, draft.controls.nodes.len() + 1);
    let own = contract.observe(Observation { statistic, from_control, ..watched });
    let node = contract.graph.substituted(contract.payments[0].amount, Input::Survival(place), Input::Survival(own));
    let option = (!option.on.is_empty()).then(|| (OptionKind::of_sign(option.sign), option.strike.unwrap_or(0.0)));
    draft.controls.add(&[node], move |under| {
        let (asset, alive) = (&under.assets[0], &shape.alive);
        let whole = option.map_or(Some(0.0), |(kind, strike)| analytic::vanilla(asset, kind, strike, horizon))?;
        let (prices, barrier) = ([asset.spot, asset.forward(horizon)], asset.spot * libm::exp(distance));
        let [chance, after] = analytic::touched(prices, variance, barrier, option)?;
        let of_cash = alive.cash * (1.0 - chance) + touched.cash * chance;
        Some(vec![of_cash + alive.units * (whole - after) + touched.units * after])
    });
    Some(())
}
