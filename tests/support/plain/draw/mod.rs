//! Random cases. A seed always gives the same one.

mod markets;
mod monitors;
mod scripts;
mod shapes;
mod timeline;

use rand::{RngExt, SeedableRng};

use self::timeline::Timeline;
use super::script::Right;
use super::{Case, Random};

/// The seeds from this one on give scripts of one payment, and those below it give term sheets.
pub const FIRST_SHAPE: u64 = 1_000_000;

pub fn case(seed: u64) -> Case {
    let dice = &mut Dice(Random::seed_from_u64(seed));
    let is_shape = seed >= FIRST_SHAPE;
    let right = (!is_shape && dice.chance(0.22)).then(|| dice.pick(&[Right::Exercise, Right::Redeem]));
    let timeline = Timeline::draw(dice, right.is_some());
    let market = markets::draw(dice, &timeline, right.is_some());
    let script =
        if is_shape { shapes::draw(dice, &timeline, &market) } else { scripts::draw(dice, &timeline, &market, right) };
    Case { calendar: timeline.calendar, market, script }
}

struct Dice(Random);

impl Dice {
    fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }

    /// It has four digits, so that a request is easy to read.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        rounded(self.0.random_range(low..high))
    }

    /// Both ends are included.
    fn whole(&mut self, low: i32, high: i32) -> i32 {
        self.0.random_range(low..=high)
    }

    fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }
}

fn rounded(number: f64) -> f64 {
    format!("{number:.3e}").parse().unwrap()
}

/// A level near a number. Its fifth digit is 5, so it never ties with a fixing, which has four: rounding would decide a tie.
fn level(number: f64) -> f64 {
    format!("{number:.3e}").replace('e', "5e").parse().unwrap()
}
