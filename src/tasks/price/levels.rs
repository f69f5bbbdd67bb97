//! Refusals and warnings for a product whose levels seem to be in the wrong unit.
//!
//! They depend on the spots and the volatilities, so only a request's own market is judged, and never the rounded, bumped
//! or trial markets of a run.

use crate::contracts::Product;
use crate::contracts::levels::{Finding, Forecast, Outlook, Verdict};
use crate::engine::compile::today;
use crate::invalid::{Invalid, Warning};
use crate::models::asset::AssetProcess;
use crate::models::process::Process;

/// The product has passed its check, which gave `process`.
fn findings(product: &Product, process: &Process) -> Vec<Finding> {
    let maturity = product.maturity();
    let forecast = |asset: &AssetProcess| Forecast {
        forward: asset.forward(maturity) * asset.share_after_dividends(maturity),
        variance: asset.log_variance(maturity),
        jump_size: asset.jumps.map_or(0.0, |jumps| jumps.size()),
    };
    product
        .contract()
        .misread_levels(&Outlook { today: &today(process), forecasts: process.assets.iter().map(forecast).collect() })
}

/// Refuses what cannot have been meant. Faults are under `/product`.
pub fn check(product: &Product, process: &Process) -> Result<(), Invalid> {
    let mut invalid = Invalid::default();
    for finding in findings(product, process).into_iter().filter(|finding| finding.verdict == Verdict::Refuse) {
        invalid.add(format!("/product{}", finding.pointer), finding.detail);
    }
    invalid.into_result()
}

pub fn doubts(product: &Product, process: &Process) -> Vec<Warning> {
    let warning =
        |Finding { pointer, detail, .. }| Warning::new("looks_like_percentage", format!("/product{pointer} {detail}"));
    findings(product, process).into_iter().map(warning).collect()
}
