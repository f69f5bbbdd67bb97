//! What each name in a script stands for.

use std::collections::{BTreeMap, BTreeSet};

use super::lexer::{Place, is_word};
use super::parser::{Body, KEYWORDS, Mention, Mistake, parse};
use super::terms::Script;
use crate::contracts::lowered::Price;
use crate::invalid::{Invalid, Warning, excerpt, nearest_name, pointer_part};

pub const MAX_VARIABLES: usize = 1000;

#[derive(Clone, Copy, Debug)]
pub enum Symbol<'a> {
    Variable(usize),
    Parameter(f64),
    /// One number for each of the event's times.
    Values(&'a [f64]),
    Monitor(usize),
    Price(Price),
    Time,
}

/// A script that has been parsed, with its names looked up.
pub struct Resolved<'a> {
    /// Each event's statements, and the symbol of each of their mentions.
    pub events: Vec<(Body<'a>, Vec<Symbol<'a>>)>,
    /// The starting value of each variable.
    pub variables: Vec<f64>,
    /// What each monitor watches, or `None` if no event reads it.
    pub monitors: Vec<Option<Price>>,
    pub warnings: Vec<Warning>,
}

pub fn fault(event: usize, Place { line, column }: Place, detail: &str) -> Invalid {
    Invalid::at(format!("/events/{event}/do/{line}"), format!("column {column}: {detail}"))
}

/// The names that mean the same in every event.
struct Scope<'a> {
    assets: &'a [Option<String>],
    /// The names of those that the script is on, if it lists them.
    listed: Option<&'a [String]>,
    known: BTreeMap<&'a str, Symbol<'a>>,
    variables: Vec<f64>,
}

impl<'a> Scope<'a> {
    fn new(assets: &'a [Option<String>], listed: Option<&'a [String]>) -> Self {
        let named = assets.iter().enumerate().filter_map(|(at, name)| Some((name.as_deref()?, Price::Asset(at))));
        let built_in = [("worst", Price::Worst), ("best", Price::Best)];
        let sole = match listed {
            Some([only]) => assets.iter().position(|name| name.as_ref() == Some(only)),
            _ => (assets.len() == 1).then_some(0),
        };
        let prices = named
            .chain(built_in)
            .chain(sole.map(|at| ("spot", Price::Asset(at))))
            .map(|(name, price)| (name, Symbol::Price(price)));
        Self { assets, listed, known: prices.chain([("time", Symbol::Time)]).collect(), variables: Vec::new() }
    }

    /// Why a script cannot give something this name.
    fn objection(&self, name: &str) -> Option<String> {
        let reason = match self.known.get(name) {
            _ if !is_word(name) => "is no name, which has letters, digits and _, and starts with no digit",
            _ if KEYWORDS.contains(&name) || ["spot", "worst", "best", "time"].contains(&name) => {
                "is a word of the language"
            }
            Some(Symbol::Variable(_)) => "is already a variable",
            Some(Symbol::Parameter(_)) => "is already a parameter",
            Some(Symbol::Monitor(_)) => "is already a monitor",
            Some(_) => "is already an asset",
            None => return None,
        };
        Some(format!("{:?} {reason}", excerpt(name)))
    }

    fn declare_variable(&mut self, name: &'a str, start: f64) -> Result<(), String> {
        if self.variables.len() == MAX_VARIABLES {
            return Err(format!("takes the script past {MAX_VARIABLES} variables"));
        }
        self.declare(name, Symbol::Variable(self.variables.len()))?;
        self.variables.push(start);
        Ok(())
    }

    fn declare(&mut self, name: &'a str, symbol: Symbol<'a>) -> Result<(), String> {
        self.objection(name).map_or(Ok(()), Err).map(|()| _ = self.known.insert(name, symbol))
    }

    fn asset(&self, name: &str) -> Result<Price, String> {
        let place = self.assets.iter().position(|known| known.as_deref() == Some(name));
        place.map(Price::Asset).ok_or_else(|| {
            let hint = nearest_name(name, self.assets.iter().flatten().map(String::as_str));
            format!("{:?} is no asset of the model; {hint}", excerpt(name))
        })
    }

    fn unknown(&self, name: &str, others: impl Iterator<Item = &'a str> + Clone) -> String {
        if name == "spot" {
            return format!(
                "`spot` needs a model of one asset, and this has {}; name one, or use `worst` or `best`",
                self.assets.len()
            );
        }
        format!("{:?} is not defined; {}", excerpt(name), nearest_name(name, others))
    }

    fn if_listed(&self, price: Price) -> Result<Price, String> {
        let name = if let Price::Asset(place) = price { self.assets[place].as_ref() } else { None };
        match (name, self.listed) {
            (Some(name), Some(listed)) if !listed.contains(name) => {
                Err(format!("{:?} is not among the script's `assets`", excerpt(name)))
            }
            _ => Ok(price),
        }
    }

