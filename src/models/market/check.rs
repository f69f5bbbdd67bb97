//! The rules between the fields of a market, and the inputs that look like mistakes.

use super::{Asset, Market, Volatility, VolatilityModel};
use crate::invalid::{Invalid, Warning};
use crate::market::dividends;
use crate::models::correlation;
use crate::stop::heed;

const LONGEST_NAME: usize = 100;
/// The fit of a `term` volatility passes over the dividends for each quote. This many pairs take under a second.
const MOST_PAIRS: usize = 1_000_000;

pub fn fields(market: &Market) -> Result<(), Invalid> {
    let mut invalid = Invalid::default();
    invalid.nest("/rate", market.rate.check());
    let (has_rate, mut pairs) = (invalid.errors.is_empty(), 0);
    for (at, asset) in market.assets.iter().enumerate() {
        heed();
        if asset.name.trim().is_empty() || asset.name.chars().count() > LONGEST_NAME {
            invalid.add(format!("/assets/{at}/name"), format!("must have from 1 to {LONGEST_NAME} characters"));
        } else if let Some(twin) = market.assets[..at].iter().position(|other| other.name == asset.name) {
            invalid.add(format!("/assets/{at}/name"), format!("is also the name of asset {twin}"));
        }
        let mut faults = Invalid::default();
        faults.nest("/dividend_yield", asset.dividend_yield.check());
        asset.quanto.iter().for_each(|quanto| faults.nest("/quanto/rate", quanto.rate.check()));
        faults.nest("/volatility", asset.volatility.check());
        if let Some(term) = asset.fitted_term() {
            pairs += term.times.len() * asset.dividends.len();
            if pairs > MOST_PAIRS {
                let detail =
                    format!("times the number of dividends, summed over the assets, must be at most {MOST_PAIRS}");
                faults.add("/volatility/times", format!("are too many: their number {detail}"));
            }
        }
        // The dividends' value needs all the curves.
        if has_rate && faults.errors.is_empty() && !asset.dividends.is_empty() {
            faults.nest("", cash_dividends(market, at));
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

fn cash_dividends(market: &Market, place: usize) -> Result<(), Invalid> {
    let asset = &market.assets[place];
    let check =
        |growth| dividends::check(&asset.dividends, asset.spot, &growth).map_err(|faults| faults.under("/dividends"));
    if let Some(term) = asset.fitted_term() {
        // The quotes are those of the asset's own currency, and a quanto's drift follows from their fit.
        check(market.own_growth(asset))?;
        term.check_across_dividends(&market.shares_left(place)).map_err(|faults| faults.under("/volatility"))?;
    }
    let growth = market.own_growth(asset);
    check(if asset.quanto.is_some() { market.asset_process(place, growth).growth } else { growth })
}

pub fn jumps_on_term(place: usize, asset: &Asset) -> Option<Warning> {
    let is_implied = matches!(&asset.volatility, Volatility::Model(VolatilityModel::Term(term)) if term.implied);
    (is_implied && asset.jumps.is_some()).then(|| {
        let message = format!(
            "/model/assets/{place}/jumps come on top of implied volatilities that are met without them, so options are \
             worth more than quoted; if the volatilities are those between jumps, give them `implied: false`"
        );
        Warning::new("jumps_on_term", message)
    })
}
