//! Finite volumes on a square grid, stored by chessboard colour so that every sweep is one flat loop.
//!
//! Cell (x, y) has the number x + y × stride, after a margin. The stride is odd, so the number's parity is the
//! cell's colour, and half of it is the cell's place in that colour's vector. Places that hold no cell have no
//! conductance, and stay at zero.

use std::ops::Range;

pub const RED: usize = 0;
pub const BLACK: usize = 1;

/// Consecutive places.
pub type Band = Range<usize>;

pub struct Mesh {
    side: usize,
    /// How far a place moves in two rows.
    stride: usize,
    /// The places between the margins.
    pub span: Band,
    /// The conductance from each cell to the next along the flow, and across it. Edges are not counted.
    along: [Vec<f64>; 2],
    across: [Vec<f64>; 2],
    /// The conductance of each row to the left edge and to the right.
    edges: [Vec<f64>; 2],
    red_totals: Vec<f64>,
    inverse_totals: [Vec<f64>; 2],
}

impl Mesh {
    /// The length of a vector or a band is a multiple of this.
    pub const ALIGNMENT: usize = 16;

    pub fn new(side: usize) -> Self {
        let stride = (side + 1) | 1;
        let margin = (stride / 2 + 1).next_multiple_of(Self::ALIGNMENT);
        let span = margin..margin + (side * stride).div_ceil(2).next_multiple_of(Self::ALIGNMENT);
        let pair = || [vec![0.0; span.end + margin], vec![0.0; span.end + margin]];
        Self {
            side,
            stride,
            along: pair(),
            across: pair(),
            edges: [vec![0.0; side], vec![0.0; side]],
            red_totals: vec![0.0; span.end + margin],
            inverse_totals: pair(),
            span,
        }
    }

    /// A value for each place of one colour.
    pub fn vector(&self) -> Vec<f64> {
        vec![0.0; self.red_totals.len()]
    }

    /// The colour and place of a cell. Two cells on, the place is one higher.
    #[inline(always)]
    fn locate(&self, x: usize, y: usize) -> (usize, usize) {
        let number = x + y * self.stride;
        (number % 2, self.span.start + number / 2)
    }

    /// Sets each face's conductance to the harmonic mean of k on its two sides.
    #[inline(always)]
    pub fn assemble(&mut self, resistivities: &[f64]) {
        let side = self.side;
        for (y, row) in resistivities.chunks_exact(side).enumerate() {
            (self.edges[0][y], self.edges[1][y]) = (2.0 / row[0], 2.0 / row[side - 1]);
            let above = resistivities.get((y + 1) * side..(y + 2) * side).unwrap_or_default();
            for x in 0..2 {
                let (colour, place) = self.locate(x, y);
                for (link, pair) in self.along[colour][place..].iter_mut().zip(row[x..].as_chunks::<2>().0) {
                    *link = 2.0 / (pair[0] + pair[1]);
                }
                let pairs = row.as_chunks::<2>().0.iter().zip(above.as_chunks::<2>().0);
                for (link, (own, next)) in self.across[colour][place..].iter_mut().zip(pairs) {
                    *link = 2.0 / (own[x] + next[x]);
                }
            }
        }
        self.total();
    }

    /// Joins the cells of a finer mesh in fours. A face is then twice as wide and twice as far to cross, so its
    /// conductance is the mean of the two that it replaces.
    #[inline(always)]
    pub fn coarsen(&mut self, fine: &Self) {
        let link = |links: &[Vec<f64>; 2], x, y| {
            let (colour, place) = fine.locate(x, y);
            links[colour][place]
        };
        for y in 0..self.side {
            for (edge, finer) in self.edges.iter_mut().zip(&fine.edges) {
                edge[y] = 0.5 * (finer[2 * y] + finer[2 * y + 1]);
            }
            for x in 0..self.side {
                let ((colour, place), right, top) = (self.locate(x, y), 2 * x + 1, 2 * y + 1);
                self.along[colour][place] = 0.5 * (link(&fine.along, right, top - 1) + link(&fine.along, right, top));
                self.across[colour][place] =
                    0.5 * (link(&fine.across, right - 1, top) + link(&fine.across, right, top));
            }
        }
        self.total();
    }

    /// Sums the conductances of each cell.
    #[inline(always)]
    fn total(&mut self) {
        let mut totals = std::mem::take(&mut self.inverse_totals);
        for (colour, totals) in totals.iter_mut().enumerate() {
            let [(right, _), (left, _), (up, _), (down, _)] = self.faces(colour, &self.span, &self.red_totals);
            for (at, total) in totals[self.span.clone()].iter_mut().enumerate() {
                *total = right[at] + left[at] + up[at] + down[at];
            }
        }
        for (edge, x) in self.edges.iter().zip([0, self.side - 1]) {
            for (y, conductance) in edge.iter().enumerate() {
                let (colour, place) = self.locate(x, y);
                totals[colour][place] += conductance;
            }
        }
        self.red_totals.copy_from_slice(&totals[RED]);
        for total in totals.iter_mut().flat_map(|totals| totals.as_chunks_mut::<{ Self::ALIGNMENT }>().0) {
            total.iter_mut().for_each(|total| *total = if *total > 0.0 { 1.0 / *total } else { 0.0 });
        }
        self.inverse_totals = totals;
    }

    /// Sets the sources that a unit pressure on the left makes, and a linear guess on the red cells. Returns the
    /// sum of the sources.
    #[inline(always)]
    pub fn pose(&self, red_pressures: &mut [f64], mut sources: [&mut Vec<f64>; 2]) -> f64 {
        sources.iter_mut().for_each(|sources| sources.fill(0.0));
        let spacing = 1.0 / self.side as f64;
        for (y, &conductance) in self.edges[0].iter().enumerate() {
            let (colour, place) = self.locate(0, y);
            sources[colour][place] = conductance;
            let first = self.locate(y % 2, y).1;
            for (at, pressure) in red_pressures[first..first + self.side / 2].iter_mut().enumerate() {
                *pressure = 1.0 - spacing * ((2 * at + y % 2) as f64 + 0.5);
            }
        }
        self.edges[0].iter().sum()
    }

