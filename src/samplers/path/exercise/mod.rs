//! Early exercise: a policy fitted by regression, and the two bounds that it gives.
//!
//! [`training`] fits a [`Policy`] on paths of its own (Longstaff and Schwartz 2001). A holder who follows it on
//! fresh paths gives one bound, through the ordinary path sampler. [`dual`] measures the gap up to the other (Andersen
//! and Broadie 2004). Throughout, a value is discounted to today and is that of the side that decides.

pub mod dual;
pub mod extrapolated;
mod records;
mod stepwise;
pub mod training;

pub use super::policy::{Exercise, Policy};
