//! Which of a model's assets a contract observes.

use std::collections::BTreeSet;

use crate::invalid::{Invalid, excerpt, nearest_name};

pub enum Underlyings<'a> {
    /// The one of this name, which a model of one asset can do without.
    One(&'a Option<String>),
    All,
    /// Those whose names are among these words, or any one if none is.
    Among(BTreeSet<&'a str>),
    /// Those at these places.
    At(&'a [usize]),
    /// It observes none, and any will do.
    Any,
}

impl Underlyings<'_> {
    /// Their places among assets with these names. A fault is in the product's `asset`.
    pub fn places(&self, names: &[Option<&str>]) -> Result<Vec<usize>, Invalid> {
        let known = names.iter().flatten().copied();
        let detail = match self {
            Self::All => return Ok((0..names.len()).collect()),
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
            Self::One(Some(_)) if names.contains(&None) => "needs the market model, whose assets have names".into(),
            Self::One(Some(name)) => match known.clone().position(|known| known == name) {
                Some(place) => return Ok(vec![place]),
                None => format!("{:?} is no asset of the model; {}", excerpt(name), nearest_name(name, known)),
            },
        };
        Err(Invalid::at("/asset", detail))
    }
}
