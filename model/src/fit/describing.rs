//! What sets each subgroup apart, in numbers and in labels.

use super::local::Local;
use super::{Subgroup, Trait};
use crate::data::{Field, FieldKind, Layout};
use crate::impute::{Model, Prepared};
use crate::mixture::Component;
use crate::sums::{Count, Guarded, Support};

const MOST_ROWS: usize = 4000;
const PROFILE_COLUMNS: usize = 5;
const MOST_LABELS: usize = 200;
/// A rarer label describes no subgroup.
const RAREST: f64 = 0.05;
/// In standard deviations.
const LEAST_DIFFERENCE: f64 = 0.25;
const FEWEST_ROWS: f64 = 20.0;

/// For each subgroup and each of the [`labels`]: the rows that record its column, and those that hold it.
pub(super) type LabelCounts = Vec<Vec<Guarded<[f64; 2]>>>;

fn labels<'l>(model: &Model, layout: &'l Layout) -> Vec<(&'l Field, usize)> {
    let common = |field: &'l Field| {
        let shares = model.schema.columns[field.column].shares().iter().enumerate();
        shares.filter(|own| *own.1 >= RAREST).map(move |own| (field, own.0))
    };
    layout.labels().iter().filter(|field| !field.is_gold()).flat_map(common).take(MOST_LABELS).collect()
}

pub(super) fn no_counts(model: &Model, layout: &Layout) -> LabelCounts {
    let subgroups = model.components.iter().map(|own| own.subgroup + 1).max().filter(|&count| count > 1);
    vec![vec![Guarded::default(); labels(model, layout).len()]; subgroups.unwrap_or(0)]
}

pub(super) fn count_labels(prepared: &Prepared, local: Local) -> LabelCounts {
    let labels = labels(prepared.model, prepared.layout());
    let mut counts =
        vec![vec![[0usize; 2]; labels.len()]; no_counts(prepared.model, prepared.layout()).len()];
    if !counts.is_empty() && !labels.is_empty() {
        let cases = local.at_most(local.all, MOST_ROWS).into_iter().map(|row| prepared.case(local.row(row)));
        prepared.predict(cases, |ensemble| {
            for ([rows, holders], (field, label)) in counts[ensemble.subgroup].iter_mut().zip(&labels) {
                let cell = ensemble.evidence.example.seen(field.index);
                *rows += usize::from(cell.is_some());
                *holders += usize::from(cell == Some(*label as f32));
            }
        });
    }
    // A few who hold a label, or a few who lack it, would be singled out.
    let guard = |[rows, holders]: [usize; 2]| {
        let fewest = Some(holders.min(rows - holders)).filter(|&own| own > 0).unwrap_or(rows);
        Guarded::resting_on([rows as f64, holders as f64], Support::of(fewest))
    };
    counts.into_iter().map(|own| own.into_iter().map(guard).collect()).collect()
}

/// A trait, after its difference from all rows in standard deviations.
type Difference = (f64, Trait);

/// Each number's in the subgroup of these `members`, which have this `share` of the rows.
fn number_traits(model: &Model, layout: &Layout, members: &[&Component], share: f64) -> Vec<Difference> {
    let mut traits = Vec::new();
    for (place, field) in model.covariates.iter().map(|own| &layout.fields[own.field]).enumerate() {
        let FieldKind::Number(scale) = &field.kind else { continue };
        let mean = members.iter().map(|own| own.weight * own.mean[place]).sum::<f64>() / share;
        let column = model.schema.columns[field.column].name.clone();
        traits.push((
            mean,
            Trait { column, label: None, value: scale.restore(mean), overall: scale.restore(0.0) },
        ));
    }
    traits
}

/// Of each column, the label that is most in excess in the subgroup with these `counts`.
fn label_traits(model: &Model, layout: &Layout, counts: &[Guarded<[f64; 2]>]) -> Vec<Difference> {
    let of_label = |&((field, label), counts): &((&Field, usize), &Guarded<[f64; 2]>)| {
        let (column, [rows, holders]) = (&model.schema.columns[field.column], **counts);
        let value = (rows >= FEWEST_ROWS).then_some(holders / rows)?;
        let (overall, label) = (column.shares()[label], column.labels()?[label].clone());
        let difference = (value - overall) / (overall * (1.0 - overall)).sqrt();
        Some((difference, Trait { column: column.name.clone(), label: Some(label), value, overall }))
    };
    let all = Vec::from_iter(labels(model, layout).into_iter().zip(counts));
    let columns = all.chunk_by(|((a, _), _), ((b, _), _)| a.index == b.index);
    columns.filter_map(|own| own.iter().filter_map(of_label).max_by(|a, b| a.0.total_cmp(&b.0))).collect()
}

/// `routes` holds the rows that take each branch, at each depth.
pub(super) fn subgroup(
    model: &Model,
    layout: &Layout,
    number: usize,
    routes: &[Vec<Count>],
    counts: &LabelCounts,
) -> Option<Subgroup> {
    let members = Vec::from_iter(model.components.iter().filter(|own| own.subgroup == number));
    let share = Some(members.iter().map(|own| own.weight).sum::<f64>()).filter(|&own| own > 0.0)?;
    let by_size = |a: &Difference, b: &Difference| b.0.abs().total_cmp(&a.0.abs());
    let mut traits = number_traits(model, layout, &members, share);
    traits.sort_by(by_size);
    let profile =
        traits.iter().take(PROFILE_COLUMNS).map(|(mean, own)| (own.column.clone(), *mean)).collect();

    traits.extend(counts.get(number).into_iter().flat_map(|own| label_traits(model, layout, own)));
    traits.sort_by(by_size);
    let traits = traits
        .into_iter()
        .filter(|own| own.0.abs() >= LEAST_DIFFERENCE)
        .take(PROFILE_COLUMNS)
        .map(|own| own.1)
        .collect();

    let shares = |rows: &Vec<Count>| {
        let all: f64 = rows.iter().map(|taken| taken.get()).sum();
        rows.iter().map(|taken| taken.get() / all.max(1.0)).collect()
    };
    Some(Subgroup { share, branches: routes.iter().map(shares).collect(), profile, traits })
}
