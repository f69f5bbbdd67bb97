//! Market data and its rules: curves, dividends, quoted surfaces, past fixings, dates and schedules. Nothing here simulates.

pub mod calendar;
pub mod curve;
pub mod date;
pub mod dividends;
pub mod history;
pub mod implied_term;
pub mod option;
pub mod schedule;
pub mod surface;
pub mod term_structure;
pub mod time;
