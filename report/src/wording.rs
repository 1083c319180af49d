//! The sentences and figures that the pages and the terminal share.

use htree_model::{Analysis, Coefficient, Evaluation, Family, Fitted, Shift, ValidationWave};
use htree_support::listing::listing;

use crate::format::{counted, percent};
use crate::plot::three_digits;

/// An interval narrower than this share of its estimate needs more than three digits.
const NARROW: f64 = 0.1;
const MOST_DECIMALS: f64 = 8.0;

/// The sentence that names the columns whose errors could not be measured, if there are any.
pub(crate) fn withheld_columns_note(evaluation: &Evaluation) -> Option<String> {
    let names = &evaluation.withheld;
    (!names.is_empty()).then(|| {
        format!("No error is given where no site had enough patients to measure it on: {}.", listing(names))
    })
}

/// The sentence that names the terms of a fit whose coefficients were withheld, if there are any.
pub(crate) fn withheld_terms_note(Fitted { withheld, .. }: &Fitted) -> Option<String> {
    (!withheld.is_empty()).then(|| {
        format!("No coefficient is given where too few patients set a term apart: {}.", listing(withheld))
    })
}

/// The word before a count that depends on patients' values: that of the events, or under a condition that of the rows.
pub(crate) fn about(analysis: &Analysis, is_of_rows: bool) -> &'static str {
    if analysis.rows_are_blurred || (analysis.exact == Some(false) && !is_of_rows) { "about " } else { "" }
}

/// Says whether a regression is exact.
pub(crate) fn exactness_of_fit(analysis: &Analysis) -> Option<&'static str> {
    analysis.exact.map(|is_exact| match is_exact {
        true => "It is exact: no site used secret weights.",
        false => "It is not exact: secret random weights hide each patient, and the intervals include their variance.",
    })
}

/// Names the sites whose patients are in a fit, if they are known.
pub(crate) fn sites_behind(sites: &[String]) -> Option<String> {
    (!sites.is_empty()).then(|| format!("It rests on the patients of {}.", sites.join(", ")))
}

/// Says whether the sums of training were exact.
pub(crate) fn exactness_of_training(evaluation: &Evaluation) -> Option<&'static str> {
    evaluation.exact.map(|is_exact| match is_exact {
        true => "The figures are exact: no site used secret weights.",
        false => "The figures are not exact: secret random weights hide each patient.",
    })
}

/// What [`effects`] gives for a term without effect: 1 as a ratio, and otherwise 0.
pub(crate) fn null_effect(family: Family) -> f64 {
    family.ratio().is_some().into()
}

/// An `effect` on the scale of the link, as a ratio if the `family` has one.
pub(crate) fn shown_effect(family: Family, effect: f64) -> f64 {
    if family.ratio().is_some() { effect.exp() } else { effect }
}

/// An estimate and the ends of its interval, as a ratio if the `family` has one.
pub(crate) fn effects(family: Family, coefficient: &Coefficient) -> [f64; 3] {
    [coefficient.estimate, coefficient.interval.0, coefficient.interval.1]
        .map(|effect| shown_effect(family, effect))
}

/// The [`effects`] as text.
pub(crate) fn formatted_effects(family: Family, coefficient: &Coefficient) -> [String; 3] {
    formatted_interval(effects(family, coefficient))
}

/// An estimate and the ends of its interval as text, with the digits that tell those ends apart.
pub(crate) fn formatted_interval(figures @ [estimate, low, high]: [f64; 3]) -> [String; 3] {
    let decimals = 1.0 - (high - low).log10().floor();
    match high - low < NARROW * estimate.abs() && (0.0..=MOST_DECIMALS).contains(&decimals) {
        true => figures.map(|effect| format!("{effect:.*}", decimals as usize)),
        false => figures.map(three_digits),
    }
}

/// How many of the pooled and the naive fit were made. Without draws there is no naive one.
pub(crate) fn fit_count(analysis: &Analysis) -> usize {
    if analysis.draws == 0 { 1 } else { 2 }
}

