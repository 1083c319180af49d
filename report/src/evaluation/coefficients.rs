//! The regressions' results as a table for other programs.

use htree_model::{Analysis, Coefficient, Evaluation};
use htree_support::spreadsheet::defused;

use super::sensitivity::shifts_at;

const HEADINGS: [&str; 20] = [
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
];

/// One line of the table, less what all lines of its regression share.
#[derive(Clone, Default)]
struct Line<'a> {
    fit: &'a str,
    shift: String,
    rows: Option<u64>,
    term: &'a str,
    coefficient: Option<&'a Coefficient>,
    tipping_point: String,
    note: &'a str,
}

impl Line<'_> {
    /// In the order of [`HEADINGS`]. `number` is the regression's.
    fn cells(&self, number: u32, analysis: &Analysis) -> [String; HEADINGS.len()] {
        let text = |text: &str| defused(text).into_owned();
        let figure =
            |of: fn(&Coefficient) -> f64| self.coefficient.map_or(String::new(), |own| of(own).to_string());
        let is_effect = self.coefficient.is_some_and(|own| !own.is_intercept());
        let measure = analysis.family.ratio().filter(|_| is_effect);
        let ratio = |of: fn(&Coefficient) -> f64| if measure.is_some() { figure(of) } else { String::new() };
        [
            number.to_string(),
            text(analysis.family.name()),
            text(&analysis.outcome),
            text(analysis.condition.as_deref().unwrap_or("")),
            text(self.fit),
            text(&self.shift),
            self.rows.map_or(String::new(), |rows| rows.to_string()),
            text(self.term),
            figure(|own| own.estimate),
            figure(|own| own.standard_error),
            figure(|own| own.degrees_of_freedom),
            figure(|own| own.interval.0),
            figure(|own| own.interval.1),
            measure.unwrap_or("").to_owned(),
            ratio(|own| own.estimate.exp()),
            ratio(|own| own.interval.0.exp()),
            ratio(|own| own.interval.1.exp()),
            figure(|own| own.missing_information),
            text(&self.tipping_point),
            text(self.note),
        ]
    }
}

/// Those of the pooled fit, of the naive one, and of each shift in the range.
fn lines(analysis: &Analysis) -> Vec<Line<'_>> {
    let sensitivity = analysis.sensitivity.as_ref();
    let shift = |multiple| sensitivity.map_or(String::new(), |own| shifts_at(own, multiple));
    let terms = sensitivity.map_or(&[][..], |own| &own.terms);
    let mut lines = Vec::new();
    for (fit, fitted, is_pooled) in [("pooled", &analysis.pooled, true), ("naive", &analysis.naive, false)] {
        let planned = if is_pooled { shift(1.0) } else { String::new() };
        let blank = Line { fit, shift: planned, rows: Some(fitted.rows), ..Line::default() };
        for own in &fitted.coefficients {
            let varied = terms.iter().find(|other| is_pooled && other.term == own.term);
            lines.push(Line {
                term: &own.term,
                coefficient: Some(own),
                tipping_point: varied.and_then(|own| own.tipping_point).map(shift).unwrap_or_default(),
                note: if fitted.separated.contains(&own.term) { "separated, and penalised" } else { "" },
                ..blank.clone()
            });
        }
        for (note, lacking) in [("withheld", &fitted.withheld), ("reference", &fitted.references)] {
            lines.extend(lacking.iter().map(|term| Line { term, note, ..blank.clone() }));
        }
        lines.extend(fitted.problem.as_deref().map(|note| Line { note, ..blank }));
    }
    for (nth, &multiple) in sensitivity.iter().flat_map(|own| &own.multiples).enumerate() {
        lines.extend(terms.iter().map(|own| Line {
            fit: "sensitivity",
            shift: shift(multiple),
            term: &own.term,
            coefficient: own.coefficients.get(nth),
            ..Line::default()
        }));
    }
    lines
}

/// A line for each coefficient of each fit, and for each that is lacking; `None` without regressions.
pub fn regressions_csv(evaluation: &Evaluation) -> Result<Option<Vec<u8>>, csv::Error> {
    if evaluation.regressions.is_empty() {
        return Ok(None);
    }
    let mut out = csv::Writer::from_writer(Vec::new());
    out.write_record(HEADINGS)?;
    for (number, analysis) in (1..).zip(&evaluation.regressions) {
        lines(analysis).iter().try_for_each(|line| out.write_record(line.cells(number, analysis)))?;
    }
    Ok(Some(out.into_inner().map_err(csv::IntoInnerError::into_error)?))
}
