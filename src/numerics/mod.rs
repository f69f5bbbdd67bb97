//! Lanes, vector maths and random numbers. Everything here gives the same bits on every CPU.

pub mod black;
pub mod brownian;
pub mod checkpoint;
pub mod chi_squared;
pub mod cubic_table;
pub mod factors;
pub mod lanes;
pub mod noise;
pub mod normal;
pub mod real;
pub mod rounding;
pub mod selection;
pub mod sobol;
pub mod spline;
pub mod streams;