    /// Bands of places for `N` sweeps that each follow one band behind the last. A sweep then finds its inputs
    /// finished and still in the cache. At the start and the end some of the bands are empty.
    #[inline(always)]
    pub fn pipeline<const N: usize>(&self) -> impl Iterator<Item = [Band; N]> + use<N> {
        let (Range { start, end }, length) = (self.span.clone(), self.span.start.max(1024));
        let edge = move |band: usize, lag: usize| (start + band.saturating_sub(lag) * length).min(end);
        let turns = self.span.len().div_ceil(length) + N - 1;
        (0..turns).map(move |turn| std::array::from_fn(|lag| edge(turn, lag)..edge(turn + 1, lag)))
    }

    /// For the cells of a colour: the conductances of each of the four faces, and the values in `others` beyond them.
    #[inline(always)]
    fn faces<'a>(&'a self, colour: usize, band: &Band, others: &'a [f64]) -> [(&'a [f64], &'a [f64]); 4] {
        let from = |values: &'a [f64], start: usize| &values[start..][..band.len()];
        let (start, right, half) = (band.start, band.start + colour, self.stride / 2);
        [
            (from(&self.along[colour], start), from(others, right)),
            (from(&self.along[1 - colour], right - 1), from(others, right - 1)),
            (from(&self.across[colour], start), from(others, right + half)),
            (from(&self.across[1 - colour], right - 1 - half), from(others, right - 1 - half)),
        ]
    }

    /// Writes `rule(inflow, place in the band)` for the cells of a colour. The inflow is Σ conductance × `others`.
    #[inline(always)]
    fn sweep(&self, colour: usize, band: &Band, others: &[f64], out: &mut [f64], rule: impl Fn(f64, usize) -> f64) {
        let ([right, left, up, down], out) = (self.faces(colour, band, others), &mut out[band.clone()]);
        #[allow(clippy::needless_range_loop, reason = "a counted loop lets the bounds checks go")]
        for at in 0..band.len() {
            let along = right.0[at].mul_add(right.1[at], left.0[at] * left.1[at]);
            out[at] = rule(up.0[at].mul_add(up.1[at], down.0[at].mul_add(down.1[at], along)), at);
        }
    }

    /// Sets the pressures that balance the cells of a colour, given those of the other.
    #[inline(always)]
    pub fn relax(&self, colour: usize, band: &Band, sources: Option<&[f64]>, others: &[f64], out: &mut [f64]) {
        let inverses = &self.inverse_totals[colour][band.clone()];
        match sources.map(|sources| &sources[band.clone()]) {
            Some(sources) => self.sweep(colour, band, others, out, |inflow, at| (inflow + sources[at]) * inverses[at]),
            None => self.sweep(colour, band, others, out, |inflow, at| inflow * inverses[at]),
        }
    }

    /// [`Self::relax`] for the red cells, with the black at zero.
    #[inline(always)]
    pub fn relax_alone(&self, band: &Band, sources: &[f64], red: &mut [f64]) {
        let inverses = &self.inverse_totals[RED][band.clone()];
        for ((pressure, source), inverse) in red[band.clone()].iter_mut().zip(&sources[band.clone()]).zip(inverses) {
            *pressure = source * inverse;
        }
    }

    /// What would flow into each red cell if its pressure were zero.
    #[inline(always)]
    pub fn inflow(&self, band: &Band, black: &[f64], out: &mut [f64]) {
        self.sweep(RED, band, black, out, |inflow, _| inflow);
    }

    /// What flows out of each red cell, with both edges at zero.
    #[inline(always)]
    pub fn net_outflow(&self, band: &Band, red: &[f64], black: &[f64], out: &mut [f64]) {
        let (own, totals) = (&red[band.clone()], &self.red_totals[band.clone()]);
        self.sweep(RED, band, black, out, |inflow, at| own[at].mul_add(totals[at], -inflow));
    }

    /// Sums values on the red cells over each coarse cell. It holds two, at its lower left and upper right.
    #[inline(always)]
    pub fn restrict(&self, red: &[f64], coarse: &Self, out: &mut [Vec<f64>; 2]) {
        for y in 0..coarse.side {
            let [lower, upper] = [0, 1].map(|up| &red[self.locate(up, 2 * y + up).1..][..coarse.side]);
            for x in 0..coarse.side.min(2) {
                let (colour, place) = coarse.locate(x, y);
                for (at, sum) in out[colour][place..][..coarse.side.div_ceil(2)].iter_mut().enumerate() {
                    *sum = lower[2 * at + x] + upper[2 * at + x];
                }
            }
        }
    }

    /// Adds each coarse cell's value to its red cells: the transpose of [`Self::restrict`].
    #[inline(always)]
    pub fn prolong(&self, coarse: &Self, values: &[Vec<f64>; 2], red: &mut [f64]) {
        for y in 0..self.side {
            let row = &mut red[self.locate(y % 2, y).1..][..coarse.side];
            let [even, odd] = [0, 1].map(|x| coarse.locate(x, y / 2)).map(|(colour, place)| &values[colour][place..]);
            let (pairs, single) = row.as_chunks_mut::<2>();
            for ((pair, even), odd) in pairs.iter_mut().zip(even).zip(odd) {
                *pair = [pair[0] + even, pair[1] + odd];
            }
            single.iter_mut().for_each(|value| *value += even[0]);
        }
    }
}
