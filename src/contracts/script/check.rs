//! The rules between a script's fields, and the limits on its size.

use super::terms::{Event, Monitor, MonitorKind, Script};
use crate::invalid::{Invalid, pointer_part};
use crate::market::time::{SAME_TIME, SMALLEST_GAP, check_increasing};

const MAX_CHARACTERS: usize = 1_000_000;
const MAX_MONITORS: usize = 500;
const MAX_PARAMETERS: usize = 1000;
/// Each has two rows of output on every level.
pub const MAX_PAYMENT_DATES: usize = 10_000;
/// The most operations on one path, with every date written out.
pub const MAX_OPERATIONS: usize = 500_000;

pub fn too_much_work() -> Invalid {
    Invalid::at("", format!("takes over {MAX_OPERATIONS} operations on each path; use fewer dates or shorter lines"))
}

/// What can be refused without parsing.
pub fn size(script: &Script) -> Result<(), Invalid> {
    let mut characters = 0;
    for (at, event) in script.events.iter().enumerate() {
        for (line, text) in event.lines.iter().enumerate() {
            characters += text.chars().count() + 1;
            if characters > MAX_CHARACTERS {
                let detail = format!("takes the script past {MAX_CHARACTERS} characters");
                return Err(Invalid::at(format!("/events/{at}/do/{line}"), detail));
            }
        }
    }
    let counts =
        [("/monitors", script.monitors.len(), MAX_MONITORS), ("/parameters", script.parameters.len(), MAX_PARAMETERS)];
    match counts.into_iter().find(|&(_, count, most)| count > most) {
        Some((pointer, count, most)) => Err(Invalid::at(pointer, format!("has {count}, and may have at most {most}"))),
        None => Ok(()),
    }
}

pub fn fields(script: &Script, assets: usize) -> Result<(), Invalid> {
    size(script)?;
    let mut invalid = Invalid::default();
    invalid.nest("", script.check_references(assets));
    for (at, each) in script.events.iter().enumerate() {
        invalid.nest(&format!("/events/{at}"), event(each));
    }
    for (name, each) in &script.monitors {
        invalid.nest(&format!("/monitors/{}", pointer_part(name)), monitor(each));
    }
    invalid.into_result()
}

pub fn times(times: &[f64]) -> Result<(), Invalid> {
    if times.is_empty() { Err(Invalid::at("", "must have at least one time")) } else { check_increasing(times) }
}

pub fn payment_times(times: &[f64], paid_at: &[f64]) -> Result<(), Invalid> {
    if paid_at.len() != times.len() {
        return Err(Invalid::at("", uneven(paid_at.len(), times.len())));
    }
    match (0..times.len()).find(|&at| paid_at[at] < times[at] - SAME_TIME) {
        Some(at) => Err(Invalid::at(format!("/{at}"), format!("is before the time that it pays for, {}", times[at]))),
        None => Ok(()),
    }
}

fn uneven(entries: usize, times: usize) -> String {
    format!("has {entries} entries, and must have {times}, one for each time")
}

fn event(event: &Event) -> Result<(), Invalid> {
    let (mut invalid, count) = (Invalid::default(), event.times.len());
    invalid.nest("/times", times(&event.times));
    invalid.nest("/payment_times", payment_times(&event.times, event.paid_at()));
    if let Some((name, values)) = event.values.iter().find(|(_, values)| values.len() != count) {
        invalid.add(format!("/values/{}", pointer_part(name)), uneven(values.len(), count));
    }
    invalid.into_result()
}

fn monitor(monitor: &Monitor) -> Result<(), Invalid> {
    let mut invalid = Invalid::default();
    match (monitor.kind == MonitorKind::Touched, monitor.lower, monitor.upper) {
        (true, None, None) => invalid.add("", "needs lower or upper, or both"),
        (true, Some(lower), Some(upper)) if lower >= upper => {
            invalid.add("/upper", format!("must be above lower, {lower}"))
        }
        (false, Some(_), _) => invalid.add("/lower", "applies only to the type `touched`"),
        (false, _, Some(_)) => invalid.add("/upper", "applies only to the type `touched`"),
        _ => {}
    }
    match (&monitor.times, monitor.from, monitor.until) {
        (Some(dates), None, None) => invalid.nest("/times", times(dates)),
        (Some(_), ..) => invalid.add("/times", "cannot be given together with from or until"),
        (None, None, None) => invalid.add("", "needs times, or from and until"),
        (None, _, None) => invalid.add("/until", "is required with from"),
        (None, from, Some(until)) if until - from.unwrap_or(0.0) < SMALLEST_GAP => {
            invalid.add("/until", "must be later than from")
        }
        _ => {}
    }
    invalid.into_result()
}
