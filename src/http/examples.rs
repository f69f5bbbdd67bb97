//! The files of `examples/`, which the playground and the OpenAPI document show.

use serde::Serialize;

use crate::Kind;

#[derive(Serialize)]
pub(super) struct Example {
    pub name: &'static str,
    pub kind: Kind,
    pub title: &'static str,
    pub json: &'static str,
}

macro_rules! examples {
    ($($kind:ident $name:literal $title:literal,)*) => {
        &[$(Example {
            name: $name,
            kind: Kind::$kind,
            title: $title,
            json: include_str!(concat!("../../examples/", $name, ".json")),
        }),*]
    };
}

pub(super) const EXAMPLES: &[Example] = examples![
    Price "asian" "Asian call",
    Price "market" "Barrier on curves, with a dividend",
    Price "phoenix" "Worst-of phoenix",
    Price "ladder" "Phoenix with a spot ladder",
    Price "par-coupon" "Coupon of a knock-in note, solved for",
    Price "step-down" "Step-down autocallable",
    Price "snowball" "Snowball",
    Price "reverse-convertible" "Barrier reverse convertible",
    Price "cliquet" "Cliquet",
    Price "target-redemption-forward" "Target redemption forward",
    Price "accumulator" "Accumulator",
    Price "range-accrual" "Range accrual",
    Price "variance-swap" "Capped variance swap",
    Price "shark-fin" "Shark fin",
    Price "american" "American put",
    Price "callable" "Issuer-callable worst-of note",
    Price "surface" "Phoenix on a quoted surface",
    Price "sensitivities" "Phoenix with sensitivities by bucket",
    Price "local" "Barrier on a local volatility",
    Price "bates" "Bates call",
    Price "variance-gamma" "Asian under variance gamma",
    Price "seasoned-asian" "Asian put with past fixings",
    Price "asian-multilevel" "Asian call, classic multilevel",
    Price "european-greeks" "European call with Greeks",
    Price "digital" "Digital call",
    Price "barrier" "Down-and-out call",
    Price "touch" "Double one-touch",
    Price "lookback" "Monthly lookback put",
    Price "compound" "Put on a call",
    Price "heston" "Heston call",
    Price "merton" "Merton call",
    Price "igbm" "Mean-reverting call, weighted",
    Price "cir" "Call on a square-root process",
    Price "basket" "Basket of three assets",
    Price "bond" "Zero-coupon bond",
    Price "tranche" "Credit tranche, multi-index",
    Book "book" "Book of four trades",
    Risk "risk" "Expected shortfall",
    Risk "risk-historical" "Expected shortfall over given days",
    Flow "flow" "Groundwater flow",
    Pilot "pilot" "Convergence test",
    Calibration "calibration" "Heston fitted to a smile",
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_file_is_listed() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples")).unwrap();
        let files: Vec<_> = folder.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        for name in files.iter().filter_map(|file| file.strip_suffix(".json")) {
            assert!(EXAMPLES.iter().any(|example| example.name == name), "{name} is not listed");
        }
    }
}
