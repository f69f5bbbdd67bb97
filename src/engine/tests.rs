//! Random scripts under the compiler and the vector evaluator, against a plain interpreter of their own syntax tree.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;

use super::compile::Compiler;
use super::draws::Increments;
use super::grid::Grid;
use super::passes::Passes;
use super::payoff::Terms;
use super::walker::{Route, Timetable, Walker};
use crate::contracts::{Product, Script};
use crate::graph::input::Series;
use crate::models::{Model, Scheme};
use crate::numerics::lanes::Row;
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;

const TIMES: [f64; 3] = [0.5, 1.0, 1.5];
const NAMES: [&str; 11] = ["x", "y", "z", "A", "B", "worst", "best", "time", "k", "low", "hit"];
const OPERATORS: [&str; 15] = ["+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=", "and", "or", "min", "max"];
const FUNCTIONS: [&str; 6] = ["abs", "exp", "ln", "sqrt", "-", "not "];
const VALUES: [f64; 3] = [0.9, 2.0, -1.0];

#[derive(Clone, Debug)]
enum Expression {
    Number(f64),
    Name(usize),
    Unary(&'static str, Box<Self>),
    Binary(&'static str, Box<[Self; 2]>),
}

#[derive(Clone, Debug)]
enum Line {
    Set(usize, Expression),
    Pay(Expression),
    Stop,
    If(Expression, Vec<Self>, Vec<Self>),
}

fn expression() -> impl Strategy<Value = Expression> {
    let number = prop::sample::select(vec![0.0, 1.0, 2.0, 3.0, 0.5, 0.9375, 1.25]).prop_map(Expression::Number);
    prop_oneof![1 => number, 2 => (0..NAMES.len()).prop_map(Expression::Name)].prop_recursive(3, 8, 2, |inner| {
        prop_oneof![
            1 => (prop::sample::select(&FUNCTIONS[..]), inner.clone()).prop_map(|(name, a)| Expression::Unary(name, a.into())),
            4 => (prop::sample::select(&OPERATORS[..]), [inner.clone(), inner]).prop_map(|(name, ab)| Expression::Binary(name, ab.into())),
        ]
    })
}

fn lines() -> impl Strategy<Value = Vec<Line>> {
    let simple = prop_oneof![5 => (0..3_usize, expression()).prop_map(|(at, value)| Line::Set(at, value)), 4 => expression().prop_map(Line::Pay), 1 => Just(Line::Stop)];
    let line = simple.prop_recursive(2, 8, 2, |inner| {
        let block = || prop::collection::vec(inner.clone(), 0..3);
        (expression(), block(), block()).prop_map(|(holds, yes, no)| Line::If(holds, yes, no))
    });
    prop::collection::vec(line, 1..5)
}

impl Expression {
    fn text(&self) -> String {
        match self {
            Self::Number(number) => number.to_string(),
            Self::Name(at) => NAMES[*at].into(),
            Self::Unary(name, a) => format!("({name}({}))", a.text()),
            Self::Binary(name @ ("min" | "max"), ab) => format!("{name}({}, {})", ab[0].text(), ab[1].text()),
            Self::Binary(name, ab) => format!("({} {name} {})", ab[0].text(), ab[1].text()),
        }
    }

    fn value(&self, names: &[f64]) -> f64 {
        let (name, a, b) = match self {
            Self::Number(number) => return *number,
            Self::Name(at) => return names[*at],
            Self::Unary(name, a) => (*name, a.value(names), None),
            Self::Binary(name, ab) => (*name, ab[0].value(names), Some(ab[1].value(names))),
        };
        match (name, b) {
            ("abs", _) => a.abs(),
            ("exp", _) => a.exp(),
            ("ln", _) => a.ln(),
            ("sqrt", _) => a.sqrt(),
            ("-", None) => -a,
            (_, None) => f64::from(a == 0.0),
            ("<", Some(b)) => f64::from(a < b),
            ("<=", Some(b)) => f64::from(a <= b),
            (">", Some(b)) => f64::from(a > b),
            (">=", Some(b)) => f64::from(a >= b),
            ("==", Some(b)) => f64::from(a == b),
            ("!=", Some(b)) => f64::from(a != b),
            ("and", Some(b)) => f64::from(a != 0.0 && b != 0.0),
            ("or", Some(b)) => f64::from(a != 0.0 || b != 0.0),
            (_, Some(b)) if a.is_nan() || b.is_nan() => f64::NAN,
            ("+", Some(b)) => a + b,
            ("-", Some(b)) => a - b,
            ("*", Some(b)) => a * b,
            ("/", Some(b)) => a / b,
            ("^", Some(b)) => a.powf(b),
            ("min", Some(b)) => a.min(b),
            (_, Some(b)) => a.max(b),
        }
    }
}

fn text(lines: &[Line]) -> String {
    let of_line = |line: &Line| match line {
        Line::Set(at, value) => format!("{} = {}", NAMES[*at], value.text()),
        Line::Pay(amount) => format!("pay {}", amount.text()),
        Line::Stop => "stop".into(),
        Line::If(holds, yes, no) => format!("if {} {{ {} }} else {{ {} }}", holds.text(), text(yes), text(no)),
    };
    lines.iter().map(of_line).collect::<Vec<_>>().join("; ")
}

/// Returns whether the contract goes on.
fn interpret(lines: &[Line], names: &mut [f64], paid: &mut f64) -> bool {
    lines.iter().all(|line| {
        match line {
            Line::Set(at, value) => names[*at] = value.value(names),
            Line::Pay(amount) => *paid += amount.value(names),
            Line::Stop => return false,
            Line::If(holds, yes, no) => {
                return interpret(if holds.value(names) != 0.0 { yes } else { no }, names, paid);
            }
        }
        true
    })
}

/// What one path of two assets pays on each date.
fn payments(lines: &[Line], prices: [[f64; 2]; 3]) -> [f64; 3] {
    let (mut paid, mut names) = ([0.0; 3], [0.0; NAMES.len()]);
    (names[1], names[9]) = (1.0, f64::INFINITY);
    for (date, [a, b]) in prices.into_iter().enumerate() {
        let (worst, best) = (a.min(b / 2.0), a.max(b / 2.0));
        let seen =
            [a, b, worst, best, TIMES[date], VALUES[date], names[9].min(a), names[10].max(f64::from(worst <= 0.875))];
        names[3..].copy_from_slice(&seen);
        // Reading both prices keeps every date on the timeline.
        paid[date] = a + b;
        if !interpret(lines, &mut names, &mut paid[date]) {
            break;
        }
    }
    paid
}

/// Each lane's prices, and what the evaluator makes of them by date.
fn evaluated<R: Real>(lines: &[Line]) -> Vec<([[f64; 2]; 3], [f64; 3])> {
    let asset = |name, spot| json!({"name": name, "spot": spot, "volatility": 0.3});
    let model =
        json!({"type": "market", "rate": 0, "assets": [asset("A", 1), asset("B", 2)], "correlation": [[1, 0], [0, 1]]});
    let script = json!({
        "state": {"x": 0, "y": 1, "z": 0},
        "monitors": {"low": {"type": "minimum", "of": "A", "times": TIMES}, "hit": {"type": "touched", "of": "worst", "lower": 0.875, "times": TIMES}},
        "events": [{"times": TIMES, "values": {"k": VALUES}, "do": ["pay A + B", text(lines)]}],
    });
    let (model, script): (Model, Script) =
        (serde_json::from_value(model).unwrap(), serde_json::from_value(script).unwrap());
    let process = &model.parameters().process(&[0, 1]);
    let (compiler, script) = (Compiler::new(process, Passes::default()), &Product::Script(script));
    compiler.check(script).unwrap();
    let (profile, timetable) =
        (compiler.profile(script, None), Timetable::new(Grid::new(vec![0.0, 1.5], TIMES.len()), &[]));
    let route = Route::<R>::plain(process, Scheme::Exact, &timetable, &[]);
    let mut walker = Walker::new(route, |paths| profile.payoff(&Terms::plain(process, &profile.timeline, paths.space)));
    let (mut noise, mut levels, zero) = (Noise::pseudo(1, 0), Vec::new(), Row::default());
    walker.start();
    for at in 0..TIMES.len() {
        let mut increments = Increments {
            steps: vec![timetable.grid.step(at)],
            rows: vec![zero; 2],
            channels: 2,
            ..Increments::default()
        };
        noise.filler_rows(&mut increments.rows);
        walker.walk(&increments, &zero);
        levels.push([0, 1].map(|asset| walker.paths.state(Series::Price(asset)).level));
    }
    let mut out = [zero; 3];
    // A payment that is not finite is compared like any other.
    _ = walker.settle(&zero, &mut out[..profile.timeline.payments.len()]);
    let of_lane = |lane: usize| {
        (std::array::from_fn(|date| levels[date].map(|row| row[lane].wide().exp())), out.map(|row| row[lane].wide()))
    };
    (0..out[0].width()).map(of_lane).collect()
}

/// The lanes on which the two disagree, of those whose payments are well conditioned. A tie such as `A / B * B == A` is
/// decided by rounding, and shows by changing when the prices move in their last digits.
fn disagreements<R: Real>(lines: &[Line], tolerance: f64) -> Vec<String> {
    let is_close = |a: f64, b: f64| (a - b).abs() <= tolerance * (1.0 + a.abs()) || (!a.is_finite() && !b.is_finite());
    let differs = |(prices, found): &([[f64; 2]; 3], [f64; 3])| {
        let expected = payments(lines, *prices);
        let is_steady = (1..24).all(|turn| {
            let nudge =
                |at: usize| 1.0 + 0.02 * tolerance * f64::from((turn * (2 * at as u32 + 3)) % 7) - 0.06 * tolerance;
            let nudged = payments(
                lines,
                std::array::from_fn(|date| [0, 1].map(|asset| prices[date][asset] * nudge(2 * date + asset))),
            );
            (0..3).all(|date| is_close(expected[date], nudged[date]))
        });
        let is_moderate = expected.iter().all(|amount| !amount.is_finite() || amount.abs() < 1e6);
        (is_steady && is_moderate && !(0..3).all(|date| is_close(expected[date], found[date])))
            .then(|| format!("{prices:?}: {found:?} against {expected:?}"))
    };
    evaluated::<R>(lines).iter().filter_map(differs).collect()
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn the_evaluator_pays_what_a_plain_interpreter_does(lines in lines()) {
        let found = disagreements::<f64>(&lines, 1e-9);
        prop_assert!(found.is_empty(), "{}: {}", text(&lines), found[0]);
    }

    #[test]
    fn any_text_is_parsed_or_refused_within_its_lines(
        pieces in prop::collection::vec(prop_oneof![8 => prop::sample::select(&PIECES[..]).prop_map(String::from), 1 => any::<String>()], 0..24)
    ) {
        let lines: Vec<String> = pieces.concat().split('|').map(String::from).collect();
        if let Err(mistake) = crate::contracts::script::parser::parse(&lines) {
            prop_assert!(mistake.place.column <= lines[mistake.place.line].chars().count() + 1 && mistake.detail.len() < 1000);
        }
    }
}

const PIECES: [&str; 28] = [
    "pay ", "if ", "else ", "stop", "not ", " and ", "{", "}", "(", ")", "x", "=", "1", ".5e", "-", "^", "<", ";", ",",
    "max(", "ln(", "`", "#", " ", "|", "\n", "é", "pay 1",
];

/// Single precision overflows and rounds where double does not, so it is held to the scripts that stay clear of that.
#[test]
fn so_does_the_evaluator_in_single_precision() {
    let (mut runner, mut faults) = (proptest::test_runner::TestRunner::new(seeded(0)), Vec::new());
    for _ in 0..1000 {
        let lines = proptest::strategy::ValueTree::current(&lines().new_tree(&mut runner).unwrap());
        if !["exp", "^", "==", "!="].iter().any(|word| text(&lines).contains(word)) {
            faults.extend(disagreements::<f32>(&lines, 2e-3).first().map(|fault| format!("{}: {fault}", text(&lines))));
        }
    }
    assert_eq!(faults, [""; 0]);
}
