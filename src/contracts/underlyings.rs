//! Which of a model's assets a contract observes.

use std::collections::BTreeSet;

use crate::invalid::{Invalid, excerpt, nearest_name};

pub enum Underlyings<'a> {
    /// The one of this name, which a model of one asset can do without.
    One(&'a Option<String>),
    All,
    /// Those of these names, which the product lists.
    Listed(&'a [String]),
    /// Those whose names are among these words, or any one if none is.
    Among(BTreeSet<&'a str>),
    /// Those at these places.
    At(&'a [usize]),
    /// It observes none, and any will do.
    Any,
}

impl Underlyings<'_> {
    /// Their places among assets with these names. A fault is in the product's `asset` or `assets`.
    pub fn places(&self, names: &[Option<&str>]) -> Result<Vec<usize>, Invalid> {
        let detail = match self {
            Self::All => return Ok((0..names.len()).collect()),
            Self::Listed(listed) => return listed_places(listed, names).map_err(|faults| faults.under("/assets")),
            // A pilot's market has only these assets.
            Self::At(places) if places.len() == names.len() => return Ok((0..names.len()).collect()),
            Self::At(places) => return Ok(places.to_vec()),
            Self::Any => return Ok(vec![0]),
            Self::Among(words) => {
                let places =
                    Vec::from_iter((0..names.len()).filter(|&at| names[at].is_some_and(|name| words.contains(name))));
                return Ok(if places.is_empty() { vec![0] } else { places });
            }
            Self::One(None) if names.len() == 1 => return Ok(vec![0]),
            Self::One(None) => format!("is required, because the model has {} assets", names.len()),
            Self::One(Some(name)) => match place_of(name, names) {
                Ok(place) => return Ok(vec![place]),
                Err(detail) => detail,
            },
        };
        Err(Invalid::at("/asset", detail))
    }
}

fn place_of(name: &str, names: &[Option<&str>]) -> Result<usize, String> {
    if names.contains(&None) {
        return Err("needs the market model, whose assets have names".into());
    }
    let known = names.iter().flatten().copied();
    let unknown = || format!("{:?} is no asset of the model; {}", excerpt(name), nearest_name(name, known.clone()));
    known.clone().position(|known| known == name).ok_or_else(unknown)
}

/// In the model's order.
fn listed_places(listed: &[String], names: &[Option<&str>]) -> Result<Vec<usize>, Invalid> {
    if listed.is_empty() {
        return Err(Invalid::at("", "must name at least one asset"));
    }
    let (mut places, mut invalid) = (BTreeSet::new(), Invalid::default());
    for (at, name) in listed.iter().enumerate() {
        match place_of(name, names) {
            Ok(place) if places.insert(place) => {}
            Ok(_) => invalid.add(format!("/{at}"), "is listed twice"),
            Err(detail) => invalid.add(format!("/{at}"), detail),
        }
    }
    invalid.into_result().map(|()| Vec::from_iter(places))
}
