//! The Karhunen-Loève expansion of a Gaussian field with covariance σ² exp(−‖x − y‖₁/λ).

use std::f64::consts::PI;

use num_complex::Complex64;

use super::DarcySpec;
use crate::numerics::lanes::vectorised;

/// An eigenfunction on the unit interval, times the root of its eigenvalue for σ = 1: Re(`phasor` × exp(iωx)).
#[derive(Clone, Copy, Debug)]
pub struct Wave {
    frequency: f64,
    eigenvalue: f64,
    phasor: Complex64,
}

impl Wave {
    /// The wave with `order` sign changes.
    fn new(order: usize, length: f64) -> Self {
        // (λ²ω² − 1) sin ω = 2λω cos ω means ω = order × π + 2 atan(1/λω). That is concave, so from the left
        // Newton's method rises steadily to the root.
        let floor = order as f64 * PI;
        let mut frequency = floor;
        loop {
            let damping = 1.0 + length * length * frequency * frequency;
            let miss = floor + 2.0 * libm::atan2(1.0, length * frequency) - frequency;
            let rise = miss / (1.0 + 2.0 * length / damping);
            if rise <= 4.0 * f64::EPSILON * frequency {
                let eigenvalue = 2.0 * length / damping;
                let phasor = Complex64::new(length * frequency, -1.0) * (eigenvalue / (0.5 * damping + length)).sqrt();
                return Self { frequency, eigenvalue, phasor };
            }
            frequency += rise;
        }
    }

    fn turn(&self, distance: f64) -> Complex64 {
        let (sin, cos) = libm::sincos(self.frequency * distance);
        Complex64::new(cos, sin)
    }

    fn mean(&self) -> f64 {
        (self.phasor * (self.turn(1.0) - 1.0)).im / self.frequency
    }
}

/// The values of all the waves at one cell centre after another, by rotation.
#[derive(Clone)]
pub struct Sweep {
    phasors: Vec<Complex64>,
    turns: Vec<Complex64>,
}

impl Sweep {
    /// Writes the values at this centre, and moves to the next.
    #[inline(always)]
    pub fn advance(&mut self, values: &mut [f64]) {
        for ((value, phasor), turn) in values.iter_mut().zip(&mut self.phasors).zip(&self.turns) {
            *value = phasor.re;
            *phasor *= turn;
        }
    }

    pub fn restart_from(&mut self, start: &Self) {
        self.phasors.copy_from_slice(&start.phasors);
        self.turns.copy_from_slice(&start.turns);
    }
}

pub struct Expansion {
    /// σ.
    pub deviation: f64,
    pub waves: Vec<Wave>,
    /// The orders of each mode's waves along x and y, largest eigenvalue first. In 1D the second is unused.
    pub modes: Vec<[usize; 2]>,
    pub is_plane: bool,
    averaged: bool,
}

impl Expansion {
    pub fn new(spec: &DarcySpec) -> Self {
        let (is_plane, length, count) = (spec.dimension == 2, spec.correlation_length, spec.modes as usize);
        let mut waves: Vec<_> = (0..count).map(|order| Wave::new(order, length)).collect();
        // Mode (i, j) comes after (i + 1)(j + 1) − 1 others at least.
        let rows = if is_plane { count } else { 1 };
        let mut modes: Vec<_> = (0..rows).flat_map(|j| (0..count / (j + 1)).map(move |i| [i, j])).collect();
        let eigenvalue = |&[i, j]: &[usize; 2]| waves[i].eigenvalue * waves[j].eigenvalue;
        let largest_first = |a: &[usize; 2], b: &[usize; 2]| eigenvalue(b).total_cmp(&eigenvalue(a)).then(a.cmp(b));
        modes.select_nth_unstable_by(count - 1, largest_first);
        modes.truncate(count);
        modes.sort_by(largest_first);
        waves.truncate(modes.iter().flatten().max().map_or(0, |order| order + 1));
        Self { deviation: spec.variance.sqrt(), waves, modes, is_plane, averaged: spec.averaged }
    }

    /// A sweep that stands at the first of `cells` centres.
    pub fn sweep(&self, cells: usize) -> Sweep {
        let half_cell = 0.5 / cells as f64;
        let start = |wave: &Wave| {
            let half_turn = wave.turn(half_cell);
            let damping = if self.averaged { half_turn.im / (wave.frequency * half_cell) } else { 1.0 };
            (wave.phasor * half_turn * damping, half_turn * half_turn)
        };
        let (phasors, turns) = self.waves.iter().map(start).unzip();
        Sweep { phasors, turns }
    }

    /// The waves at the centres of `cells` cells, one wave after another.
    pub fn table(&self, cells: usize) -> Vec<f64> {
        let (mut sweep, mut values) = (self.sweep(cells), vec![0.0; self.waves.len()]);
        let mut table = vec![0.0; cells * values.len()];
        for cell in 0..cells {
            sweep.advance(&mut values);
            table[cell..].iter_mut().step_by(cells).zip(&values).for_each(|(entry, value)| *entry = *value);
        }
        table
    }

    /// The loading of the field's average over the domain on each mode.
    pub fn average(&self) -> Vec<f64> {
        let means: Vec<f64> = self.waves.iter().map(Wave::mean).collect();
        self.modes
            .iter()
            .map(|&[i, j]| self.deviation * means[i] * if self.is_plane { means[j] } else { 1.0 })
            .collect()
    }

    /// The covariance, by rows, of the field at all the cell centres of grids with these many cells a side.
    pub fn covariance(&self, grids: &[usize]) -> Vec<f64> {
        let tables: Vec<_> = grids.iter().map(|&cells| self.table(cells)).collect();
        let points: usize = grids.iter().map(|&cells| if self.is_plane { cells * cells } else { cells }).sum();
        let shape = |&[i, j]: &[usize; 2]| {
            let mut values = Vec::with_capacity(points);
            for (table, &cells) in tables.iter().zip(grids) {
                let wave = |order: usize| &table[order * cells..][..cells];
                for across in if self.is_plane { wave(j) } else { &[1.0] } {
                    values.extend(wave(i).iter().map(|along| self.deviation * along * across));
                }
            }
            values
        };
        let mut covariance = vec![0.0; points * points];
        // A row of the matrix stays in the cache while it takes in a whole bunch of modes.
        for bunch in self.modes.chunks(8) {
            let shapes: Vec<_> = bunch.iter().map(shape).collect();
            vectorised! {
                for (at, row) in covariance.chunks_mut(points).enumerate() {
                    // Whole vectors are quicker than the exact lower triangle.
                    let row = &mut row[..(at + 1).next_multiple_of(32).min(points)];
                    for shape in &shapes {
                        let own = shape[at];
                        for (entry, other) in row.iter_mut().zip(shape) {
                            *entry = own.mul_add(*other, *entry);
                        }
                    }
                }
            }
        }
        for (row, column) in (0..points).flat_map(|row| (row + 1..points).map(move |column| (row, column))) {
            covariance[row * points + column] = covariance[column * points + row];
        }
        covariance
    }
}
