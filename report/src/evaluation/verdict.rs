//! The evaluation in plain words.

use htree_model::{Accuracy, Correction, Evaluation, Site};

use crate::{counted, listing, percent};

/// An error above this share of the simple alternative's is no gain worth the name.
pub(super) const HARDLY_BETTER: f64 = 0.9;
/// A 90% interval that covers less than this misleads.
pub(super) const POOR_COVERAGE: f64 = 0.8;
const ENOUGH_CELLS: u64 = 100;

/// What was measured, and what should not be trusted.
pub(crate) struct Verdict {
    pub(crate) findings: Vec<String>,
    pub(crate) doubts: Vec<String>,
}

fn gain(ratio: f64) -> String {
    match ratio {
        ..0.005 => "over 99% less error than".into(),
        ..0.995 => format!("{} less error than", percent(1.0 - ratio)),
        ..1.005 => "as much error as".into(),
        _ => "more error than".into(),
    }
}

fn correction(Correction { surrogate, keeps_surrogate, accuracy, .. }: &Correction) -> String {
    let gold = &accuracy.column;
    if *keeps_surrogate {
        return format!(
            "Nothing was shown to predict {gold} better than {surrogate} does, so its values are copied uncorrected."
        );
    }
    let found = format!("Corrected values of {gold} have {} {surrogate} as recorded", gain(accuracy.ratio()));
    match accuracy.cells {
        ..Accuracy::FEW_CELLS => {
            format!("{gold} was corrected from {surrogate}, with too few validation rows to tell how well.")
        }
        rows @ ..ENOUGH_CELLS => {
            format!("{found}, on only {rows} validation rows; the true gain may be much smaller.")
        }
        _ => format!("{found}, on validation rows that were left out."),
    }
}

/// How accurate the adapted model is at its own site.
pub fn site_findings(site: &Site) -> Vec<String> {
    // Cells of all columns are pooled, since a small site has few in each.
    let cells: u64 = site.columns().iter().map(|own| own.cells).sum();
    let scaled = site.columns().iter().filter(|own| own.baseline > 0.0);
    let (ratios, weight) = scaled.fold((0.0, 0.0), |(sum, weight), own| {
        (sum + own.cells as f64 * own.ratio(), weight + own.cells as f64)
    });
    let filled = match cells >= ENOUGH_CELLS && weight > 0.0 {
        true => format!(
            "At this site, filled values have {} the study's mean or commonest label would, on {} hidden in held-out rows.",
            gain(ratios / weight),
            counted(cells, "cell")
        ),
        false => "This site has too few held-out cells to judge its own filled values.".into(),
    };
    let corrected = site.pairs().iter().map(|pair| format!("At this site: {}", correction(pair)));
    [filled].into_iter().filter(|_| cells > 0).chain(corrected).collect()
}

fn doubt(problem: &str, names: Vec<&str>) -> Option<String> {
    (!names.is_empty()).then(|| format!("{problem}: {}.", listing(&names)))
}

impl Verdict {
    /// On the given columns only.
    pub(crate) fn on(evaluation: &Evaluation, columns: &[&str]) -> Self {
        let filled: Vec<&Accuracy> =
            evaluation.columns.iter().filter(|own| columns.contains(&own.column.as_str())).collect();
        let pairs: Vec<&Correction> =
            evaluation.pairs.iter().filter(|own| columns.contains(&own.accuracy.column.as_str())).collect();
        let mut ratios: Vec<f64> =
            filled.iter().filter(|own| own.cells >= Accuracy::FEW_CELLS).map(|own| own.ratio()).collect();
        ratios.sort_by(f64::total_cmp);
        let typical = ratios.get(ratios.len() / 2).map(|&ratio| {
            format!("In a typical column, filled values have {} the column's mean or commonest label would, on cells hidden in held-out rows.", gain(ratio))
        });

        let all = || filled.iter().copied().chain(pairs.iter().map(|pair| &pair.accuracy));
        let names =
            |own: &mut dyn Iterator<Item = &Accuracy>, holds: &dyn Fn(&Accuracy) -> bool| -> Vec<&str> {
                let own: Vec<&str> = own
                    .filter(|own| own.cells >= Accuracy::FEW_CELLS && holds(own))
                    .map(|own| own.column.as_str())
                    .collect();
                columns.iter().copied().filter(|name| own.contains(name)).collect()
            };
        let is_weak = |own: &Accuracy| own.ratio() > HARDLY_BETTER;
        let judged = names(&mut all(), &|_| true);
        let doubts = [
            doubt(
                "Filled values are worse or hardly better than the mean or the commonest label",
                names(&mut filled.iter().copied(), &is_weak),
            ),
            doubt(
                "Corrected values are worse or hardly better than the measurement they come from",
                names(&mut pairs.iter().map(|pair| &pair.accuracy), &is_weak),
            ),
            doubt(
                "Intervals are too narrow",
                names(&mut all(), &|own| own.coverage.is_some_and(|share| share < POOR_COVERAGE)),
            ),
            doubt(
                "Too few values could be checked to tell",
                columns.iter().copied().filter(|name| !judged.contains(name)).collect(),
            ),
        ];
        let mut findings: Vec<String> =
            typical.into_iter().chain(pairs.into_iter().map(correction)).collect();
        if let Some(last) = findings.last_mut() {
            last.push_str(" These figures are for the whole study, and error means squared error or the share of wrong labels.");
        }
        Self { findings, doubts: doubts.into_iter().flatten().collect() }
    }
}
