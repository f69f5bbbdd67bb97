//! Results in words and tables for people, which the terminal and the report page both show.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};

use crate::Estimate;
use crate::estimators::driver::Figure;
use crate::tasks::calibration::Calibration;
use crate::tasks::estimate::{
    Bounds, CashFlow, Greeks, Rates, ResolvedSchedule, ScenarioChange, Sensitivity, TradeValue,
};
use crate::tasks::pilot::{PilotPlan, PilotReport};

/// A number to so many significant digits, with an exponent only if it would be long without.
pub fn significant(number: f64, digits: usize) -> String {
    let scientific = format!("{number:.*e}", digits - 1);
    match scientific.split_once('e').and_then(|(_, power)| power.parse::<i32>().ok()) {
        _ if number == 0.0 => "0".into(),
        Some(power @ -4..=5) => format!("{number:.*}", (digits as i32 - 1 - power).max(0) as usize),
        _ => scientific,
    }
}

/// A value down to the second digit of its error.
pub fn to_precision_of(value: f64, error: f64) -> String {
    let digits = value.abs().log10().floor() - error.log10().floor() + 2.0;
    significant(value, if error > 0.0 { (digits as usize).clamp(1, 16) } else { 10 })
}

/// A whole number with its thousands apart.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub fn seconds(seconds: f64) -> String {
    if seconds < 1.0 {
        format!("{} ms", significant(seconds * 1e3, 2))
    } else {
        format!("{} s", significant(seconds, 3))
    }
}

pub fn index(index: &[u32]) -> String {
    index.iter().map(u32::to_string).collect::<Vec<_>>().join(",")
}

/// A value as its JSON spells it, without the quotes and braces, and without the flags that are off.
pub fn words(value: &impl Serialize) -> String {
    match json!(value) {
        Value::String(text) => text,
        Value::Number(number) => number.as_f64().map_or_else(String::new, |number| number.to_string()),
        Value::Array(items) if items.len() > 8 => format!("[{} items]", items.len()),
        Value::Array(items) => format!("[{}]", items.iter().map(words).collect::<Vec<_>>().join(", ")),
        Value::Object(fields) => {
            let field = |(name, value): (&String, &Value)| match (name.as_str(), value) {
                ("type" | "option", _) => Some(words(value)),
                (_, Value::Bool(holds)) => holds.then(|| name.clone()),
                (_, Value::Object(_)) => Some(format!("{name} ({})", words(value))),
                _ => Some(format!("{name} {}", words(value))),
            };
            fields.iter().filter_map(field).collect::<Vec<_>>().join(", ")
        }
        other => other.to_string(),
    }
}

/// One line that may hold a user's text, with JSON's escapes for the characters that a screen would obey and not show.
pub fn printable(line: &str) -> String {
    escape(line, is_hidden)
}

/// The same for JSON, HTML or a log, whose line breaks and other ASCII controls are its own. JSON keeps its meaning.
pub fn printable_document(text: &str) -> String {
    escape(text, |letter| !letter.is_ascii() && is_hidden(letter))
}

/// Controls, such as ESC, and format characters, such as U+202E, which turns the rest of a line right to left.
fn is_hidden(letter: char) -> bool {
    if letter.is_ascii() || letter.is_whitespace() {
        return letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}');
    }
    // The standard library shows its table of printable characters only here. It lets an accent pass after a letter.
    String::from_iter(['a', letter]).escape_debug().count() > 2
}

fn escape(text: &str, is_escaped: impl Fn(char) -> bool) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_escaped(letter) {
            shown.extend(letter.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        } else {
            shown.push(letter);
        }
    }
    shown
}

/// Groups in order of first appearance.
pub fn grouped<T, K: PartialEq>(items: impl IntoIterator<Item = T>, key: impl Fn(&T) -> K) -> Vec<(K, Vec<T>)> {
    let mut groups: Vec<(K, Vec<T>)> = Vec::new();
    for item in items {
        let key = key(&item);
        match groups.iter_mut().rfind(|(known, _)| *known == key) {
            Some((_, members)) => members.push(item),
            None => groups.push((key, vec![item])),
        }
    }
    groups
}

