//! Trials in words and tables.

use std::collections::{BTreeMap, BTreeSet};

use super::comparison::{Fault, Reading, Readings, Trial};

/// What happened, with the request, unless the two sides agreed at once.
pub fn remark(trial: &Trial) -> Option<String> {
    let (verdict, request) = match &trial.outcome {
        Err((Fault::Refused(why), request)) => (format!("REFUSED: {why}"), request),
        Err((Fault::Failed(why), request)) => (format!("FAILED: {why}"), request),
        Ok(readings) if readings.reruns.is_empty() => return None,
        Ok(readings @ Readings { first, reruns }) => {
            let lines = String::from_iter([first].into_iter().chain(reruns).map(line));
            (format!("{}{lines}", if readings.is_wrong() { "WRONG" } else { "cleared by the rerun" }), &first.request)
        }
    };
    let switch = trial.switch.as_ref().map_or(String::new(), |switch| format!(" with `{switch}` off"));
    Some(format!("Seed {}{switch}: {verdict}\n  {request}", trial.seed))
}

fn line(reading: &Reading) -> String {
    let [engine, plain] =
        [reading.engine(), reading.reference.figure].map(|each| format!("{:.4} ± {:.4}", each.value, each.error));
    format!("\n  engine {engine}, plain {plain}: a miss of {:.1} errors", reading.miss())
}

/// A row for each switch, of the scripts whose result it changed.
pub fn by_switch(trials: &[Trial], switches: &[String]) -> String {
    let own = |switch| trials.iter().filter(|trial| trial.switch.as_ref() == Some(switch)).collect();
    let rows = switches.iter().map(|switch| row(&format!("`{switch}`"), own(switch)));
    heading("Switched off | Scripts changed") + &String::from_iter(rows)
}

/// Of the trials with no switch off: a row for each feature, and then the count of each warning.
pub fn coverage(trials: &[Trial]) -> String {
    let trials = Vec::from_iter(trials.iter().filter(|trial| trial.switch.is_none()));
    let mut text = heading("Feature | Scripts") + &row("All", trials.clone());
    for feature in BTreeSet::from_iter(trials.iter().flat_map(|trial| &trial.features)) {
        text += &row(feature, trials.iter().copied().filter(|trial| trial.features.contains(feature)).collect());
    }
    let priced = Vec::from_iter(trials.iter().flat_map(|trial| &trial.outcome));
    let mut warnings = BTreeMap::<_, usize>::new();
    for readings in &priced {
        let own = readings.first.result["warnings"].as_array().into_iter().flatten();
        for code in BTreeSet::from_iter(own.filter_map(|warning| warning["code"].as_str())) {
            *warnings.entry(code).or_default() += 1;
        }
    }
    text += "\n| Warning | Scripts |\n|---|---|\n";
    text.extend(warnings.iter().map(|(code, count)| format!("| `{code}` | {count} |\n")));
    let suspects = priced.iter().filter(|readings| !readings.reruns.is_empty()).count();
    text + &format!("\n{suspects} of {} scripts were run again.", trials.len())
}

fn heading(first_two: &str) -> String {
    let others = "RMS of z | Median error / deviation | Unconverged | Refused | Failed | Wrong";
    format!("| {first_two} | {others} |\n{}|\n", "|---".repeat(8))
}

fn row(name: &str, trials: Vec<&Trial>) -> String {
    if trials.is_empty() {
        return format!("| {name} | 0 {}|\n", "| ".repeat(6));
    }
    let priced = Vec::from_iter(trials.iter().flat_map(|trial| &trial.outcome));
    let firsts = || priced.iter().map(|readings| &readings.first);
    let mean_square = firsts().map(|first| first.z().powi(2)).sum::<f64>() / priced.len() as f64;
    let mut errors = Vec::from_iter(firsts().map(|first| first.joint_error() / first.reference.deviation));
    errors.sort_by(f64::total_cmp);
    let refused = trials.iter().filter(|trial| matches!(trial.outcome, Err((Fault::Refused(_), _)))).count();
    format!(
        "| {name} | {} | {:.2} | {:.2}% | {} | {refused} | {} | {} |\n",
        trials.len(),
        mean_square.sqrt(),
        100.0 * errors.get(errors.len() / 2).unwrap_or(&f64::NAN),
        firsts().filter(|first| first.result["converged"] != true).count(),
        trials.len() - priced.len() - refused,
        priced.iter().filter(|readings| readings.is_wrong()).count(),
    )
}
