//! The one list of a model's numbers, which Greeks, sensitivities, calibration and warnings all read. Times, strikes
//! and history are not on it. Each model declares its own numbers to a [`Walk`].

use std::fmt::{Arguments, Display, Write};

use serde::{Deserialize, Serialize};

use crate::market::curve::{Curve, CurveKnots};

pub const ANY: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];
pub const POSITIVE: [f64; 2] = [0.0, f64::INFINITY];
/// Beyond these, a volatility or a rate is more likely a percentage than a market.
pub const WILD_VOLATILITY: f64 = 3.0;
pub const WILD_RATE: f64 = 0.5;

/// What a number moves.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Spot,
    /// A zero rate or a yield.
    Rate,
    DiscountFactor,
    Dividend,
    /// These two give the number's natural size.
    Diffusion(f64),
    Jumps(f64),
    /// With the asset at this place.
    Correlation(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Number {
    /// Its place among the model's numbers.
    pub index: usize,
    pub value: f64,
    pub role: Role,
    /// The place of its asset. The rate that discounts has none.
    pub asset: Option<usize>,
    /// How far it can fall and rise with the model still valid.
    pub room: [f64; 2],
    /// The time up to which it changes nothing.
    pub from: f64,
}

/// A number with its JSON pointer within the model, and that of the curve or table that holds it.
pub struct Named {
    pub number: Number,
    pub pointer: String,
    pub table: String,
    /// See [`Field::label`].
    pub label: [Option<f64>; 2],
}

/// How vega or rho moves a number.
#[derive(Clone, Copy)]
pub enum Shift {
    /// Vega adds to it.
    Volatility,
    /// Vega adds to its square root.
    Variance,
    /// Rho adds to it, if its curve is the one that discounts.
    ZeroRate,
    /// Rho adds to the zero rate to this time, on the same condition.
    DiscountFactor(f64),
}

/// How a calibration seeks a number.
#[derive(Clone, Copy, Debug)]
pub struct Sought {
    /// What a request's `fixed` calls it.
    pub name: &'static str,
    pub bounds: [f64; 2],
    /// Steps are relative above this size and absolute below it. `None` makes them absolute everywhere.
    pub knee: Option<f64>,
    /// Where further starting points are drawn.
    pub usual: [f64; 2],
}

/// All that a model declares of one number.
#[derive(Clone, Copy)]
pub struct Field {
    pub role: Role,
    /// The values for which the model is valid.
    pub range: [f64; 2],
    /// The time up to which it changes nothing.
    pub from: f64,
    pub shift: Option<Shift>,
    /// The size from which it looks like a percentage.
    pub wild: f64,
    pub sought: Option<Sought>,
    /// The time and the strike that it is for.
    pub label: [Option<f64>; 2],
}

impl Field {
    pub const SPOT: Self = Self::new(Role::Spot, POSITIVE);
    pub const RATE: Self = Self { shift: Some(Shift::ZeroRate), wild: WILD_RATE, ..Self::new(Role::Rate, ANY) };

    pub const fn new(role: Role, range: [f64; 2]) -> Self {
        Self { role, range, from: 0.0, shift: None, wild: f64::INFINITY, sought: None, label: [None; 2] }
    }

    pub fn volatility(value: f64) -> Self {
        let role = Role::Diffusion(value.max(0.01));
        Self { shift: Some(Shift::Volatility), wild: WILD_VOLATILITY, ..Self::new(role, POSITIVE) }
    }

    /// A model's one volatility, which a calibration fits. `unit` is its value where the price's volatility is 100%.
    pub fn flat_volatility(value: f64, unit: f64) -> Self {
        Self::volatility(value).fitted(
            "volatility",
            [1e-4 * unit, 10.0 * unit],
            Some(0.01 * unit),
            [0.08 * unit, 0.8 * unit],
        )
    }

    pub fn at(self, time: f64) -> Self {
        Self { label: [Some(time), None], ..self }
    }

    pub fn fitted(self, name: &'static str, bounds: [f64; 2], knee: Option<f64>, usual: [f64; 2]) -> Self {
        Self { sought: Some(Sought { name, bounds, knee, usual }), ..self }
    }
}

/// One number as a walk meets it.
pub struct Entry<'a> {
    pub number: Number,
    pub field: Field,
    /// Where the model stores it.
    pub value: &'a mut f64,
    /// Its pointer is these two joined. A number that is in no curve or table is its own table.
    pub table: Arguments<'a>,
    pub within: Arguments<'a>,
}

