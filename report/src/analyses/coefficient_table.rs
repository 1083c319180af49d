//! The regressions' results as a table for other programs.

use htree_model::{Analysis, Coefficient, Evaluation, Fitted};
use htree_support::spreadsheet::defused;

use super::sensitivity::shifts_at;
use crate::format::number;
use crate::wording::{regression_name, second_fit};

const POOLED: &str = "pooled";
const NAIVE: &str = "naive";
pub(super) const HEADINGS: [&str; 25] = [
    "regression",
    "family",
    "outcome",
    "where",
    "fit",
    "shift",
    "rows",
    "term",
    "estimate",
    "standard_error",
    "degrees_of_freedom",
    "low95",
    "high95",
    "measure",
    "ratio",
    "ratio_low95",
    "ratio_high95",
    "missing_information",
    "tipping_point",
    "note",
    "exact",
    "sites",
    "name",
    "events",
    "p_value",
];

/// One line of the table, less what all lines of its regression share.
#[derive(Clone, Default)]
struct Line<'a> {
    fit: &'a str,
    shift: String,
    rows: Option<u64>,
    events: Option<u64>,
    term: &'a str,
    coefficient: Option<&'a Coefficient>,
    tipping_point: String,
    note: String,
}

impl Line<'_> {
    /// The line's cells, in the order of [`HEADINGS`]. `nth` counts the regressions from 0.
    fn cells(&self, nth: usize, analysis: &Analysis) -> [String; HEADINGS.len()] {
        let text = |text: &str| defused(text).into_owned();
        let figure = |field: fn(&Coefficient) -> f64| {
            self.coefficient.map_or(String::new(), |coefficient| field(coefficient).to_string())
        };
        let is_effect = self.coefficient.is_some_and(|coefficient| !coefficient.is_intercept());
        let measure = analysis.family.ratio().filter(|_| is_effect);
        let ratio =
            |field: fn(&Coefficient) -> f64| if measure.is_some() { figure(field) } else { String::new() };
        [
            (nth + 1).to_string(),
            text(analysis.family.name()),
            text(&analysis.outcome),
            text(analysis.condition.as_deref().unwrap_or("")),
            text(self.fit),
            text(&self.shift),
            self.rows.map_or(String::new(), |rows| rows.to_string()),
            text(self.term),
            figure(|coefficient| coefficient.estimate),
            figure(|coefficient| coefficient.standard_error),
            figure(|coefficient| coefficient.degrees_of_freedom),
            figure(|coefficient| coefficient.interval.0),
            figure(|coefficient| coefficient.interval.1),
            measure.unwrap_or("").to_owned(),
            ratio(|coefficient| coefficient.estimate.exp()),
            ratio(|coefficient| coefficient.interval.0.exp()),
            ratio(|coefficient| coefficient.interval.1.exp()),
            figure(|coefficient| coefficient.missing_information),
            text(&self.tipping_point),
            text(&self.note),
            analysis.exact.map_or(String::new(), |is_exact| is_exact.to_string()),
            text(&analysis.sites.join("; ")),
            text(&regression_name(analysis, nth)),
            self.events.map_or(String::new(), |events| events.to_string()),
            self.coefficient.and_then(|coefficient| coefficient.p_value).map_or(String::new(), number),
        ]
    }
}

/// The lines of one regression: its pooled fit, its naive fit, each shift of its sensitivity analysis, the fit that checks it, and the
/// effects within categories.
fn lines<'a>(analysis: &'a Analysis) -> Vec<Line<'a>> {
    let sensitivity = analysis.sensitivity.as_ref();
    let shift = |multiple| sensitivity.map_or(String::new(), |sensitivity| shifts_at(sensitivity, multiple));
    let terms = sensitivity.map_or(&[][..], |sensitivity| &sensitivity.terms);
    let of_fit = |(fit, fitted): (&'static str, &'a Fitted)| {
        let planned = if fit == NAIVE { String::new() } else { shift(1.0) };
        let blank =
            Line { fit, shift: planned, rows: Some(fitted.rows), events: fitted.events, ..Line::default() };
        let of_coefficient = |coefficient: &'a Coefficient| {
            let varied = terms.iter().find(|varied| fit == POOLED && varied.term == coefficient.term);
            let separated =
                fitted.separated.contains(&coefficient.term).then_some("separated, and penalised");
            Line {
                term: &coefficient.term,
                coefficient: Some(coefficient),
                tipping_point: varied.and_then(|varied| varied.tipping_point).map(shift).unwrap_or_default(),
                note: Vec::from_iter(separated.into_iter().chain(fitted.note.as_deref())).join(". "),
                ..blank.clone()
            }
        };
        let mut lines = Vec::from_iter(fitted.coefficients.iter().map(of_coefficient));
        for (note, lacking) in [("withheld", &fitted.withheld), ("reference", &fitted.references)] {
            lines.extend(lacking.iter().map(|term| Line { term, note: note.into(), ..blank.clone() }));
        }
        lines.extend(fitted.problem.clone().map(|note| Line { note, ..blank }));
        lines
    };
    let mut lines =
        Vec::from_iter([(POOLED, &analysis.pooled), (NAIVE, &analysis.naive)].into_iter().flat_map(of_fit));
    for (index, &multiple) in sensitivity.iter().flat_map(|sensitivity| &sensitivity.multiples).enumerate() {
        lines.extend(terms.iter().map(|varied| Line {
            fit: "sensitivity",
            shift: shift(multiple),
            term: &varied.term,
            coefficient: varied.coefficients.get(index),
            ..Line::default()
        }));
    }
    lines.extend(second_fit(analysis).into_iter().flat_map(of_fit));
    lines.extend(analysis.within.iter().map(|effect| Line {
        fit: "within",
        shift: shift(1.0),
        term: &effect.term,
        coefficient: Some(effect),
        ..Line::default()
    }));
    lines
}

/// The lines of `regressions.csv`: one for each coefficient of each fit, and for each term that has none.
pub(super) fn coefficient_lines(evaluation: &Evaluation) -> Vec<Vec<String>> {
    let of_regression =
        |(nth, analysis)| lines(analysis).into_iter().map(move |line| line.cells(nth, analysis).into());
    evaluation.regressions.iter().enumerate().flat_map(of_regression).collect()
}
