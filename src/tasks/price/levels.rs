//! Refusals and warnings for a product whose levels seem to be in the wrong unit.
//!
//! They depend on the spots and the volatilities, so only a request's own market is judged, and never the rounded, bumped
//! or trial markets of a run.

use crate::invalid::{Invalid, Warning};
use crate::models::process::Process;
use crate::products::levels::{Finding, Scale, Side, Verdict};
use crate::products::{Direction, Product};

/// The product has passed its check, which gave `process`.
fn findings(product: &Product, process: &Process) -> Vec<Finding> {
    let corridor = |lower, upper| vec![("/lower", lower, Side::Lower), ("/upper", upper, Side::Upper)];
    let barriers = match product {
        Product::Script(script) => return script.misread_levels(process),
        Product::Autocallable(note) => return note.misread_levels(process),
        Product::Barrier(terms) => {
            let side = if terms.direction == Direction::Down { Side::Lower } else { Side::Upper };
            vec![("/barrier", Some(terms.barrier), side)]
        }
        Product::DoubleBarrier(terms) => corridor(Some(terms.lower), Some(terms.upper)),
        Product::Touch(terms) => corridor(terms.lower, terms.upper),
        _ => return vec![],
    };
    let scale = Scale::of_price(&process.assets[0], product.maturity());
    barriers.into_iter().filter_map(|(pointer, level, side)| Some(scale.judge(level?, side)?.at(pointer))).collect()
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
