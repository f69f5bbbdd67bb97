//! Each rule that steers stopping, bias or levels, on a case that goes wrong without it. `docs/estimators.md` lists them.

mod bias;
mod planning;
mod rounds;
mod search;
mod toy;
mod variance;