    /// What a monitor's `of` means.
    fn watched(&self, of: &str) -> Result<Price, String> {
        let prices = self.known.iter().filter(|(_, symbol)| matches!(symbol, Symbol::Price(_))).map(|(name, _)| *name);
        match self.known.get(of) {
            Some(&Symbol::Price(price)) => self.if_listed(price),
            _ => self.if_listed(self.asset(unquoted(of)).map_err(|_| self.unknown(of, prices))?),
        }
    }

    fn look_up(&self, mention: &Mention, values: &'a BTreeMap<String, Vec<f64>>) -> Result<Symbol<'a>, String> {
        if mention.is_quoted {
            return self.if_listed(self.asset(mention.name)?).map(Symbol::Price);
        }
        let own = values.get(mention.name).map(|values| Symbol::Values(values));
        let all = self.known.keys().copied().chain(values.keys().map(String::as_str));
        match own.or(self.known.get(mention.name).copied()) {
            Some(Symbol::Price(price)) => self.if_listed(price).map(Symbol::Price),
            symbol => symbol.ok_or_else(|| self.unknown(mention.name, all)),
        }
    }
}

pub fn unquoted(name: &str) -> &str {
    name.strip_prefix('`').and_then(|rest| rest.strip_suffix('`')).unwrap_or(name)
}

/// `assets` are the names of all the model's. Each event reports its first mistake.
pub fn resolve<'a>(script: &'a Script, assets: &'a [Option<String>]) -> Result<Resolved<'a>, Invalid> {
    let (mut scope, mut invalid) = (Scope::new(assets, script.assets.as_deref()), Invalid::default());
    let mut bodies = Vec::new();
    for (at, event) in script.events.iter().enumerate() {
        match parse(&event.lines) {
            Ok(body) => bodies.push(body),
            Err(Mistake { place, detail }) => invalid.nest("", Err(fault(at, place, &detail))),
        }
    }
    let mut watched = Vec::new();
    for (at, (name, monitor)) in script.monitors.iter().enumerate() {
        let pointer = format!("/monitors/{}", pointer_part(name));
        match scope.watched(monitor.of.as_deref().unwrap_or("spot")) {
            Ok(price) => watched.push(price),
            Err(detail) => invalid.add(format!("{pointer}/of"), detail),
        }
        scope.declare(name, Symbol::Monitor(at)).unwrap_or_else(|detail| invalid.add(pointer, detail));
    }
    for (name, &value) in &script.parameters {
        scope
            .declare(name, Symbol::Parameter(value))
            .map_err(|detail| Invalid::at(format!("/parameters/{}", pointer_part(name)), detail))?;
    }
    for (name, &start) in &script.state {
        scope
            .declare_variable(name, start)
            .map_err(|detail| Invalid::at(format!("/state/{}", pointer_part(name)), detail))?;
    }
    invalid.clone().into_result()?;

    for (at, body) in bodies.iter().enumerate() {
        for mention in body.mentions.iter().filter(|mention| mention.is_assigned) {
            if !matches!(scope.known.get(mention.name), Some(Symbol::Variable(_))) {
                let declared = scope.declare_variable(mention.name, 0.0);
                declared.map_err(|detail| fault(at, mention.place, &format!("{detail}, so it cannot be set")))?;
            }
        }
    }
    let (mut events, mut read, mut unread) = (Vec::new(), BTreeSet::new(), Vec::new());
    for (at, (body, event)) in bodies.into_iter().zip(&script.events).enumerate() {
        let own: BTreeSet<&str> =
            body.mentions.iter().filter(|each| !each.is_assigned && !each.is_quoted).map(|each| each.name).collect();
        for name in event.values.keys() {
            if let Some(detail) = scope.objection(name) {
                return Err(Invalid::at(format!("/events/{at}/values/{}", pointer_part(name)), detail));
            }
            unread.extend((!own.contains(name.as_str())).then_some(name.as_str()));
        }
        read.extend(own);
        let symbol =
            |each: &Mention| scope.look_up(each, &event.values).map_err(|detail| fault(at, each.place, &detail));
        match body.mentions.iter().map(symbol).collect() {
            Ok(symbols) => events.push((body, symbols)),
            Err(faults) => invalid.nest("", Err(faults)),
        }
    }
    invalid.into_result()?;

    let own_names = scope.known.iter().filter(|(_, symbol)| !matches!(symbol, Symbol::Price(_) | Symbol::Time));
    unread.extend(own_names.map(|(name, _)| *name).filter(|name| !read.contains(name)));
    let warn = |name: &str| {
        Warning::new("unused_name", format!("the script never reads {:?}; is it misspelt?", excerpt(name)))
    };
    Ok(Resolved {
        monitors: script
            .monitors
            .keys()
            .zip(watched)
            .map(|(name, price)| read.contains(name.as_str()).then_some(price))
            .collect(),
        warnings: unread.into_iter().take(10).map(warn).collect(),
        variables: scope.variables,
        events,
    })
}
