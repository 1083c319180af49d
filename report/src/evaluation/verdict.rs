//! Errors in plain words.

use htree_model::{Accuracy, Correction, Evaluation};
use htree_support::listing::listing;

use crate::format::percent;

/// An error above this share of the baseline's is no gain worth the name.
const HARDLY_BETTER: f64 = 0.9;
/// A 90% interval that covers less than this misleads.
pub(super) const POOR_COVERAGE: f64 = 0.8;
/// A correction's gain comes with a caveat if it was measured on fewer validation rows than this.
const ENOUGH_CELLS: u64 = 100;

/// Whether the imputed values err about as much as the baseline does, or more.
pub(crate) fn is_weak(accuracy: &Accuracy) -> bool {
    accuracy.error > 0.0 && accuracy.ratio() > HARDLY_BETTER
}

/// Words for an error that is `ratio` times the baseline's, such as `20% less error than`.
fn comparison(ratio: f64) -> String {
    match ratio {
        ..0.005 => "over 99% less error than".into(),
        ..0.995 => format!("{} less error than", percent(1.0 - ratio)),
        ..1.005 => "as much error as".into(),
        _ => "more error than".into(),
    }
}

/// Says how much correcting a gold column's surrogate gained.
pub(crate) fn correction_sentence(
    Correction { surrogate, keeps_surrogate, accuracy, .. }: &Correction,
) -> String {
    let gold = &accuracy.column;
    if *keeps_surrogate {
        return format!(
            "Nothing was shown to predict {gold} better than {surrogate} does, so its values are copied uncorrected."
        );
    }
    let sentence =
        format!("Corrected values of {gold} have {} {surrogate} as recorded", comparison(accuracy.ratio()));
    match accuracy.cells {
        ..Accuracy::FEW_CELLS => {
            format!("{gold} was corrected from {surrogate}, with too few validation rows to tell how well.")
        }
        rows @ ..ENOUGH_CELLS => {
            format!("{sentence}, on only {rows} validation rows; the true gain may be much smaller.")
        }
        _ => format!("{sentence}, on validation rows that were left out."),
    }
}

/// Sentences on the median column's error and on each correction, as measured over all sites.
pub(crate) fn findings(Evaluation { columns, pairs, .. }: &Evaluation) -> Vec<String> {
    let mut ratios = Vec::from_iter(
        columns.iter().filter(|accuracy| accuracy.cells >= Accuracy::FEW_CELLS).map(Accuracy::ratio),
    );
    ratios.sort_by(f64::total_cmp);
    let typical = ratios.get(ratios.len() / 2).map(|&ratio| {
        format!("In a typical column, filled values have {} the column's mean or commonest label would, on cells hidden in held-out rows.", comparison(ratio))
    });
    let mut findings: Vec<String> =
        typical.into_iter().chain(pairs.iter().map(correction_sentence)).collect();
    if let Some(last) = findings.last_mut() {
        last.push_str(" These figures are for the whole study, and error means squared error or the share of wrong labels.");
    }
    findings
}

/// A reason to distrust a column: its text, and a test of whether the column with a given name has it.
type Problem<'a> = (&'a str, &'a dyn Fn(&str) -> bool);

/// Says which of the columns with these `names` should not be trusted, given the errors of the `filled` columns and
/// of the `pairs`.
pub(crate) fn column_cautions(filled: &[Accuracy], pairs: &[Correction], names: &[&str]) -> Vec<String> {
    let (filled, corrected) =
        (Vec::from_iter(filled), Vec::from_iter(pairs.iter().map(|pair| &pair.accuracy)));
    let measured = [&filled[..], &corrected].concat();
    let holds = |among: &[&Accuracy], name: &str, test: fn(&Accuracy) -> bool| {
        among.iter().any(|accuracy| {
            accuracy.column == name && accuracy.cells >= Accuracy::FEW_CELLS && test(accuracy)
        })
    };
    let is_narrow = |accuracy: &Accuracy| accuracy.coverage.is_some_and(|share| share < POOR_COVERAGE);
    let problems: [Problem; 4] = [
        ("Filled values are worse or hardly better than the mean or the commonest label", &|name| {
            holds(&filled, name, is_weak)
        }),
        ("Corrected values are worse or hardly better than the measurement they come from", &|name| {
            holds(&corrected, name, is_weak)
        }),
        ("Intervals are too narrow", &|name| holds(&measured, name, is_narrow)),
        ("Too few values could be checked to tell", &|name| !holds(&measured, name, |_| true)),
    ];
    let caution = |(problem, holds): Problem| {
        let names = Vec::from_iter(names.iter().copied().filter(|name| holds(name)));
        (!names.is_empty()).then(|| format!("{problem}: {}.", listing(&names)))
    };
    problems.into_iter().filter_map(caution).collect()
}
