//! A regression's coefficients over a range of assumed shifts.

use htree_model::{Family, Sensitivity, TermSensitivity};
use maud::{Markup, html};

use super::wording::{effects, no_effect};
use crate::plot::{Axis, Plot, short};

/// `sbp +20.0, chol -1.00`
pub(super) fn shifts_at(Sensitivity { shifts, .. }: &Sensitivity, multiple: f64) -> String {
    let one = |(column, shift): &(String, f64)| {
        format!("{column} {}{}", if multiple * shift > 0.0 { "+" } else { "" }, short(multiple * shift))
    };
    Vec::from_iter(shifts.iter().map(one)).join(", ")
}

/// The terms, without the intercept if there are others.
pub(super) fn terms(all: &Sensitivity) -> impl Iterator<Item = &TermSensitivity> {
    all.terms
        .iter()
        .filter(|own| all.terms.len() == 1 || !own.coefficients.iter().any(|own| own.is_intercept()))
}

pub(super) fn tipping(all: &Sensitivity, own: &TermSensitivity) -> String {
    match own.tipping_point {
        Some(0.0) => "Its interval includes no effect even without a shift.".into(),
        Some(multiple) => {
            format!("Its interval first includes no effect at a shift of {}.", shifts_at(all, multiple))
        }
        None => {
            let ends = [all.multiples.first(), all.multiples.last()];
            let [first, last] = ends.map(|own| shifts_at(all, own.copied().unwrap_or(1.0)));
            format!("Its interval shows an effect at every shift from {first} to {last}.")
        }
    }
}

fn figure(family: Family, all: &Sensitivity, own: &TermSensitivity) -> Markup {
    let (title, unit) = match &all.shifts[..] {
        [(column, shift)] => (format!("shift of {column}"), *shift),
        _ => ("multiple of the plan's shifts".into(), 1.0),
    };
    let points = || {
        all.multiples
            .iter()
            .zip(&own.coefficients)
            .map(|(multiple, own)| (multiple * unit, effects(family, own)))
    };
    let none = no_effect(family);
    let values = points().flat_map(|(_, effects)| effects).chain([none]);
    let up =
        family.ratio().map_or(Axis::linear("estimate", values.clone()), |ratio| Axis::log(ratio, values));
    let mut plot = Plot::new(Axis::linear(&title, points().map(|(shift, _)| shift)), up, (300.0, 190.0));
    plot.line("ink thin dashed", points().map(|(shift, _)| (shift, none)));
    for (nth, class) in ["c0", "c0 thin", "c0 thin"].into_iter().enumerate() {
        plot.line(class, points().map(|(shift, effects)| (shift, effects[nth])));
    }
    let planned = points().filter(|&(shift, _)| shift == unit);
    plot.dots("c0", planned.map(|(shift, [estimate, ..])| (shift, estimate)));
    plot.dots("c3", own.tipping_point.filter(|&own| own != 0.0).map(|own| (own * unit, none)));
    html! {
        figure { figcaption { (own.term) } (plot.finish("The estimate and its 95% interval at each shift")) p.note { (tipping(all, own)) } }
    }
}

pub(super) fn sensitivity(family: Family, all: &Sensitivity) -> Markup {
    html! {
        p.note { "If the missing values lie elsewhere: each estimate and its 95% interval over a range of shifts. The blue dot is the plan's, " (shifts_at(all, 1.0)) "." }
        div.panels { @for own in terms(all) { (figure(family, all, own)) } }
    }
}
