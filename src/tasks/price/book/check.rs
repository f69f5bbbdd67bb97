//! The rules of a book. Every bad trade is listed, with its position and its id.

use std::collections::{BTreeSet, HashMap};

use serde_json::{Value, json};

use super::{BookRequest, Trade};
use crate::invalid::{FieldError, Invalid, excerpt};
use crate::tasks::footprint::Footprint;
use crate::tasks::price::Valuation;
use crate::tasks::price::check::check_id;
use crate::tasks::price::parameters;
use crate::tasks::price::scenarios::Scenarios;
use crate::tasks::price::sensitivities::pointers;

/// What a book keeps of each trade, with the result of its run.
const TRADE_BYTES: usize = 10_000;

impl BookRequest {
    pub(crate) fn check(&self) -> Result<Footprint, Invalid> {
        self.model.parameters().check().map_err(|faults| faults.under("/model"))?;
        let mut invalid = Invalid::default();
        let is_plain = self.greeks.is_empty() && self.sensitivities.is_empty();
        invalid.nest("", if is_plain { self.accuracy.check_without_greeks() } else { self.accuracy.check() });
        let numbers = pointers::resolve(&self.model, &self.sensitivities).unwrap_or_else(|faults| {
            invalid.nest("", Err(faults));
            vec![]
        });
        let (mut places, mut request) =
            (HashMap::new(), Valuation { greeks: self.greeks.clone(), ..self.of_trade(&self.model.clone().into(), 0) });
        let (mut elsewhere, mut footprint) = (BTreeSet::new(), Footprint::default());
        for (place, trade) in self.trades.iter().enumerate() {
            request.product.clone_from(&trade.product);
            let check = || request.check_product(&numbers).map(|own| footprint = footprint.and(own));
            let faults = trade.faults(place, &mut places, check);
            invalid.nest_trade(&format!("/trades/{place}"), faults, &mut elsewhere);
        }
        let held = Trade::held(&self.trades);
        invalid.nest("", parameters::resolve(&held, &self.sensitivities).map(drop));
        invalid.into_result()?;
        let plain = Footprint { held: footprint.held + TRADE_BYTES * self.trades.len(), ..footprint };
        match &self.scenarios[..] {
            [] => Ok(plain),
            list => Scenarios::new(&request, &held, list).footprint(plain, self.trades.len()),
        }
    }
}

impl Trade {
    /// Those of its id, and unless it has expired those that `check` finds in its product. `places` holds the earlier trades' ids.
    pub(crate) fn faults<'a>(
        &'a self,
        place: usize,
        places: &mut HashMap<&'a str, usize>,
        check: impl FnOnce() -> Result<(), Invalid>,
    ) -> Invalid {
        let mut faults = Invalid::default();
        check_id(&self.id, place, places, "trade").unwrap_or_else(|detail| faults.add("/id", detail));
        if !self.product.has_expired() {
            faults.nest("", check());
        }
        faults.errors.iter_mut().for_each(|fault| fault.detail = with_id(&fault.detail, &self.id));
        faults
    }
}

fn with_id(detail: &str, id: &str) -> String {
    format!("{detail} (trade {:?})", excerpt(id))
}

/// The trade that a fault is in, and the pointer within it.
fn in_trade(pointer: &str) -> Option<(usize, &str)> {
    let rest = pointer.strip_prefix("/trades/")?;
    let (place, within) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    Some((place.parse().ok()?, within))
}

/// The faults of a book that does not fit its schema, with their trades' ids and with the other trades' faults too.
/// `check` reads and checks a document.
pub fn with_every_bad_trade(
    mut invalid: Invalid,
    mut document: Value,
    check: impl Fn(Value) -> Result<(), Invalid>,
) -> Invalid {
    let Some(trades) = document.get_mut("trades").and_then(Value::as_array_mut) else { return invalid };
    let mut bad = BTreeSet::new();
    for FieldError { pointer, detail } in &mut invalid.errors {
        let Some((place, _)) = in_trade(pointer) else { continue };
        bad.insert(place);
        if let Some(id) = trades.get(place).and_then(|trade| trade["id"].as_str()) {
            *detail = with_id(detail, id);
        }
    }
    // A trade that has expired stands in for each bad one, so that the others keep their positions.
    for &place in bad.range(..trades.len()) {
        let id = trades[place]["id"].as_str().map_or_else(|| format!("/trades/{place}"), String::from);
        trades[place] = json!({"id": id, "product": {"type": "zero_coupon_bond", "maturity": -1}});
    }
    let others = check(document).err().into_iter().flat_map(|others| others.errors);
    let known = BTreeSet::from_iter(invalid.errors.iter().map(|error| &error.pointer));
    let is_new = |error: &FieldError| {
        let is_own = in_trade(&error.pointer).is_none_or(|(place, within)| within == "/id" || !bad.contains(&place));
        is_own && !known.contains(&error.pointer)
    };
    let others = Vec::from_iter(others.filter(is_new));
    invalid.errors.extend(others);
    invalid.errors.sort_by_key(|error| in_trade(&error.pointer).map(|(place, _)| place));
    invalid
}
