//! Plots of a fit against its quotes.

use maud::Markup;
use serde_json::{Value, json};

use super::chart::{Scale, Series, chart};
use crate::figures::{grouped, significant};
use crate::models::SurfaceFit;
use crate::tasks::calibration::Calibration;

/// Of more maturities than this, the first ones are plotted.
const MAX_SMILES: usize = 24;

/// One quote, in its own unit.
struct Fit {
    unit: &'static str,
    maturity: f64,
    strike: Option<f64>,
    market: f64,
    model: f64,
}

/// A plot against strike for each maturity with several strikes, and one against maturity for the other quotes.
pub(super) fn of_calibration(calibration: &Calibration) -> Vec<Markup> {
    let fits = calibration.quotes.iter().filter_map(|quote| {
        let (product, market) = (json!(quote.product), quote.implied_volatility.or(quote.price)?);
        let unit = if quote.price.is_some() { "Price" } else { "Implied volatility" };
        let (maturity, strike) = (product["maturity"].as_f64()?, product["strike"].as_f64());
        Some(Fit { unit, maturity, strike, market, model: market + quote.residual })
    });
    let mut fits: Vec<_> = fits.collect();
    fits.sort_by(|a, b| a.maturity.total_cmp(&b.maturity));
    let (smiles, lone): (Vec<_>, Vec<_>) = grouped(&fits, |fit| (fit.unit, fit.maturity, fit.strike.is_some()))
        .into_iter()
        .partition(|(_, fits)| fits.iter().any(|fit| fit.strike != fits[0].strike));
    let smiles = smiles.into_iter().take(MAX_SMILES).map(|((unit, maturity, _), fits)| {
        let title = format!("{unit} at maturity {}", significant(maturity, 3));
        market_and_model(&title, "strike", &fits, |fit| fit.strike.unwrap_or(0.0))
    });
    let terms = grouped(lone.into_iter().flat_map(|(_, fits)| fits), |fit| fit.unit).into_iter();
    let terms = terms.map(|(unit, fits)| market_and_model(unit, "maturity", &fits, |fit| fit.maturity));
    smiles.chain(terms).flatten().collect()
}

/// A plot for each slice of each asset. A result has only the fitted volatilities, so the quotes are the request's.
pub(super) fn of_surfaces(surfaces: &[SurfaceFit], request: &Value) -> Vec<Markup> {
    let slices = surfaces.iter().filter_map(|surface| {
        let asset = request["model"]["assets"].as_array()?.iter().find(|asset| asset["name"] == *surface.asset)?;
        let quoted = asset["volatility"]["slices"].as_array()?;
        Some(surface.slices.iter().zip(quoted).map(|(fitted, quoted)| (&surface.asset, fitted, quoted)))
    });
    let plots = slices.flatten().take(MAX_SMILES).filter_map(|(asset, fitted, quoted)| {
        let strikes = fitted.strikes.iter().copied();
        let quotes = quoted["volatilities"].as_array()?.iter().filter_map(Value::as_f64);
        let series = vec![
            Series::line("fitted volatility", strikes.clone().zip(fitted.volatilities.iter().copied())),
            Series { joined: false, ..Series::line("quoted", strikes.zip(quotes)) },
        ];
        let title = format!("{asset} at maturity {}", significant(fitted.time, 3));
        chart(&title, ("strike", Scale::Linear), Scale::Linear, series)
    });
    plots.collect()
}

fn market_and_model(title: &str, x_name: &str, fits: &[&Fit], x: fn(&Fit) -> f64) -> Option<Markup> {
    let model = Series::line("model", fits.iter().map(|fit| (x(fit), fit.model)));
    let market = Series { joined: false, ..Series::line("market", fits.iter().map(|fit| (x(fit), fit.market))) };
    chart(title, (x_name, Scale::Linear), Scale::Linear, vec![model, market])
}
