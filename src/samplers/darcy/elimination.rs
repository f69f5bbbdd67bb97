//! The outflow through a small square grid, by direct elimination across lanes.
//!
//! The finite volumes are a network of conductances between a source and a sink. Removing a cell links each pair of
//! its neighbours (the star-mesh transform), and when all are gone the one link left is the outflow. Nothing is ever
//! subtracted, so no contrast in k can cost digits.

use crate::numerics::lanes::{Row, lanes};

/// A cell's links to the source, to the sink, and to each of the cells that follow it.
#[derive(Clone)]
struct Star {
    source: Row<f64>,
    sink: Row<f64>,
    onward: Vec<Row<f64>>,
}

pub struct Elimination {
    /// The next cells to go, one more than a side of the grid.
    front: Vec<Star>,
}

impl Elimination {
    pub fn new(side: usize) -> Self {
        let star = Star { source: Row::default(), sink: Row::default(), onward: vec![Row::default(); side] };
        Self { front: vec![star; side + 1] }
    }

    /// `resistivities` holds 1/k, in rows that run along the flow.
    #[inline(always)]
    pub fn outflow(&mut self, resistivities: &[Row<f64>]) -> Row<f64> {
        let side = self.front.len() - 1;
        let mut outflow = Row::splat(0.0);
        for cell in 0..side * side {
            let (x, y, slot) = (cell / side, cell % side, cell % (side + 1));
            let (earlier, rest) = self.front.split_at_mut(slot);
            let (star, later) = rest.split_first_mut().expect("the slot is within the front");
            let (here, edge) = (&resistivities[y * side + x], &Row::splat(0.0));
            if x == 0 {
                add_face(&mut star.source, here, edge);
            }
            if y + 1 < side {
                add_face(&mut star.onward[0], here, &resistivities[(y + 1) * side + x]);
            }
            match x + 1 < side {
                true => add_face(&mut star.onward[side - 1], here, &resistivities[y * side + x + 1]),
                false => add_face(&mut star.sink, here, edge),
            }

            let mut total: Row<f64> = lanes!(i => star.source[i] + star.sink[i]);
            for link in &star.onward {
                total = lanes!(i => total[i] + link[i]);
            }
            let inverse: Row<f64> = lanes!(i => 1.0 / total[i]);
            add_product(&mut outflow, &star.source, &lanes!(i => star.sink[i] * inverse[i]));
            for (at, neighbour) in later.iter_mut().chain(earlier).enumerate() {
                let share = lanes!(i => star.onward[at][i] * inverse[i]);
                add_product(&mut neighbour.source, &share, &star.source);
                add_product(&mut neighbour.sink, &share, &star.sink);
                for (link, other) in neighbour.onward.iter_mut().zip(&star.onward[at + 1..]) {
                    add_product(link, &share, other);
                }
            }
            (star.source, star.sink) = (Row::default(), Row::default());
            star.onward.fill(Row::default());
        }
        outflow
    }
}

/// Adds the conductance of two half cells in series. At an edge, the second has no resistance.
#[inline(always)]
fn add_face(link: &mut Row<f64>, first: &Row<f64>, second: &Row<f64>) {
    *link = lanes!(i => link[i] + 2.0 / (first[i] + second[i]));
}

#[inline(always)]
fn add_product(sum: &mut Row<f64>, a: &Row<f64>, b: &Row<f64>) {
    *sum = lanes!(i => a[i].mul_add(b[i], sum[i]));
}
