//! Prices derivatives by multilevel Monte Carlo, with an error that includes bias.
//!
//! ```
//! use telescope::{Context, Kind, Outcome, Request};
//!
//! let json = br#"{
//!     "model": {"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2},
//!     "product": {"type": "asian", "option": "call", "strike": 100, "maturity": 1},
//!     "accuracy": {"rmse": 0.001},
//!     "seed": 1
//! }"#;
//! let Outcome::Estimate(price) = Request::parse(Kind::Price, json)?.run(&Context::new(0)?)? else { unreachable!() };
//! assert!(price.rmse <= 0.001 && (price.value - 5.7631).abs() < 4.5 * price.rmse);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The default feature `server` adds the HTTP service and the command line. With `default-features = false` the crate
//! is the engine alone, and needs no C compiler.

mod contracts;
mod engine;
#[cfg(feature = "server")]
mod figures;
mod graph;
#[cfg(feature = "server")]
mod http;
mod invalid;
mod market;
mod memo;
pub mod models;

// Open to this crate's binary, tests and benchmarks. They are no part of the stable API.
#[doc(hidden)]
pub mod analytic;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cluster;
#[doc(hidden)]
pub mod estimators;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod jobs;
#[doc(hidden)]
pub mod numerics;
#[doc(hidden)]
pub mod samplers;
#[doc(hidden)]
pub mod stop;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod store;
#[doc(hidden)]
pub mod tasks;

pub use self::invalid::{FieldError, Invalid, Warning};
pub use self::stop::Cancel;
pub use self::tasks::input::ParseError;
pub use self::tasks::request::{Kind, Outcome, Request};
pub use self::tasks::{Context, ENGINE_VERSION, Estimate, Progress, RunError};

/// What a contract pays.
pub mod products {
    pub use crate::contracts::{
        American, Asian, AutocallBarrier, Autocallable, Average, Barrier, Basket, Compound, Digital, Direction,
        DoubleBarrier, European, Event, Knock, KnockIn, Lookback, Monitor, MonitorKind, OptionKind, PaidAt, Product,
        Script, Touch, Tranche, Underlying, ZeroCouponBond,
    };
}

/// The parts of a [`Request`], besides its model and products.
pub mod requests {
    pub use crate::engine::passes::Pass;
    pub use crate::market::date::Date;
    pub use crate::tasks::calibration::{CalibrationRequest, Quote};
    pub use crate::tasks::flow::{Field, FlowRequest};
    pub use crate::tasks::pilot::PilotRequest;
    pub use crate::tasks::price::book::{BookRequest, Trade};
    pub use crate::tasks::price::scenarios::{Change, Scenario};
    pub use crate::tasks::price::{Greek, PriceRequest, Solve};
    pub use crate::tasks::risk::{ExpectedShortfall, LossProbability, Measure, Position, RiskRequest, ValueAtRisk};
    pub use crate::tasks::settings::{Accuracy, Estimator, Method, Precision, Sampling, Scheme};
}

/// The parts of an [`Outcome`].
pub mod results {
    pub use crate::tasks::calibration::{Calibration, FittedQuote};
    pub use crate::tasks::estimate::{
        Bounds, CacheUse, CashFlow, ConfidenceInterval, Cost, Estimate, Greeks, Level, LossQuantile, Rates,
        ResolvedSchedule, ScenarioChange, Sensitivity, TradeChange, TradeValue,
    };
    pub use crate::tasks::pilot::{PilotLevel, PilotPlan, PilotReport};
}