/// Describes a regression, as in `Cox regression of days until died == '1', stratified by site`.
pub(crate) fn regression_title(
    Analysis { family, outcome, condition, by_site, robust, .. }: &Analysis,
) -> String {
    let (name, sites) = match family {
        Family::Cox => ("Cox", ", stratified by site"),
        Family::Poisson => ("Poisson", ", with an intercept for each site"),
        _ => (family.name(), ", with an intercept for each site"),
    };
    let condition = condition.as_ref().map_or(String::new(), |condition| format!(" where {condition}"));
    let (sites, errors) =
        (if *by_site { sites } else { "" }, if *robust { ", with robust errors" } else { "" });
    format!("{name} regression of {outcome}{condition}{sites}{errors}")
}

/// What the results call the `nth` regression, counted from 0. Those of release 0.2 have no name.
pub(crate) fn regression_name(analysis: &Analysis, nth: usize) -> String {
    if analysis.name.is_empty() { format!("regression {}", nth + 1) } else { analysis.name.clone() }
}

/// Names the main fit by how it deals with missing values.
pub(crate) fn main_fit_name(analysis: &Analysis) -> String {
    match analysis.draws {
        0 => "On the complete rows, with intervals that hold the noise".into(),
        1 => "With nothing to impute".into(),
        draws => format!("Pooled over {draws} draws"),
    }
}

/// The fit that checks the pooled one, with its name, if there is one.
pub(crate) fn second_fit(Analysis { raked, weighted, .. }: &Analysis) -> Option<(&'static str, &Fitted)> {
    raked.as_ref().map(|fitted| ("raked", fitted)).or(weighted.as_ref().map(|fitted| ("weighted", fitted)))
}

/// Names the [`second_fit`] by the rows that it rests on.
pub(crate) fn second_fit_name(analysis: &Analysis) -> &'static str {
    match analysis.raked {
        Some(_) => "Raked, from the validated rows and their chances",
        None => "Weighted, from the complete rows and their chances",
    }
}

/// What the sites' lists of rows to validate should bring, if they have any.
pub(crate) fn validation_sentences(evaluation: &Evaluation) -> Option<String> {
    let ValidationWave { chosen, by_patient, pilot, outcome, term, narrowing, .. } =
        evaluation.validation.as_ref()?;
    let gain = narrowing.map_or(String::new(), |share| {
        format!(" Validating them should make its raked interval about {} narrower.", percent(share))
    });
    Some(format!(
        "The sites' lists mark about {} to validate{}, chosen for {term} in the regression of {outcome}.{gain} Afterwards, each site adds the list's probability column to its table, and the plan names it under [validation].",
        counted(*chosen, if *by_patient { "patient" } else { "row" }),
        if *pilot { " as a pilot" } else { " next" },
    ))
}

/// A sentence for each column under `[replicates]`.
pub(crate) fn reliability_sentences(evaluation: &Evaluation) -> impl Iterator<Item = String> {
    evaluation.reliabilities.iter().map(|(column, &reliability)| {
        format!("One reading of {column} has a reliability of {reliability:.2}, so {} of its variance is error. The true value is imputed from the repeated readings, whose errors are taken to be independent.", percent(1.0 - reliability))
    })
}

/// What a private study guarantees, and has spent.
pub(crate) fn privacy_statement(evaluation: &Evaluation) -> Option<String> {
    let spending = evaluation.privacy?;
    Some(format!(
        "This study is differentially private: {spending}. Its counts have noise, and each site measures its errors at home."
    ))
}

/// A sentence for each column under `[not_at_random]`.
pub(crate) fn mnar_sentences(evaluation: &Evaluation) -> impl Iterator<Item = String> {
    evaluation.not_at_random.iter().map(|Shift { column, shift, odds_ratio, .. }| {
        let offset = format!("{} {} what the rest of their rows suggests", three_digits(shift.abs()), if *shift < 0.0 { "below" } else { "above" });
        match odds_ratio {
            None => format!("The missing values of {column} are assumed to lie {offset}."),
            Some(odds_ratio) => format!(
                "The missing values of {column} are estimated to lie {offset}: a standard deviation more multiplies the odds of a gap by {}. That holds only if its gaps depend on nothing but its own value and the site.",
                three_digits(*odds_ratio)
            ),
        }
    })
}