/// Labelled facts.
pub type Facts = Vec<(&'static str, String)>;

pub struct Table {
    pub title: &'static str,
    pub header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    fn new<const N: usize>(
        title: &'static str,
        header: [&'static str; N],
        rows: impl Iterator<Item = [String; N]>,
    ) -> Self {
        Self { title, header: header.map(String::from).into(), rows: rows.map(Vec::from).collect() }
    }
}

/// What there is to say of a result, beside its warnings.
pub struct Summary {
    pub facts: Facts,
    pub tables: Vec<Table>,
}

impl Summary {
    fn new(facts: Facts, tables: impl IntoIterator<Item = Table>) -> Self {
        let facts = facts.into_iter().filter(|(_, text)| !text.is_empty()).collect();
        Self { facts, tables: tables.into_iter().filter(|table| !table.rows.is_empty()).collect() }
    }

    pub fn of_estimate(estimate: &Estimate) -> Self {
        let Estimate { confidence_interval: interval, cost, rmse, .. } = estimate;
        let (rough, value) = (|number| significant(number, 2), |number| to_precision_of(number, *rmse));
        let facts = vec![
            ("Value", format!("{} ± {}", value(estimate.value), rough(*rmse))),
            (
                "Interval",
                format!("{} to {} ({:.0}%)", value(interval.lower), value(interval.upper), 100.0 * interval.level),
            ),
            ("Error", format!("standard error {}, bias {}", rough(estimate.standard_error), rough(estimate.bias))),
            ("Solution", estimate.solution.as_ref().map(with_error).unwrap_or_default()),
            ("Bounds", estimate.bounds.as_ref().map(bounds).unwrap_or_default()),
            ("Converged", yes_or_no(estimate.converged)),
            ("Method", words(&estimate.method)),
            ("Rates", rates(estimate.rates.as_ref())),
            (
                "Cost",
                format!(
                    "{} with pilots and checks (unit: {})",
                    significant(cost.total.max(cost.sampling), 3),
                    cost.unit
                ),
            ),
            (
                "Plain Monte Carlo",
                format!("{}, or {} times as much", significant(cost.single_level, 3), significant(cost.saving, 3)),
            ),
            ("Time", format!("{}, pilot cache {}", seconds(cost.seconds), words(&estimate.pilot_cache))),
            ("Seed", estimate.seed.to_string()),
        ];
        let levels = estimate.levels.iter().map(|level| {
            let weights: Vec<_> = level.weights.iter().map(|&weight| significant(weight, 3)).collect();
            let [mean, variance, cost] = [level.mean, level.variance, level.cost].map(|number| significant(number, 4));
            [index(&level.index), count(level.samples), mean, variance, cost, weights.join(", ")]
        });
        let levels = Table::new("Levels", ["level", "samples", "mean", "variance", "cost", "weights"], levels);
        Self::new(
            facts,
            estimate
                .greeks
                .iter()
                .map(greeks)
                .chain(estimate.sensitivities.as_ref().map(sensitivities))
                .chain(estimate.scenarios.as_deref().map(scenarios))
                .chain(estimate.trades.as_deref().map(trades))
                .chain(estimate.cash_flows.as_deref().map(cash_flows))
                .chain([schedules(&estimate.schedules), levels]),
        )
    }

    pub fn of_pilot(report: &PilotReport) -> Self {
        let facts = vec![
            ("Method", words(&report.method)),
            ("Rates", rates(report.rates.as_ref())),
            ("Unit of cost", report.cost_unit.clone()),
            ("Pilot cache", words(&report.pilot_cache)),
        ];
        let header =
            ["level", "samples", "mean", "variance", "kurtosis", "correlation", "consistency", "cost per sample"];
        let levels = report.levels.iter().map(|level| {
            [
                index(&level.index),
                count(level.samples),
                significant(level.mean, 4),
                significant(level.variance, 4),
                significant(level.kurtosis, 3),
                format!("{:.5}", level.correlation),
                format!("{:.2}", level.consistency),
                significant(level.cost_per_sample, 3),
            ]
        });
        Self::new(facts, [Table::new("Levels", header, levels), plans(&report.plans)])
    }

    pub fn of_calibration(calibration: &Calibration) -> Self {
        let facts = vec![
            ("Model", words(&json!(calibration.model)["type"])),
            ("Residual", format!("{} (root mean square)", significant(calibration.rmse, 3))),
            ("Converged", format!("{}, after {} iterations", yes_or_no(calibration.converged), calibration.iterations)),
            ("Seed", calibration.seed.to_string()),
        ];
        let model = json!(calibration.model);
        let parameters =
            (model.as_object().into_iter().flatten().filter(|(name, _)| *name != "type")).map(|(name, value)| {
                [name.clone(), value.as_f64().map_or_else(|| words(value), |value| significant(value, 6))]
            });
        let quotes = calibration.quotes.iter().map(|quote| {
            let (product, market) = (json!(quote.product), quote.implied_volatility.or(quote.price).unwrap_or(0.0));
            let term = |name| product.get(name).map(words).unwrap_or_default();
            [
                format!("{} {}", term("type"), term("option")),
                product["maturity"].as_f64().map(|years| significant(years, 3)).unwrap_or_default(),
                term("strike"),
                if quote.price.is_some() { "price" } else { "volatility" }.into(),
                significant(market, 5),
                significant(market + quote.residual, 5),
                significant(quote.residual, 2),
            ]
        });
        let quotes =
            Table::new("Quotes", ["product", "maturity", "strike", "quoted as", "market", "model", "residual"], quotes);
        Self::new(facts, [Table::new("Parameters", ["parameter", "value"], parameters), quotes])
    }
}

fn bounds(Bounds { lower, upper }: &Bounds) -> String {
    [lower, upper].map(with_error).join(" to ")
}

fn with_error(figure: &Sensitivity) -> String {
    format!("{} ± {}", to_precision_of(figure.value, figure.rmse), significant(figure.rmse, 2))
}

fn yes_or_no(answer: bool) -> String {
    if answer { "yes" } else { "no" }.into()
}

fn rates(rates: Option<&Rates>) -> String {
    rates.map(|rates| format!("α {:.2}, β {:.2}, γ {:.2}", rates.alpha, rates.beta, rates.gamma)).unwrap_or_default()
}

/// A row for each estimator, and a column for each tolerance.
fn plans(plans: &[PilotPlan]) -> Table {
    let tolerances: Vec<f64> = grouped(plans, |plan| plan.rmse).into_iter().map(|(rmse, _)| rmse).collect();
    let rows = grouped(plans, |plan| plan.estimator).into_iter().map(|(estimator, plans)| {
        let plan_for = |&rmse: &f64| plans.iter().find(|plan| plan.rmse == rmse);
        let costs =
            tolerances.iter().map(|rmse| plan_for(rmse).map(|plan| significant(plan.cost, 3)).unwrap_or_default());
        [words(&estimator)].into_iter().chain(costs).collect()
    });
    let header = ["cost at rmse".into()].into_iter().chain(tolerances.iter().map(|&rmse| significant(rmse, 2)));
    Table { title: "Predicted cost of each estimator", header: header.collect(), rows: rows.collect() }
}

fn cash_flows(flows: &[CashFlow]) -> Table {
    let row = |flow: &CashFlow| {
        [
            flow.date.map_or_else(|| significant(flow.time, 4), |date| date.to_string()),
            to_precision_of(flow.value, flow.standard_error),
            significant(flow.standard_error, 2),
            format!("{:.4}", flow.stop_probability),
        ]
    };
    Table::new("Cash flows", ["paid", "value", "standard error", "chance of ending"], flows.iter().map(row))
}

/// A long schedule shows its two ends.
fn schedules(schedules: &[ResolvedSchedule]) -> Table {
    const AT_EACH_END: usize = 6;
    let row = |ResolvedSchedule { pointer, times, dates }: &ResolvedSchedule| {
        let shown = |at: usize| match dates {
            _ if at == AT_EACH_END && times.len() > 2 * AT_EACH_END => "…".into(),
            Some(dates) => dates[at].to_string(),
            None => significant(times[at], 4),
        };
        let places = (0..times.len()).filter(|&at| at <= AT_EACH_END || at + AT_EACH_END >= times.len());
        [pointer.clone(), count(times.len() as u64), places.map(shown).collect::<Vec<_>>().join(", ")]
    };
    Table::new("Schedules", ["schedule", "count", "times"], schedules.iter().map(row))
}

fn greeks(greeks: &Greeks) -> Table {
    let Greeks { delta, gamma, vega, rho, theta, asset_deltas, asset_vegas, asset_gammas } = greeks;
    let named = [("delta", delta), ("gamma", gamma), ("vega", vega), ("rho", rho), ("theta", theta)];
    let named = named.into_iter().filter_map(|(name, greek)| Some((name.to_owned(), greek.as_ref()?)));
    let by_asset = [("delta", asset_deltas), ("vega", asset_vegas)].into_iter().flat_map(|(name, greeks)| {
        greeks.iter().flatten().enumerate().map(move |(at, greek)| (format!("{name} of asset {at}"), greek))
    });
    // Most pairs of assets are in no trade together.
    let by_pair = asset_gammas.iter().flatten().enumerate().flat_map(|(first, row)| {
        let held = row.iter().enumerate().skip(first).filter(|(_, greek)| greek.value != 0.0 || greek.rmse > 0.0);
        held.map(move |(second, greek)| (format!("gamma of assets {first} and {second}"), greek))
    });
    with_errors("Greeks", "greek", named.chain(by_asset).chain(by_pair).map(|(name, greek)| (name, greek.clone())))
}

fn sensitivities(sensitivities: &BTreeMap<String, Sensitivity>) -> Table {
    with_errors("Sensitivities", "number", sensitivities.clone().into_iter())
}

fn scenarios(scenarios: &[ScenarioChange]) -> Table {
    with_errors("Changes in value", "scenario", scenarios.iter().map(|own| (own.id.clone(), own.change.clone())))
}

fn trades(trades: &[TradeValue]) -> Table {
    let row = |&TradeValue { ref id, value, standard_error, bias, .. }: &TradeValue| {
        (id.clone(), Figure { value, standard_error, bias }.into())
    };
    with_errors("Trades", "id", trades.iter().map(row))
}

fn with_errors(title: &'static str, heading: &'static str, rows: impl Iterator<Item = (String, Sensitivity)>) -> Table {
    let rows = rows.map(|(name, figure)| {
        let [rmse, standard_error, bias] =
            [figure.rmse, figure.standard_error, figure.bias].map(|error| significant(error, 2));
        [name, to_precision_of(figure.value, figure.rmse), rmse, standard_error, bias]
    });
    Table::new(title, [heading, "value", "rmse", "standard error", "bias"], rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_shows_the_digits_that_its_error_earns() {
        assert_eq!(to_precision_of(5.763_088_1, 0.000_93), "5.76309");
        assert_eq!(to_precision_of(-1234.567, 12.0), "-1235");
        assert_eq!(to_precision_of(3.2e-9, 4e-10), "3.20e-9");
        assert_eq!(to_precision_of(4.0, 0.0), "4.000000000");
        assert_eq!(to_precision_of(0.0, 0.1), "0");
    }

    #[test]
    fn controls_are_escaped_and_any_language_is_not() {
        let controls = "\n\u{1b}\u{9b}\u{ad}\u{61c}\u{200b}\u{200f}\u{2028}\u{202e}\u{2066}\u{feff}\u{e0041}";
        let escaped = r"\u000a\u001b\u009b\u00ad\u061c\u200b\u200f\u2028\u202e\u2066\ufeff\udb40\udc41";
        assert_eq!(printable(controls), escaped);
        let plain = "O'Neil \"A\\B\" e\u{301} 1\u{a0}000 ± σ 日経\u{3000}225 निफ्टी";
        assert_eq!(printable(plain), plain);
    }

    #[test]
    fn rounding_up_does_not_add_a_digit() {
        assert_eq!(significant(0.000_999_7, 2), "0.0010");
        assert_eq!(significant(12_345_678.0, 3), "1.23e7");
        assert_eq!(count(1_234_567), "1,234,567");
    }
}
