//! What sets each subgroup apart, in numbers and in categories.

use crate::data::{Field, FieldKind, Layout};
use crate::disclosure::{Blurred, Count};
use crate::impute::{Case, Ensemble};
use crate::mixture::Part;
use crate::results::{Subgroup, Trait};
use crate::roles::Parameters;
use crate::site_data::Split;

/// Categories are counted in at most so many rows, over all sites.
const MOST_ROWS: usize = 4000;
const PROFILE_COLUMNS: usize = 5;
const MOST_CATEGORIES: usize = 200;
/// A category with a smaller share describes no subgroup.
const RAREST: f64 = 0.05;
/// A trait differs from all rows by at least so many standard deviations.
const LEAST_DIFFERENCE: f64 = 0.25;
/// A category's share in a subgroup is not reported if fewer rows there record its column.
const FEWEST_ROWS: f64 = 20.0;

/// For each subgroup and each of the [`common_categories`]: the rows that hold another category of its column, and those that hold it.
pub(super) type CategoryCounts = Vec<Vec<[Blurred<f64>; 2]>>;

fn common_categories<'l>(parameters: &Parameters, layout: &'l Layout) -> Vec<(&'l Field, usize)> {
    let common = |field: &'l Field| {
        let shares = parameters.schema.columns[field.column].shares().iter().enumerate();
        shares.filter(|&(_, &share)| share >= RAREST).map(move |(category, _)| (field, category))
    };
    layout
        .categorical_fields()
        .iter()
        .filter(|field| !field.is_gold())
        .flat_map(common)
        .take(MOST_CATEGORIES)
        .collect()
}

fn parts(parameters: &Parameters) -> impl Iterator<Item = Part> {
    parameters.components.iter().flat_map(|component| component.parts(&parameters.covariates))
}

/// A single subgroup needs no counts.
pub(super) fn zero_category_counts(parameters: &Parameters, layout: &Layout) -> CategoryCounts {
    let subgroups = parts(parameters).map(|part| part.subgroup + 1).max();
    let zero = vec![Default::default(); common_categories(parameters, layout).len()];
    vec![zero; subgroups.filter(|&count| count > 1).unwrap_or(0)]
}

pub(super) fn count_categories(ensemble: &Ensemble, split: Split) -> CategoryCounts {
    let (parameters, layout) = (ensemble.parameters(), ensemble.layout());
    let categories = common_categories(parameters, layout);
    let mut counts =
        vec![vec![[0usize; 2]; categories.len()]; zero_category_counts(parameters, layout).len()];
    if !counts.is_empty() && !categories.is_empty() {
        let cases =
            split.at_most(split.all, MOST_ROWS).into_iter().map(|row| Case::whole(layout, split.row(row)));
        ensemble.predict(cases, |prediction| {
            for ([rows, holders], (field, category)) in
                counts.get_mut(prediction.subgroup).into_iter().flatten().zip(&categories)
            {
                let cell = prediction.evidence.example.seen(field.index);
                *rows += usize::from(cell.is_some());
                *holders += usize::from(cell == Some(*category as f32));
            }
        });
    }
    // A few who hold a category, or a few who lack it, would be singled out.
    let guard = |[rows, holders]: [usize; 2]| {
        let sides = [rows - holders, holders];
        let is_thin = sides.iter().any(|&side| split.disclosure.is_thin(side as f64));
        sides.map(|side| if is_thin { Blurred::default() } else { Blurred::of(side as f64, side) })
    };
    counts.into_iter().map(|in_subgroup| in_subgroup.into_iter().map(guard).collect()).collect()
}

/// A trait, and how far it lies from all rows.
struct Contrast {
    standard_deviations: f64,
    described: Trait,
}

/// The contrast of each number in the subgroup of these parts of the mixture, which hold this `share` of the rows.
fn number_contrasts(parameters: &Parameters, layout: &Layout, members: &[Part], share: f64) -> Vec<Contrast> {
    let mut contrasts = Vec::new();
    for (place, covariate) in parameters.covariates.iter().enumerate() {
        let field = &layout.fields[covariate.field];
        let FieldKind::Continuous(scale) = &field.kind else { continue };
        let mean = members.iter().map(|member| member.weight * member.mean[place]).sum::<f64>() / share;
        let column = parameters.schema.columns[field.column].name.clone();
        let described =
            Trait { column, label: None, value: scale.restore(mean), overall: scale.restore(0.0) };
        contrasts.push(Contrast { standard_deviations: mean, described });
    }
    contrasts
}

/// For each categorical column, the category that is most in excess in the subgroup with these `counts`.
fn category_contrasts(
    parameters: &Parameters,
    layout: &Layout,
    counts: &[[Blurred<f64>; 2]],
) -> Vec<Contrast> {
    let contrast = |&((field, category), [others, holders]): &((&Field, usize), &[Blurred<f64>; 2])| {
        let (column, rows) = (&parameters.schema.columns[field.column], **others + **holders);
        let value = (rows >= FEWEST_ROWS).then_some(**holders / rows)?;
        let (overall, label) = (column.shares()[category], column.labels()?[category].clone());
        Some(Contrast {
            standard_deviations: (value - overall) / (overall * (1.0 - overall)).sqrt(),
            described: Trait { column: column.name.clone(), label: Some(label), value, overall },
        })
    };
    let by_excess = |first: &Contrast, second: &Contrast| {
        first.standard_deviations.total_cmp(&second.standard_deviations)
    };
    let counted = Vec::from_iter(common_categories(parameters, layout).into_iter().zip(counts));
    let columns = counted.chunk_by(|((field, _), _), ((next, _), _)| field.index == next.index);
    columns.filter_map(|categories| categories.iter().filter_map(contrast).max_by(by_excess)).collect()
}

/// The subgroup with this `number`, if there is one. `routes` holds its rows that take each branch, at each depth.
pub(super) fn profile(
    parameters: &Parameters,
    layout: &Layout,
    number: usize,
    routes: &[Vec<Count>],
    counts: &CategoryCounts,
) -> Option<Subgroup> {
    let members = Vec::from_iter(parts(parameters).filter(|part| part.subgroup == number));
    let share = Some(members.iter().map(|member| member.weight).sum::<f64>()).filter(|&share| share > 0.0)?;
    let largest_first = |first: &Contrast, second: &Contrast| {
        second.standard_deviations.abs().total_cmp(&first.standard_deviations.abs())
    };
    let mut contrasts = number_contrasts(parameters, layout, &members, share);
    contrasts.sort_by(largest_first);
    let largest_numbers = contrasts.iter().take(PROFILE_COLUMNS);
    let profile = largest_numbers
        .map(|contrast| (contrast.described.column.clone(), contrast.standard_deviations))
        .collect();

    contrasts.extend(
        counts.get(number).into_iter().flat_map(|counts| category_contrasts(parameters, layout, counts)),
    );
    contrasts.sort_by(largest_first);
    let traits = contrasts
        .into_iter()
        .filter(|contrast| contrast.standard_deviations.abs() >= LEAST_DIFFERENCE)
        .take(PROFILE_COLUMNS)
        .map(|contrast| contrast.described)
        .collect();

    let shares = |branches: &Vec<Count>| {
        let rows: f64 = branches.iter().map(|taken| taken.get()).sum();
        branches.iter().map(|taken| taken.get() / rows.max(1.0)).collect()
    };
    Some(Subgroup { share, branches: routes.iter().map(shares).collect(), profile, traits })
}
