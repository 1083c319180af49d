//! The regressions' results as a table for other programs.

use htree_model::{Coefficient, Evaluation};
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

/// A line for each coefficient of each fit, and for each that is lacking; `None` without regressions.
pub fn regressions_csv(evaluation: &Evaluation) -> Result<Option<Vec<u8>>, csv::Error> {
    let mut out = csv::Writer::from_writer(Vec::new());
    out.write_record(HEADINGS)?;
    for (number, analysis) in (1..).zip(&evaluation.regressions) {
        let shift =
            |multiple| analysis.sensitivity.as_ref().map_or(String::new(), |own| shifts_at(own, multiple));
        let mut write = |(fit, shift, rows): (&str, &str, Option<u64>),
                         term: &str,
                         own: Option<&Coefficient>,
                         notes: [&str; 2]| {
            let number_of = |value: Option<f64>| value.map_or(String::new(), |own| own.to_string());
            let plain = own.map(|own| {
                [own.estimate, own.standard_error, own.degrees_of_freedom, own.interval.0, own.interval.1]
            });
            let measure = analysis.family.ratio().filter(|_| own.is_some_and(|own| !own.is_intercept()));
            let ratios = [0, 3, 4].map(|nth| number_of(measure.and(plain).map(|own| own[nth].exp())));
            let texts = [
                analysis.family.name(),
                &analysis.outcome,
                analysis.condition.as_deref().unwrap_or(""),
                fit,
                shift,
            ];
            let cells = [u32::to_string(&number)]
                .into_iter()
                .chain(texts.map(|own| defused(own).into_owned()))
                .chain([rows.map_or(String::new(), |own| own.to_string()), defused(term).into_owned()])
                .chain((0..5).map(|nth| number_of(plain.map(|own| own[nth]))))
                .chain([measure.unwrap_or("").to_owned()])
                .chain(ratios)
                .chain([number_of(own.map(|own| own.missing_information))])
                .chain(notes.map(|own| defused(own).into_owned()));
            out.write_record(cells)
        };
        let terms = || analysis.sensitivity.iter().flat_map(|own| &own.terms);
        for (name, fit, is_pooled) in [("pooled", &analysis.pooled, true), ("naive", &analysis.naive, false)]
        {
            let planned = if is_pooled { shift(1.0) } else { String::new() };
            let place = (name, &*planned, Some(fit.rows));
            for own in &fit.coefficients {
                let tipping = terms()
                    .find(|other| is_pooled && other.term == own.term)
                    .and_then(|own| own.tipping_point);
                let note = if fit.separated.contains(&own.term) { "separated, and penalised" } else { "" };
                write(place, &own.term, Some(own), [&tipping.map(shift).unwrap_or_default(), note])?;
            }
            fit.withheld.iter().try_for_each(|term| write(place, term, None, ["", "withheld"]))?;
            fit.references.iter().try_for_each(|term| write(place, term, None, ["", "reference"]))?;
            fit.problem.iter().try_for_each(|problem| write(place, "", None, ["", problem]))?;
        }
        for (nth, &multiple) in analysis.sensitivity.iter().flat_map(|own| &own.multiples).enumerate() {
            let place = ("sensitivity", &*shift(multiple), None);
            terms().try_for_each(|own| write(place, &own.term, own.coefficients.get(nth), ["", ""]))?;
        }
    }
    let bytes = out.into_inner().map_err(csv::IntoInnerError::into_error)?;
    Ok((!evaluation.regressions.is_empty()).then_some(bytes))
}
