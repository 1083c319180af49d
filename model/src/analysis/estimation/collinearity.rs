//! Finding the terms that an information matrix says nothing of, and fitting without them.

use nalgebra::DMatrix;

/// A term is collinear if the terms before it leave less than this share of it unexplained.
pub(super) const COLLINEARITY_TOLERANCE: f64 = 1e-7;

/// Cuts a `term` loose from the others, so that a Newton step leaves its coefficient alone.
pub(crate) fn pin(information: &mut DMatrix<f64>, term: usize) {
    information.fill_row(term, 0.0);
    information.fill_column(term, 0.0);
    information[(term, term)] = 1.0;
}

/// The first term that is collinear with those before it, and those of which it is made, by Gaussian elimination.
pub(crate) fn first_collinear(information: &DMatrix<f64>) -> Option<(usize, Vec<usize>)> {
    let mut rest = information.clone();
    let term = (0..rest.nrows()).find(|&term| {
        let (pivot, column) = (rest[(term, term)], rest.column(term).into_owned());
        rest -= &column * column.transpose() / pivot;
        pivot.is_nan() || pivot <= COLLINEARITY_TOLERANCE * (information[(term, term)] + 1.0)
    })?;
    let before = information.view((0, 0), (term, term)).into_owned().cholesky();
    let parts = before.map(|factor| factor.solve(&information.view((0, term), (term, 1))));
    Some((
        term,
        (0..term)
            .filter(|&earlier| {
                parts.as_ref().is_some_and(|parts| parts[earlier].abs() > COLLINEARITY_TOLERANCE.sqrt())
            })
            .collect(),
    ))
}
