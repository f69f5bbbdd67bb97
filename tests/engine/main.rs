//! The numerical engine, through its requests.

mod autocallables;
mod books;
mod breaches;
mod budgets;
mod calibration;
mod choices;
mod contracts;
mod dates;
mod determinism;
#[path = "../support/engine.rs"]
mod engine;
mod error_bars;
mod exercise;
mod field_requests;
mod fields;
mod finite_differences;
mod hedges;
mod historical;
mod identities;
mod implied_term;
mod imports;
mod indices;
mod kinks;
mod levels;
mod marked_risk;
mod market;
mod monitors;
mod nested;
mod numbers;
#[path = "../support/papers.rs"]
mod papers;
mod passes;
mod pde;
mod pilots;
#[path = "../support/plain/mod.rs"]
mod plain;
#[path = "../support/pricers.rs"]
mod pricers;
mod random_scripts;
mod references;
mod released;
mod scenarios;
mod schedules;
mod scripts;
mod seasoned;
mod sensitivities;
mod smiles;
mod solving;
mod starts;
mod stopping;
#[path = "../support/sweep.rs"]
mod sweep;
mod tails;
mod ticks;
mod tolerances;
mod value_functions;
mod weights;
mod zero_prices;
