//! What a case holds, for the table of coverage. It is read off the case, and not off the dice that drew it.

use std::collections::BTreeSet;

use super::Case;
use super::calendar::Form;
use super::market::{Curve, Model, Volatility};
use super::script::{Expression, Looks, Operation, Paid, Price, Statement, Statistic};

#[derive(Default)]
struct Features(BTreeSet<String>);

/// Each is a group, a colon and a name.
pub fn of(case: &Case) -> BTreeSet<String> {
    let mut features = Features::default();
    features.add_market(case);
    features.add_monitors(case);
    features.add_events(case);
    features.0
}

impl Features {
    fn add(&mut self, group: &str, name: &str, holds: bool) {
        self.0.extend(holds.then(|| format!("{group}: {name}")));
    }

    fn add_market(&mut self, Case { market, script, calendar }: &Case) {
        let code = |json: serde_json::Value| format!("`{}`", json["type"].as_str().unwrap());
        self.add("Model", &code(market.json(*calendar)), true);
        self.add("Market", "a curve of rates", !matches!(market.rate, Curve::Flat(_)));
        self.add("Market", "several assets", script.assets.len() > 1);
        for &place in script.assets.iter().filter(|_| market.model == Model::Market) {
            let asset = &market.assets[place];
            let volatility = match asset.volatility {
                Volatility::Constant(_) | Volatility::SquareRoot(_) => "constant",
                Volatility::Term(_) => "`term`",
                Volatility::Local { .. } => "`local`",
                Volatility::Surface { .. } => "`surface`",
                Volatility::Heston(_) => "`heston`",
            };
            self.add("Volatility", volatility, true);
            asset.jumps.into_iter().for_each(|jumps| self.add("Jumps", &code(jumps.json()), true));
            self.add("Market", "cash dividends", !asset.dividends.is_empty());
            self.add("Market", "`quanto`", asset.quanto.is_some());
            self.add("Market", "`history`", !asset.history.is_empty());
        }
        for (rank, &a) in script.assets.iter().enumerate() {
            for correlation in script.assets[..rank].iter().map(|&b| market.correlation(a, b)) {
                self.add("Market", "a correlation of ±1", correlation.abs() == 1.0);
                self.add("Market", "a negative correlation", correlation < 0.0);
            }
        }
    }

    fn add_monitors(&mut self, Case { script, .. }: &Case) {
        self.add("Monitors", "none", script.monitors.is_empty());
        self.add("Monitors", "several", script.monitors.len() > 1);
        for (at, monitor) in script.monitors.iter().enumerate() {
            let (is_continuous, (from, until)) = (monitor.looks.is_continuous(), monitor.looks.span());
            let group = if is_continuous { "Continuous" } else { "Dated" };
            self.add(group, &format!("`{}`", monitor.statistic.name()), true);
            self.add(group, "of `worst` or `best`", script.assets.len() > 1 && !matches!(monitor.of, Price::Asset(_)));
            self.add(
                group,
                "two barriers",
                matches!(monitor.statistic, Statistic::Touched { lower: Some(_), upper: Some(_) }),
            );
            self.add(group, "began in the past", from < 0);
            self.add(group, "starts later", is_continuous && from > 0);
            self.add(group, "ends early", until < script.last_day());
            self.add(group, "over 40 looks", matches!(&monitor.looks, Looks::On(schedule) if schedule.days.len() > 40));
            for other in script.monitors[..at].iter().filter(|other| is_continuous && other.looks.is_continuous()) {
                let (start, end) = other.looks.span();
                let name =
                    if other.of == monitor.of { "two at once on one price" } else { "two at once on two prices" };
                self.add(group, name, from.max(start).max(0) < until.min(end));
            }
        }
    }

    fn add_events(&mut self, Case { script, market, .. }: &Case) {
        let right = script.right();
        self.add("Script", "`assets`", script.lists_assets(market));
        self.add("Script", "`state`", script.state.iter().any(|&start| start != 0.0));
        self.add("Right", "with a monitor", right.is_some() && !script.monitors.is_empty());
        for event in &script.events {
            self.add("Script", "`values`", !event.values.is_empty());
            self.add("Script", "`payment_times`", matches!(event.paid, Paid::On(_)));
            self.add("Script", "`payment_lag`", matches!(event.paid, Paid::BusinessDaysLater(_)));
            self.add("Script", "a rolled schedule", matches!(event.schedule.form, Form::Rolled { .. }));
            self.add("Script", "an event in the past", event.schedule.days[0] < 0);
            self.add("Script", "an event today", event.schedule.days.contains(&0));
            for (statement, depth) in event.all_statements() {
                match statement {
                    Statement::Set(..) => self.add("Script", "variables", true),
                    Statement::If(..) => self.add("Script", "nested `if`", depth > 0),
                    Statement::Pay(_) => {}
                    Statement::Stop => {
                        self.add("Script", "`stop`", true);
                        self.add("Right", "beside `stop`", right.is_some());
                    }
                    Statement::Offer(right, _) => {
                        self.add("Right", &format!("`{}`", right.name()), true);
                        self.add("Right", "inside `if`", depth > 0);
                        self.add("Right", "paid later", !matches!(event.paid, Paid::AtOnce));
                    }
                }
            }
            for expression in event.all_expressions() {
                match expression {
                    Expression::Apply(Operation::Negate, _) => self.add("Operation", "a leading minus", true),
                    Expression::Apply(operation, _) => {
                        self.add("Operation", &format!("`{}`", operation.syntax().0), true)
                    }
                    Expression::Monitor(_) => {
                        self.add("Monitors", "read on several dates", event.schedule.days.len() > 1)
                    }
                    Expression::Time => self.add("Script", "`time`", true),
                    _ => {}
                }
            }
        }
    }
}
