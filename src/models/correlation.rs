//! The rules for a correlation matrix.

use crate::invalid::Invalid;
use crate::numerics::factors::{leading_factors, loadings};

/// How far a matrix that was computed may be from symmetric, or its diagonal from 1.
const NEGLIGIBLE: f64 = 1e-9;

pub fn check(matrix: &[Vec<f64>], size: usize) -> Result<(), Invalid> {
    if matrix.len() != size || matrix.iter().any(|row| row.len() != size) {
        return Err(Invalid::at("", format!("must have {size} rows of {size} numbers, one for each asset")));
    }
    for (row, column) in (0..size * size).map(|at| (at / size, at % size)) {
        let detail = match matrix[row][column] {
            entry if !(-1.0..=1.0).contains(&entry) && row != column => "must be between -1 and 1".into(),
            entry if row == column && (entry - 1.0).abs() > NEGLIGIBLE => "must be 1, being on the diagonal".into(),
            entry if (entry - matrix[column][row]).abs() > NEGLIGIBLE => format!("must equal /{column}/{row}"),
            _ => continue,
        };
        return Err(Invalid::at(format!("/{row}/{column}"), detail));
    }
    if !is_possible(matrix) {
        return Err(Invalid::at("", "is not positive semi-definite: no assets can have these correlations together"));
    }
    Ok(())
}

/// A correlation matrix is the sum of its factors' outer products. Any other matrix leaves something over.
fn is_possible(matrix: &[Vec<f64>]) -> bool {
    let by_asset = loadings(&leading_factors(matrix.concat(), &vec![1.0; matrix.len()]), matrix.len());
    let rebuilt = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let row_fits = |(row, a): (&Vec<f64>, &Vec<f64>)| {
        row.iter().zip(&by_asset).all(|(entry, b)| (entry - rebuilt(a, b)).abs() < 1e-6)
    };
    matrix.iter().zip(&by_asset).all(row_fits)
}