/// Shows a visitor each number that a model declares.
pub struct Walk<'a> {
    visit: &'a mut dyn FnMut(Entry),
    count: usize,
    /// The start of the pointers of the numbers to come.
    prefix: String,
    /// The place of the asset that they belong to.
    pub asset: Option<usize>,
}

/// The knot before the one at this place, from which that one has a weight. Nothing reads a knot of today.
pub fn weighs_from(times: &[f64], at: usize) -> f64 {
    if times[at] > 0.0 { knot_before(times, at) } else { f64::MAX }
}

pub fn knot_before(times: &[f64], at: usize) -> f64 {
    at.checked_sub(1).map_or(0.0, |before| times[before].max(0.0))
}

impl<'a> Walk<'a> {
    pub fn new(visit: &'a mut dyn FnMut(Entry)) -> Self {
        Self { visit, count: 0, prefix: "/".into(), asset: None }
    }

    /// Declares some numbers whose names all start with `part`.
    pub fn under(&mut self, part: impl Display, declare: impl FnOnce(&mut Self)) {
        let length = self.prefix.len();
        write!(self.prefix, "{part}").expect("a string takes any text");
        declare(self);
        self.prefix.truncate(length);
    }

    /// Declares a number of a curve or a table.
    pub fn entry(&mut self, table: &str, within: Arguments, value: &mut f64, field: Field) {
        // JSON has no infinity.
        let room = [*value - field.range[0], field.range[1] - *value].map(|room| room.clamp(0.0, f64::MAX));
        let Field { role, from, .. } = field;
        let number = Number { index: self.count, value: *value, role, asset: self.asset, room, from };
        (self.visit)(Entry { number, field, value, table: format_args!("{}{table}", self.prefix), within });
        self.count += 1;
    }

    pub fn number(&mut self, name: &str, value: &mut f64, field: Field) {
        self.entry(name, format_args!(""), value, field);
    }

    /// Declares the first numbers of a model of one asset. Those that follow belong to that asset.
    pub fn one_asset(&mut self, rate: &mut f64, spot: &mut f64) {
        self.number("rate", rate, Field::RATE);
        self.asset = Some(0);
        self.number("spot", spot, Field::SPOT);
    }

    pub fn curve(&mut self, name: &str, curve: &mut Curve) {
        let CurveKnots { times, rates, discount_factors } = match curve {
            Curve::Flat(rate) => return self.number(name, rate, Field::RATE),
            Curve::Knots(knots) => knots,
        };
        self.under(name, |walk| {
            for (at, rate) in rates.iter_mut().flatten().enumerate() {
                walk.entry(
                    "/rates",
                    format_args!("/{at}"),
                    rate,
                    Field { from: weighs_from(times, at), ..Field::RATE.at(times[at]) },
                );
            }
            for (at, factor) in discount_factors.iter_mut().flatten().enumerate() {
                let (from, shift) = (weighs_from(times, at), Some(Shift::DiscountFactor(times[at])));
                let field = Field { from, shift, ..Field::new(Role::DiscountFactor, POSITIVE).at(times[at]) };
                walk.entry("/discount_factors", format_args!("/{at}"), factor, field);
            }
        });
    }

    /// Declares the entries above the diagonal. Each moves with its mirror image.
    pub fn correlation(&mut self, matrix: &mut [Vec<f64>]) {
        for (row, column) in (0..matrix.len()).flat_map(|column| (0..column).map(move |row| (row, column))) {
            let (given, field) = (matrix[row][column], Field::new(Role::Correlation(column), [-1.0, 1.0]));
            self.asset = Some(row);
            self.entry("correlation", format_args!("/{row}/{column}"), &mut matrix[row][column], field);
            matrix[column][row] += matrix[row][column] - given;
        }
    }
}
