//! Saving a block of paths part of the way, and starting other paths from any of them.
//!
//! Whatever has state shows it to a [`Transfer`], always in the same order. So one method both saves and restores.

use super::lanes::{Row, set_lanes};
use super::real::Real;

/// The state of a block at one time.
#[derive(Default)]
pub struct Checkpoint<R: Real> {
    rows: Vec<Row<R>>,
    /// What all its paths share.
    numbers: Vec<f64>,
}

pub enum Transfer<'a, R: Real> {
    Save(&'a mut Checkpoint<R>),
    /// Lane i continues the saved lane `origins[i]`, or without them its own.
    Restore {
        rows: &'a [Row<R>],
        numbers: &'a [f64],
        origins: Option<&'a Row<usize>>,
    },
}

impl<R: Real> Checkpoint<R> {
    pub fn saving(&mut self) -> Transfer<'_, R> {
        self.rows.clear();
        self.numbers.clear();
        Transfer::Save(self)
    }

    pub fn restoring<'a>(&'a self, origins: &'a Row<usize>) -> Transfer<'a, R> {
        Transfer::Restore { rows: &self.rows, numbers: &self.numbers, origins: Some(origins) }
    }

    pub fn resuming(&self) -> Transfer<'_, R> {
        Transfer::Restore { rows: &self.rows, numbers: &self.numbers, origins: None }
    }
}

impl<R: Real> Transfer<'_, R> {
    pub fn rows<'a>(&mut self, own: impl IntoIterator<Item = &'a mut Row<R>>) {
        for row in own {
            match self {
                Self::Save(checkpoint) => checkpoint.rows.push(*row),
                Self::Restore { rows, origins, .. } => {
                    let saved = rows.split_off_first().expect("the row was saved");
                    match origins {
                        Some(origins) => set_lanes!(row, i => saved[origins[i % origins.width()]]),
                        None => *row = *saved,
                    }
                }
            }
        }
    }

    pub fn number(&mut self, own: &mut f64) {
        match self {
            Self::Save(checkpoint) => checkpoint.numbers.push(*own),
            Self::Restore { numbers, .. } => *own = *numbers.split_off_first().expect("the number was saved"),
        }
    }

    pub fn count(&mut self, own: &mut usize) {
        let mut number = *own as f64;
        self.number(&mut number);
        *own = number as usize;
    }
}
