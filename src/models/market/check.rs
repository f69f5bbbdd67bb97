//! The rules between the fields of a market, and the inputs that look like mistakes.

use super::{Asset, Market};
use crate::invalid::{Invalid, Warning};
use crate::market::dividends;
use crate::models::parameters::{WILD_RATE, WILD_VOLATILITY, percentages};
use crate::models::{Curve, correlation};

const LONGEST_NAME: usize = 100;

pub fn fields(market: &Market) -> Result<(), Invalid> {
    let mut invalid = Invalid::default();
    invalid.nest("/rate", market.rate.check());
    let has_rate = invalid.errors.is_empty();
    for (at, asset) in market.assets.iter().enumerate() {
        if asset.name.trim().is_empty() || asset.name.chars().count() > LONGEST_NAME {
            invalid.add(format!("/assets/{at}/name"), format!("must have from 1 to {LONGEST_NAME} characters"));
        } else if let Some(twin) = market.assets[..at].iter().position(|other| other.name == asset.name) {
            invalid.add(format!("/assets/{at}/name"), format!("is also the name of asset {twin}"));
        }
        let mut faults = Invalid::default();
        curves(asset).for_each(|(name, curve)| faults.nest(name, curve.check()));
        faults.nest("/volatility", asset.volatility.check());
        // The dividends' value needs all the curves.
        if has_rate && faults.errors.is_empty() && !asset.dividends.is_empty() {
            faults.nest("/dividends", dividends::check(&asset.dividends, asset.spot, &market.asset_process(at).growth));
        }
        faults.nest("/jumps", asset.jumps.map_or(Ok(()), |jumps| jumps.check()));
        faults.nest("/history", asset.history.check());
        invalid.nest(&format!("/assets/{at}"), faults.into_result());
    }
    match (&market.correlation, market.assets.len()) {
        (Some(matrix), size) => invalid.nest("/correlation", correlation::check(matrix, size)),
        (None, 1) => {}
        (None, size) => invalid.add("/correlation", format!("is required for {size} assets")),
    }
    invalid.into_result()
}

fn curves(asset: &Asset) -> impl Iterator<Item = (&'static str, &Curve)> {
    let own_rate = asset.quanto.as_ref().map(|quanto| ("/quanto/rate", &quanto.rate));
    [("/dividend_yield", &asset.dividend_yield)].into_iter().chain(own_rate)
}

pub fn doubts(market: &Market) -> Vec<Warning> {
    let of_curve = |pointer: String, curve: &Curve| {
        let (within, rate) = curve.largest_rate();
        (pointer + &within, rate, WILD_RATE)
    };
    let mut fields = vec![of_curve("rate".into(), &market.rate)];
    for (at, asset) in market.assets.iter().enumerate() {
        fields.extend(curves(asset).map(|(name, curve)| of_curve(format!("assets/{at}{name}"), curve)));
        let volatilities = asset.volatility.percentage_limits().into_iter();
        fields.extend(volatilities.map(|(name, value, limit)| (format!("assets/{at}/volatility{name}"), value, limit)));
        let of_quanto = asset.quanto.as_ref().map(|quanto| quanto.fx_volatility);
        fields.extend(of_quanto.map(|value| (format!("assets/{at}/quanto/fx_volatility"), value, WILD_VOLATILITY)));
    }
    percentages(fields)
}
