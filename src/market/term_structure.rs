//! A rate that is constant between knots: a forward interest rate, a yield or a forward variance.

use std::sync::Arc;

use super::time::SAME_TIME;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Piece {
    start: f64,
    rate: f64,
    /// The integral of the rate from today to `start`.
    before: f64,
}

/// The first piece starts today, and the last goes on for ever.
#[derive(Clone, Debug, PartialEq)]
pub struct TermStructure(Arc<[Piece]>);

/// (eˣ − 1)/x.
pub fn mean_growth(x: f64) -> f64 {
    if x == 0.0 { 1.0 } else { libm::expm1(x) / x }
}

impl TermStructure {
    pub fn flat(rate: f64) -> Self {
        Self::from_rates([(0.0, rate)])
    }

    /// Through each (time, integral of the rate up to it). The times increase, and the last is after today.
    pub fn through(points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let (mut start, mut before) = (0.0, 0.0);
        let piece = |(end, integral): (f64, f64)| {
            let piece = Piece { start, rate: (integral - before) / (end - start), before };
            (start, before) = (end, integral);
            piece
        };
        Self(points.into_iter().filter(|point| point.0 > SAME_TIME).map(piece).collect())
    }

    /// From each piece's (start, rate).
    pub fn from_rates(rates: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut latest = Piece { start: 0.0, rate: 0.0, before: 0.0 };
        let piece = |(start, rate)| {
            latest = Piece { start, rate, before: latest.integral(start) };
            latest
        };
        Self(rates.into_iter().map(piece).collect())
    }

    #[inline]
    fn place(&self, time: f64) -> usize {
        self.0[1..].partition_point(|piece| piece.start <= time)
    }

    pub fn is_flat(&self) -> bool {
        self.0.iter().all(|piece| (piece.rate - self.0[0].rate).abs() <= 1e-12 * piece.rate.abs())
    }

    pub fn least(&self) -> f64 {
        self.0.iter().map(|piece| piece.rate).fold(f64::INFINITY, f64::min)
    }

    /// The times at which the rate may change.
    pub fn knots(&self) -> impl Iterator<Item = f64> {
        self.0[1..].iter().map(|piece| piece.start)
    }

    /// The rate on each piece.
    pub fn rates(&self) -> impl Iterator<Item = f64> {
        self.0.iter().map(|piece| piece.rate)
    }

    /// The place of each piece that lies in `length` years from `start`, and for how many of them.
    #[inline]
    pub fn overlaps(&self, start: f64, length: f64) -> impl Iterator<Item = (usize, f64)> {
        let (end, first) = (start + length, self.place(start + SAME_TIME));
        let last = self.place(end - SAME_TIME).max(first);
        let bound = move |at: usize| {
            if at == first {
                start
            } else if at > last {
                end
            } else {
                self.0[at].start
            }
        };
        (first..last + 1).map(move |at| (at, bound(at + 1) - bound(at)))
    }

    /// The integral of the rate from today.
    pub fn integral(&self, time: f64) -> f64 {
        self.0[self.place(time)].integral(time)
    }

    /// The mean rate over `length` years from `start`.
    #[inline]
    pub fn mean(&self, start: f64, length: f64) -> f64 {
        let (at, end) = (self.place(start + SAME_TIME), start + length);
        match self.0.get(at + 1) {
            Some(next) if next.start < end - SAME_TIME => (self.integral(end) - self.0[at].integral(start)) / length,
            _ => self.0[at].rate,
        }
    }

    pub fn map(&self, rate: impl Fn(f64) -> f64) -> Self {
        Self::from_rates(self.0.iter().map(|piece| (piece.start, rate(piece.rate))))
    }

    /// A function of this rate and another, on the knots of both.
    pub fn combine(&self, other: &Self, rate: impl Fn(f64, f64) -> f64) -> Self {
        let mut starts: Vec<f64> = [0.0].into_iter().chain(self.knots()).chain(other.knots()).collect();
        starts.sort_by(f64::total_cmp);
        starts.dedup_by(|later, earlier| *later - *earlier <= SAME_TIME);
        Self::from_rates(starts.into_iter().map(|start| (start, rate(self.mean(start, 0.0), other.mean(start, 0.0)))))
    }

