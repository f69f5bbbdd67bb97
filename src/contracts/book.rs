//! Several trades on the same paths, as one product. Only the service makes one.

use std::borrow::Cow;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Product;
use super::contract::{Contract, Dated};
use super::underlyings::Underlyings;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Book {
    pub(crate) holdings: Vec<Holding>,
    /// The places of their assets in the model.
    pub(crate) assets: Vec<usize>,
    /// Whether every look is written out, so that each trade has a gradient.
    pub(crate) for_adjoint: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holding {
    pub quantity: f64,
    pub product: Product,
    /// Those of its control variates, as it would have them alone.
    pub multiples: Vec<f64>,
}

impl Book {
    pub(crate) fn multiples(&self) -> impl Iterator<Item = f64> {
        self.holdings.iter().flat_map(|holding| holding.multiples.iter().copied())
    }
}

impl Dated for Book {
    fn maturity(&self) -> f64 {
        self.holdings.iter().map(|each| each.product.maturity()).fold(0.0, f64::max)
    }

    fn schedules(&self) -> Vec<(String, &[f64])> {
        self.holdings.iter().flat_map(|each| each.product.contract().schedules()).collect()
    }

    fn starts(&self) -> Vec<f64> {
        self.holdings.iter().flat_map(|each| each.product.contract().starts()).collect()
    }

    fn retime(&mut self, retimed: &dyn Fn(f64) -> f64) {
        self.holdings.iter_mut().for_each(|each| each.product = each.product.retimed(retimed));
    }
}

impl Contract for Book {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::At(&self.assets)
    }
}

/// A product in a sampler's spec, where it may be a book. No request can name one.
#[derive(Serialize, Deserialize)]
enum InSpec<'a> {
    Product(Cow<'a, Product>),
    Book(Cow<'a, Book>),
}

pub fn serialize<S: Serializer>(product: &Product, serializer: S) -> Result<S::Ok, S::Error> {
    match product {
        Product::Book(book) => InSpec::Book(Cow::Borrowed(book)),
        product => InSpec::Product(Cow::Borrowed(product)),
    }
    .serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Product, D::Error> {
    Ok(match InSpec::deserialize(deserializer)? {
        InSpec::Product(product) => product.into_owned(),
        InSpec::Book(book) => Product::Book(book.into_owned()),
    })
}
