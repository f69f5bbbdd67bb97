//! Plots of how a value was estimated: its levels and their costs.

use maud::{Markup, html};

use super::chart::{Scale, Series, chart};
use super::heat_map::heat_map;
use crate::Estimate;
use crate::figures::{grouped, significant, words};
use crate::tasks::estimate::{Cost, Level};
use crate::tasks::pilot::{PilotLevel, PilotReport};
use crate::tasks::settings::{Method, Precision};

/// A named number to read from each row of a table of levels, where that row has one.
type Reading<'a, Row> = (&'a str, fn(&Row) -> Option<f64>);

type Indexed<'a, Row> = Vec<(&'a [u32], &'a Row)>;

/// Rows with their indices, parted by precision when it is mixed.
struct ByLevel<'a, Row> {
    parts: Vec<(&'static str, Indexed<'a, Row>)>,
    axes: usize,
}

impl<'a, Row> ByLevel<'a, Row> {
    fn new(method: &Method, rows: &'a [Row], index: fn(&Row) -> &[u32]) -> Self {
        let indexed = || rows.iter().map(|row| (index(row), row));
        let part = |last: u32| indexed().filter_map(|(index, row)| Some((index.strip_suffix(&[last])?, row))).collect();
        let mixed = method.precision == Some(Precision::Mixed) && indexed().all(|(index, _)| index.len() > 1);
        let parts: Vec<(_, Vec<_>)> =
            if mixed { vec![("bulk", part(0)), ("correction", part(1))] } else { vec![("", indexed().collect())] };
        let axes = parts.iter().flat_map(|(_, rows)| rows).map(|(index, _)| index.len()).max().unwrap_or(0);
        Self { parts, axes }
    }

    /// Heat maps of the first reading for two indices, and otherwise one chart of all the readings.
    fn plot(&self, title: &str, scale: Scale, readings: &[Reading<'_, Row>]) -> Vec<Markup> {
        let join = |first: &str, second: &str| [first, second].join(", ").trim_matches([',', ' ']).to_owned();
        if self.axes == 2 {
            let map = |(part, rows): &(&str, Indexed<'_, Row>)| {
                let cell = |&(index, row): &(&[u32], &Row)| Some((index.try_into().ok()?, readings[0].1(row)?));
                heat_map(&join(title, part), scale, &rows.iter().filter_map(cell).collect::<Vec<_>>())
            };
            return self.parts.iter().filter_map(map).collect();
        }
        let series = self.parts.iter().flat_map(|(part, rows)| {
            readings.iter().map(move |(name, read)| {
                let points =
                    rows.iter().filter_map(|(index, row)| Some((index.iter().sum::<u32>().into(), read(row)?)));
                Series { joined: self.axes == 1, ..Series::line(join(name, part), points) }
            })
        });
        let x_name = if self.axes == 1 { "level" } else { "sum of the indices" };
        Vec::from_iter(chart(title, (x_name, Scale::Whole), scale, series.collect()))
    }
}

pub(super) fn of_estimate(estimate: &Estimate) -> Vec<Markup> {
    let levels = ByLevel::new(&estimate.method, &estimate.levels, |level: &Level| &level.index);
    let weights: [Reading<'_, Level>; 2] = [
        ("fine", |level| level.weights.first().copied()),
        ("minus coarse", |level| level.weights.get(1).map(|weight| -weight)),
    ];
    let by_level = [
        levels.plot("Size of the mean", Scale::Log, &[("", |level| Some(level.mean.abs()))]),
        levels.plot("Variance of one sample", Scale::Log, &[("", |level| Some(level.variance))]),
        levels.plot("Samples", Scale::Log, &[("", |level| Some(level.samples as f64))]),
        levels.plot("Weights", Scale::Linear, &weights),
        levels.plot("Cost", Scale::Log, &[("", |level| Some(level.cost))]),
    ];
    // One point makes no plot.
    let by_level = by_level.into_iter().flatten().filter(|_| estimate.levels.len() > 1);
    by_level.chain(saving(&estimate.cost)).collect()
}

fn saving(cost: &Cost) -> Option<Markup> {
    let bars = [("Plain Monte Carlo, predicted", cost.single_level), ("This run", cost.total)];
    let longest = cost.single_level.max(cost.total);
    (cost.total > 0.0).then(|| {
        html! {
            figure.saving {
                figcaption { "Saving over plain Monte Carlo" }
                p.headline { (significant(cost.saving, 3)) "×" }
                @for (name, size) in bars {
                    p.muted { (name) ": " (significant(size, 3)) }
                    div.bar style={ "width:" (format!("{:.2}", 100.0 * size / longest)) "%" } {}
                }
            }
        }
    })
}

pub(super) fn of_pilot(report: &PilotReport) -> Vec<Markup> {
    let levels = ByLevel::new(&report.method, &report.levels, |level: &PilotLevel| &level.index);
    let means: [Reading<'_, PilotLevel>; 2] =
        [("difference", |level| Some(level.mean.abs())), ("level alone", |level| Some(level.finest_mean))];
    let variances: [Reading<'_, PilotLevel>; 2] = [
        ("difference", |level| Some(level.variance)),
        ("level alone", |level| level.covariance.first()?.first().copied()),
    ];
    let decorrelation = |level: &PilotLevel| (level.covariance.len() > 1).then_some(1.0 - level.correlation);
    let costs = grouped(&report.plans, |plan| plan.estimator).into_iter().map(|(estimator, plans)| {
        Series::line(words(&estimator), plans.iter().map(|plan| (plan.rmse, plan.rmse * plan.rmse * plan.cost)))
    });
    [
        levels.plot("Size of the mean", Scale::Log, &means),
        levels.plot("Variance", Scale::Log, &variances),
        Vec::from_iter(chart("ε² × cost", ("ε, the root mean square error", Scale::Log), Scale::Log, costs.collect())),
        levels.plot("1 − correlation with the level below", Scale::Log, &[("", decorrelation)]),
        levels.plot("Kurtosis", Scale::Linear, &[("", |level| Some(level.kurtosis))]),
        levels.plot("Consistency (above 1 is suspect)", Scale::Linear, &[("", |level| Some(level.consistency))]),
    ]
    .concat()
}
