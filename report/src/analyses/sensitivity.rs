//! A regression's coefficients over a range of assumed shifts.

use htree_model::{Coefficient, Family, Sensitivity, TermSensitivity};
use maud::{Markup, html};

use crate::plot::{Axis, Plot, three_digits};
use crate::wording::{effects, null_effect};

/// Lists the plan's shifts times `multiple`, as in `sbp +20.0, chol -1.00`.
pub(super) fn shifts_at(Sensitivity { shifts, .. }: &Sensitivity, multiple: f64) -> String {
    let describe = |(column, shift): &(String, f64)| {
        format!(
            "{column} {}{}",
            if multiple * shift > 0.0 { "+" } else { "" },
            three_digits(multiple * shift)
        )
    };
    Vec::from_iter(shifts.iter().map(describe)).join(", ")
}

/// The terms, without the intercept if there are others.
pub(super) fn shown_terms(sensitivity: &Sensitivity) -> impl Iterator<Item = &TermSensitivity> {
    sensitivity.terms.iter().filter(|varied| {
        sensitivity.terms.len() == 1 || !varied.coefficients.iter().any(Coefficient::is_intercept)
    })
}

/// Says at which shift a term's interval first includes no effect.
pub(super) fn tipping_sentence(sensitivity: &Sensitivity, varied: &TermSensitivity) -> String {
    match varied.tipping_point {
        Some(0.0) => "Its interval includes no effect even without a shift.".into(),
        Some(multiple) => {
            format!(
                "Its interval first includes no effect at a shift of {}.",
                shifts_at(sensitivity, multiple)
            )
        }
        None => {
            let ends = [sensitivity.multiples.first(), sensitivity.multiples.last()];
            let [first, last] = ends.map(|end| shifts_at(sensitivity, end.copied().unwrap_or(1.0)));
            format!("Its interval shows an effect at every shift from {first} to {last}.")
        }
    }
}

fn term_figure(family: Family, sensitivity: &Sensitivity, varied: &TermSensitivity) -> Markup {
    let (title, unit) = match &sensitivity.shifts[..] {
        [(column, shift)] => (format!("shift of {column}"), *shift),
        _ => ("multiple of the plan's shifts".into(), 1.0),
    };
    let points = || {
        sensitivity
            .multiples
            .iter()
            .zip(&varied.coefficients)
            .map(|(multiple, coefficient)| (multiple * unit, effects(family, coefficient)))
    };
    let null = null_effect(family);
    let values = points().flat_map(|(_, effects)| effects).chain([null]);
    let y_axis =
        family.ratio().map_or(Axis::linear("estimate", values.clone()), |ratio| Axis::log(ratio, values));
    let mut plot = Plot::new(Axis::linear(&title, points().map(|(shift, _)| shift)), y_axis, (300.0, 190.0));
    plot.line("ink thin dashed", points().map(|(shift, _)| (shift, null)));
    for (index, class) in ["c0", "c0 thin", "c0 thin"].into_iter().enumerate() {
        plot.line(class, points().map(|(shift, effects)| (shift, effects[index])));
    }
    let planned = points().filter(|&(shift, _)| shift == unit);
    plot.dots("c0", planned.map(|(shift, [estimate, ..])| (shift, estimate)));
    plot.dots(
        "c3",
        varied.tipping_point.filter(|&multiple| multiple != 0.0).map(|multiple| (multiple * unit, null)),
    );
    html! {
        figure { figcaption { (varied.term) } (plot.finish("The estimate and its 95% interval at each shift")) p.note { (tipping_sentence(sensitivity, varied)) } }
    }
}

pub(super) fn sensitivity_section(family: Family, sensitivity: &Sensitivity) -> Markup {
    html! {
        p.note { "If the missing values lie elsewhere: each estimate and its 95% interval over a range of shifts. The blue dot is the plan's, " (shifts_at(sensitivity, 1.0)) "." }
        div.panels { @for varied in shown_terms(sensitivity) { (term_figure(family, sensitivity, varied)) } }
    }
}