    /// The same forward rates as seen `years` from today.
    pub fn aged(&self, years: f64) -> Self {
        let left = self.0[self.place(years)..].iter().enumerate();
        Self::from_rates(left.map(|(at, piece)| (if at == 0 { 0.0 } else { piece.start - years }, piece.rate)))
    }

    /// The mean over [0, `end`] of a function, given its mean on each piece from (start, end, rate, integral before).
    fn average(&self, end: f64, on_piece: impl Fn(f64, f64, f64, f64) -> f64) -> f64 {
        let pieces = &self.0[..=self.place(end)];
        let ends = pieces[1..].iter().map(|piece| piece.start).chain([end]);
        let part = |(piece, until): (&Piece, f64)| {
            let share = if end > 0.0 { (until - piece.start) / end } else { 1.0 };
            share * on_piece(piece.start, until, piece.rate, piece.before)
        };
        pieces.iter().zip(ends).map(part).sum()
    }

    /// The mean of [`Self::integral`] over [0, `end`].
    pub fn average_integral(&self, end: f64) -> f64 {
        self.average(end, |start, until, rate, before| before + 0.5 * rate * (until - start))
    }

    /// The mean of its exponential.
    pub fn average_growth(&self, end: f64) -> f64 {
        self.average(end, |start, until, rate, before| libm::exp(before) * mean_growth(rate * (until - start)))
    }

    /// ∫ rate (1 − t/`end`)² dt: the variance of the mean over [0, `end`] of a process with this forward variance.
    pub fn variance_of_average(&self, end: f64) -> f64 {
        end * self.average(end, |start, until, rate, _| {
            let [a, b] = [start, until].map(|time| 1.0 - time / end);
            rate * (a * a + a * b + b * b) / 3.0
        })
    }

    /// The largest size of [`Self::integral`] up to `end`.
    pub fn largest_integral(&self, end: f64) -> f64 {
        let at_knots = self.0[..=self.place(end)].iter().map(|piece| piece.before.abs());
        at_knots.fold(self.integral(end).abs(), f64::max)
    }
}

impl Piece {
    fn integral(&self, time: f64) -> f64 {
        self.before + self.rate * (time - self.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Forward rates of 0.04 to half a year, −0.01 to two years, and 0.03 after.
    fn curve() -> TermStructure {
        TermStructure::through([(0.5, 0.02), (2.0, 0.005), (3.0, 0.035)])
    }

    fn assert_close(found: f64, expected: f64) {
        assert!((found - expected).abs() < 1e-9, "{found} against {expected}");
    }

    #[test]
    fn the_integral_is_linear_between_knots_and_the_last_rate_goes_on() {
        assert_close(curve().integral(0.25), 0.01);
        assert_close(curve().integral(5.0), 0.095);
        assert_close(curve().mean(0.25, 0.75), 0.005 / 0.75);
        assert_close(curve().mean(0.5, 1.5), -0.01);
        assert_close(curve().aged(0.75).integral(2.25), 0.035 - 0.0175);
        assert_close(curve().aged(-0.25).integral(0.75), 0.03);
        let other = TermStructure::through([(1.0, 0.01), (2.0, 0.05)]);
        assert_close(curve().combine(&other, |a, b| a - b).integral(2.5), 0.02 - 0.07);
    }

    #[test]
    fn averages_match_the_midpoint_rule() {
        let (curve, end) = (curve(), 2.5);
        let mean =
            |at: &dyn Fn(f64) -> f64| (0..50_000).map(|k| at((f64::from(k) + 0.5) * end / 5e4)).sum::<f64>() / 5e4;
        assert_close(curve.average_integral(end), mean(&|time| curve.integral(time)));
        assert_close(curve.average_growth(end), mean(&|time| curve.integral(time).exp()));
        let weighted = mean(&|time| curve.mean(time, 0.0) * (1.0 - time / end).powi(2));
        assert_close(curve.variance_of_average(end), end * weighted);
    }
}
