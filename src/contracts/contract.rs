//! What every product provides: its times, its rules, and its payments as a graph.

use super::levels::{Finding, Outlook};
use super::lowered::Lowered;
use super::today::Today;
use super::underlyings::Underlyings;
use crate::invalid::Invalid;
use crate::market::time::SAME_TIME;

pub trait Contract: Dated {
    fn underlyings(&self) -> Underlyings<'_>;

    /// The rules between its fields.
    fn check(&self, _: &Today) -> Result<(), Invalid> {
        Ok(())
    }

    /// Writes what it observes, pays and offers. Its fields have passed their check. A product that is priced otherwise
    /// than on one path, such as a compound option or a book, has nothing to write.
    fn lower(&self, _: &mut Lowered) -> Result<(), Invalid> {
        Err(Invalid::at("/type", "is no function of one path"))
    }

    /// The numbers that seem to be in the wrong unit. It has been lowered without a fault.
    fn misread_levels(&self, _outlook: &Outlook) -> Vec<Finding> {
        vec![]
    }
}

/// A product's times, in years from today. [`dated!`] writes this for the usual fields.
pub trait Dated {
    /// The time of the last payment.
    fn maturity(&self) -> f64;

    /// Each list of times, after the pointer to it.
    fn schedules(&self) -> Vec<(String, &[f64])>;

    /// When each of its continuous watches starts, where a `start` says so.
    fn starts(&self) -> Vec<f64> {
        vec![]
    }

    /// Replaces each of its times.
    fn retime(&mut self, retimed: &dyn Fn(f64) -> f64);
}

/// The new start of a watch. One that is under way stays so.
pub fn restarted(start: f64, retimed: &dyn Fn(f64) -> f64) -> f64 {
    retimed(start).min(if start > SAME_TIME { f64::INFINITY } else { 0.0 })
}

/// Implements [`Dated`] for a product with a `maturity`, given its optional list of times and start, if it has them.
macro_rules! dated {
    ($product:ty $(, $times:ident $(, $start:ident)?)?) => {
        impl $crate::contracts::contract::Dated for $product {
            fn maturity(&self) -> f64 {
                self.maturity
            }

            fn schedules(&self) -> Vec<(String, &[f64])> {
                let lists: &[(&str, Option<&[f64]>)] = &[$((concat!("/", stringify!($times)), self.$times.as_deref()))?];
                lists.iter().filter_map(|&(pointer, times)| Some((pointer.into(), times?))).collect()
            }

            $($(fn starts(&self) -> Vec<f64> {
                Vec::from_iter(self.$start)
            })?)?

            fn retime(&mut self, retimed: &dyn Fn(f64) -> f64) {
                self.maturity = retimed(self.maturity);
                $(
                    self.$times.iter_mut().flatten().for_each(|time| *time = retimed(*time));
                    $(self.$start = self.$start.map(|start| $crate::contracts::contract::restarted(start, retimed));)?
                )?
            }
        }
    };
}
pub(super) use dated;
