//! A table of the patients' characteristics, as a paper prints it.

use htree_model::{TableColumn, TableOne};
use maud::{Markup, html};

use crate::format::{plain, thousands};
use crate::page::notes;

/// Stands for a figure that is withheld.
const WITHHELD: &str = "–";

/// One line of the table: its name, a cell for each group, and any standardised differences.
pub(super) struct Line {
    is_indented: bool,
    pub(super) cells: Vec<String>,
}

pub(super) fn table_title(TableOne { name, by, condition, .. }: &TableOne) -> String {
    let by = by.as_ref().map_or(String::new(), |by| format!(" by {by}"));
    format!(
        "{name}: the patients{by}{}",
        condition.as_ref().map_or(String::new(), |condition| format!(" where {condition}"))
    )
}

/// The decimals that show three digits of a column's standard deviation.
fn decimals<'a>(in_groups: impl Iterator<Item = &'a TableColumn>) -> usize {
    let spread = in_groups.filter_map(|column| column.mean_and_sd).map(|(_, sd)| sd).find(|&sd| sd > 0.0);
    (2.0 - spread.unwrap_or(10.0).log10().floor()).clamp(0.0, 8.0) as usize
}

/// The lines of the `nth` column. `compared` holds the places of the groups that have standardised differences.
fn column_lines(table: &TableOne, nth: usize, compared: &[usize]) -> Vec<Line> {
    let in_groups = Vec::from_iter(table.groups.iter().filter_map(|group| group.columns.get(nth)));
    let (Some(first), digits) = (in_groups.first(), decimals(in_groups.iter().copied())) else {
        return Vec::new();
    };
    let line = |name: &str,
                cell: &dyn Fn(&TableColumn) -> Option<String>,
                difference: &dyn Fn(&TableColumn) -> Option<f64>| {
        let figures = in_groups.iter().map(|column| cell(column).unwrap_or(WITHHELD.into()));
        let differences = compared.iter().map(|&group| {
            in_groups
                .get(group)
                .and_then(|column| difference(column))
                .map_or(String::new(), |smd| format!("{smd:.2}").replace("-0.00", "0.00"))
        });
        Line {
            is_indented: true,
            cells: [name.to_owned()].into_iter().chain(figures).chain(differences).collect(),
        }
    };
    let (mut lines, none, whole) =
        (Vec::new(), &|_: &TableColumn| None, &|column: &TableColumn| column.standardised_difference);
    if first.categories.is_empty() {
        let moments = |column: &TableColumn| {
            column.mean_and_sd.map(|(mean, sd)| format!("{mean:.digits$} ({sd:.digits$})"))
        };
        let quartiles = |column: &TableColumn| {
            let [q1, median, q3] =
                column.quartiles?.map(|value| plain(format!("{value:.digits$}").parse().unwrap_or(value)));
            Some(format!("{median} ({q1} to {q3})"))
        };
        lines.extend([
            line(&format!("{}, mean (SD)", first.column), &moments, whole),
            line("median (quartiles)", &quartiles, none),
        ]);
        if in_groups.iter().any(|column| column.imputed_mean.is_some()) {
            lines.push(line(
                "mean with imputations",
                &|column| Some(column.imputed_mean.map_or(String::new(), |mean| format!("{mean:.digits$}"))),
                none,
            ));
        }
    } else {
        lines.push(line(&first.column, &|_| Some(String::new()), whole));
    }
    for (place, category) in first.categories.iter().enumerate() {
        let count = |column: &TableColumn| {
            let category = column.categories.get(place)?;
            let imputed =
                category.imputed_percent.map_or(String::new(), |percent| format!(" [{percent:.1}%]"));
            Some(format!("{} ({:.1}%){imputed}", thousands(category.patients?), category.percent?))
        };
        lines.push(line(&category.label, &count, &|column| {
            column.categories.get(place).filter(|_| column.categories.len() > 2)?.standardised_difference
        }));
    }
    if in_groups.iter().any(|column| column.missing != Some(0)) {
        lines.push(line("missing", &|column| column.missing.map(thousands), none));
    }
    lines[0].is_indented = false;
    lines
}

/// The table's headings, and then its lines. There are none if all is withheld.
pub(super) fn table_lines(table: &TableOne) -> Vec<Line> {
    let has_difference = |&group: &usize| {
        table.groups[group].columns.iter().any(|column| column.standardised_difference.is_some())
    };
    let compared = Vec::from_iter((0..table.groups.len()).filter(has_difference));
    let groups =
        table.groups.iter().map(|group| format!("{} (n = {})", group.group, thousands(group.patients)));
    let differences = compared.iter().map(|&group| {
        if compared.len() > 1 { format!("SMD, {}", table.groups[group].group) } else { "SMD".into() }
    });
    let heading = Line {
        is_indented: false,
        cells: [String::new()].into_iter().chain(groups).chain(differences).collect(),
    };
    let columns = table.groups.first().map_or(0, |group| group.columns.len());
    (columns > 0)
        .then_some(heading)
        .into_iter()
        .chain((0..columns).flat_map(|nth| column_lines(table, nth, &compared)))
        .collect()
}

pub(super) fn table_section(table: &TableOne) -> Markup {
    let (lines, columns) = (table_lines(table), || table.groups.iter().flat_map(|group| &group.columns));
    let reference =
        table.groups.get(1).filter(|_| columns().any(|column| column.standardised_difference.is_some()));
    html! {
        h3 { (table_title(table)) }
        (notes(&table.warnings))
        @if let [heading, rest @ ..] = &lines[..] {
            div.wide-table { table.paper {
                tr { @for cell in &heading.cells { th { (cell) } } }
                @for line in rest { tr.indented[line.is_indented] { @for cell in &line.cells { td { (cell) } } } }
            } }
            p.note {
                "The figures describe the recorded values, and a percentage is of those."
                @if columns().flat_map(|column| &column.categories).any(|category| category.imputed_percent.is_some()) { " One in square brackets includes the imputations." }
                @if let Some(reference) = reference { " SMD is the standardised difference from " (reference.group) "." }
                @if rest.iter().any(|line| line.cells.iter().any(|cell| cell == WITHHELD)) { " A dash stands for a figure that would rest on too few patients, or would give such a one away." }
                @if !table.exact { " Counts are blurred, and rounded to the nearest 5." }
            }
        }
    }
}
