//! The expectation of a table over a diffusion that depends on where it is, by finite differences.
//!
//! The differences make a generator A, and a step of h years multiplies by exp(hA). That is summed as a series in
//! Chebyshev polynomials (Tal-Ezer 1989), which damps a kink as the exact exponential does, needs no linear solve, and
//! takes only the square root of the terms that explicit steps would.

use super::frame::{Frame, RUN};
use crate::numerics::lanes::vectorised;
use crate::numerics::real::Real;

/// The series ends where its terms have fallen by about e to this power.
const TAIL: f64 = 11.0;

/// A's entries times the step's length. Each is the product of a factor for the node's place in its line, and one for the
/// line. Those for the two ends of a line are zero along it.
pub struct Generator {
    /// For each place: the rates of a move back and forth along the line, and the weight of the mixed difference.
    pub places: [Vec<f64>; 3],
    /// For each line: the same three, and then the rates of a move to the line before and to the one after.
    pub lines: Vec<[f64; 5]>,
}

impl Generator {
    /// Multiplies each layer of a table by exp(hA), and gives the number of terms that this took.
    pub fn apply(&self, frame: &Frame, table: &mut [f64]) -> usize {
        let [back, forth, _] = &self.places;
        let [back, forth] = [back, forth].map(|rates| rates.iter().copied().fold(0.0, f64::max));
        let greatest = |of: &dyn Fn(&[f64; 5]) -> f64| self.lines.iter().map(of).fold(0.0, f64::max);
        // The eigenvalues lie between 0 and minus twice this.
        let radius = 1.01 * greatest(&|line| back * line[0] + forth * line[1] + line[3] + line[4]);
        // They are all but real only while a drift takes no more than a line or two.
        let parts = (0.5 * greatest(&|line| (line[3] - line[4]).abs())).ceil().max(1.0);
        if !radius.is_normal() {
            return 0;
        }
        let (series, nodes) = (series(radius / parts), frame.nodes());
        // A spare value at each end lets every node read both its neighbours.
        let [mut newer, mut older] = [vec![0.0; nodes + 2], vec![0.0; nodes + 2]];
        for layer in table.chunks_mut(nodes) {
            for _ in 0..parts as usize {
                newer.fill(0.0);
                older.fill(0.0);
                // Clenshaw's recurrence, in B = 1 + hA / radius. Its last turn takes B once, and the others twice.
                for (degree, &coefficient) in series.iter().enumerate().rev() {
                    let multiple = if degree == 0 { 1.0 } else { 2.0 };
                    self.turn(frame, [coefficient, multiple, multiple / radius], layer, &newer, &mut older[1..]);
                    std::mem::swap(&mut newer, &mut older);
                }
                layer.copy_from_slice(&newer[1..=nodes]);
            }
        }
        series.len() * parts as usize
    }

    /// Replaces `older` with `coefficient` × `layer` + (`multiple` + `scale` hA) `newer` − `older`.
    fn turn(
        &self,
        frame: &Frame,
        [coefficient, multiple, scale]: [f64; 3],
        layer: &[f64],
        newer: &[f64],
        older: &mut [f64],
    ) {
        let ([length, lines], [back, forth, mixed]) = (frame.axes.map(|axis| axis.count), &self.places);
        vectorised! {
            for (line, rates) in self.lines.iter().enumerate() {
                let [to_back, to_forth, to_mixed, to_before, to_after] = rates.map(|rate| rate * scale);
                for place in (0..length).step_by(RUN) {
                    let around = |line: usize| &newer[line * length + place..][..RUN + 2];
                    let [before, own, after] = [around(line.saturating_sub(1)), around(line), around((line + 1).min(lines - 1))];
                    let [back, forth, mixed] = [&back[place..][..RUN], &forth[place..][..RUN], &mixed[place..][..RUN]];
                    let (layer, older) = (&layer[line * length + place..][..RUN], &mut older[line * length + place..][..RUN]);
                    let mut sums = [0.0; RUN];
                    for i in 0..RUN {
                        let (here, kept) = (own[i + 1], layer[i].fma(coefficient, -older[i]));
                        let along = (back[i] * to_back).fma(own[i] - here, forth[i] * to_forth * (own[i + 2] - here));
                        sums[i] = here.fma(multiple, kept) + along;
                    }
                    if lines > 1 {
                        for i in 0..RUN {
                            let (here, twist) = (own[i + 1], (after[i + 2] - after[i]) - (before[i + 2] - before[i]));
                            let across = (before[i + 1] - here).fma(to_before, (after[i + 1] - here) * to_after);
                            sums[i] += (mixed[i] * to_mixed).fma(twist, across);
                        }
                    }
                    older.copy_from_slice(&sums);
                }
            }
        }
    }
}

/// The coefficients of exp(a (x − 1)) in Chebyshev polynomials of x. They are e⁻ᵃ times the Bessel functions Iₖ(a), doubled
/// after the first, and come from Miller's backward recurrence. They add up to 1, so a constant stays as it is.
fn series(a: f64) -> Vec<f64> {
    let count = (2.0 * TAIL * a).sqrt() as usize + 4;
    // Each is first its ratio to the one before, which cannot overflow.
    let (mut terms, mut ratio) = (vec![1.0; count], 0.0);
    for degree in (1..2 * count).rev() {
        ratio = 1.0 / (2.0 * degree as f64 / a + ratio);
        terms.get_mut(degree).into_iter().for_each(|term| *term = ratio);
    }
    terms[1] *= 2.0;
    (1..count).for_each(|degree| terms[degree] *= terms[degree - 1]);
    let total: f64 = terms.iter().sum();
    terms.iter().map(|term| term / total).collect()
}
