//! The results as tidy tables for other programs.

use htree_model::{Evaluation, Statistic, TableColumn, TableGroup};
use htree_support::spreadsheet::defused;

use super::coefficient_table::{HEADINGS, coefficient_lines};
use super::flow::flows;
use crate::format::{number, plain};
use crate::wording::regression_name;

/// The names of all tables that a study or a question may write.
pub const RESULT_TABLES: [&str; 5] =
    ["regressions.csv", "tables.csv", "survival.csv", "statistics.csv", "flow.csv"];

type Lines = Vec<Vec<String>>;

fn text(text: &str) -> String {
    defused(text).into_owned()
}

fn optional(value: Option<f64>) -> String {
    value.map_or(String::new(), number)
}

/// The label, the name and the value of each statistic of a `column`. A count that is withheld has a line without a value.
fn column_statistics(column: &TableColumn) -> Vec<(&str, &str, Option<f64>)> {
    let count = |count: Option<u64>| count.map(|count| count as f64);
    let mut all = vec![("", "n", count(column.recorded)), ("", "missing", count(column.missing))];
    if column.categories.is_empty() {
        all.extend([
            ("", "mean", column.mean_and_sd.map(|(mean, _)| mean)),
            ("", "sd", column.mean_and_sd.map(|(_, sd)| sd)),
        ]);
        all.extend(
            [("median", 1), ("q1", 0), ("q3", 2)]
                .map(|(name, nth)| ("", name, column.quartiles.map(|quartiles| quartiles[nth]))),
        );
    }
    let further = [("", "smd", column.standardised_difference), ("", "imputed_mean", column.imputed_mean)];
    all.extend(further.into_iter().filter(|(.., value)| value.is_some()));
    for category in &column.categories {
        let label = category.label.as_str();
        all.extend([(label, "n", count(category.patients)), (label, "percent", category.percent)]);
        let further = [
            (label, "smd", category.standardised_difference),
            (label, "imputed_percent", category.imputed_percent),
        ];
        all.extend(further.into_iter().filter(|(.., value)| value.is_some()));
    }
    all
}

fn table_lines(evaluation: &Evaluation) -> Lines {
    let mut lines = Vec::new();
    for (table, TableGroup { group, patients, columns, .. }) in
        evaluation.tables.iter().flat_map(|table| table.groups.iter().map(move |group| (table, group)))
    {
        let line = |column: &str, (label, name, value): (&str, &str, _)| {
            vec![text(&table.name), text(group), text(column), text(label), name.into(), optional(value)]
        };
        lines.push(line("", ("", "n", Some(*patients as f64))));
        lines.extend(columns.iter().flat_map(|column| {
            column_statistics(column).into_iter().map(|statistic| line(&column.column, statistic))
        }));
    }
    lines
}

fn survival_lines(evaluation: &Evaluation) -> Lines {
    let curves = evaluation
        .survival
        .iter()
        .flat_map(|analysis| analysis.curves.iter().map(move |curve| (&analysis.name, curve)));
    let lines = curves.flat_map(|(name, curve)| {
        curve.points.iter().map(|point| {
            let figures = [
                point.at_risk as f64,
                point.events as f64,
                point.survival,
                point.interval.0,
                point.interval.1,
            ]
            .map(number);
            [text(name), text(&curve.group), plain(point.time)].into_iter().chain(figures).collect()
        })
    });
    lines.collect()
}

fn statistic_lines(Evaluation { regressions, survival, .. }: &Evaluation) -> Lines {
    let line = |name: &str, found: &Statistic| {
        let (low, high) = found.interval.unzip();
        let figures = [
            Some(found.value),
            low,
            high,
            found.degrees_of_freedom,
            found.p_value,
            found.denominator_degrees,
        ]
        .map(optional);
        Vec::from_iter(
            [text(name), found.statistic.name().into(), text(&found.term)].into_iter().chain(figures),
        )
    };
    let of_curves = survival.iter().filter_map(|curves| Some(line(&curves.name, curves.log_rank.as_ref()?)));
    let of_regressions = regressions.iter().enumerate().flat_map(|(nth, analysis)| {
        let name = regression_name(analysis, nth);
        let balance = analysis.balance.iter().flat_map(|balance| {
            [("smd_before", balance.before), ("smd_after", balance.after)].map(|figure| (balance, figure))
        });
        let balance = balance.map(|(balance, (kind, value))| {
            let named = [
                text(&name),
                kind.into(),
                text(&format!("{} | {}", balance.term, balance.group)),
                number(value),
            ];
            Vec::from_iter(named.into_iter().chain(vec![String::new(); 5]))
        });
        Vec::from_iter(analysis.statistics.iter().map(|found| line(&name, found)).chain(balance))
    });
    of_curves.chain(of_regressions).collect()
}

fn flow_lines(evaluation: &Evaluation) -> Lines {
    let lines = flows(evaluation).flat_map(|(name, flow)| {
        let left_out = flow.left_out.iter().map(|(reason, rows)| (format!("left out: {reason}"), *rows));
        let steps = [("all rows".into(), flow.rows)]
            .into_iter()
            .chain(left_out)
            .chain([("analysed".into(), flow.analysed)]);
        steps.map(|(step, rows): (String, u64)| vec![text(name), text(&step), rows.to_string()])
    });
    lines.collect()
}

/// The name and the content of each of the [`RESULT_TABLES`] that the study's analyses call for.
pub fn result_tables(evaluation: &Evaluation) -> Result<Vec<(&'static str, Vec<u8>)>, csv::Error> {
    let Evaluation { regressions, tables, survival, .. } = evaluation;
    let contents: [(bool, &[&str], Lines); RESULT_TABLES.len()] = [
        (!regressions.is_empty(), &HEADINGS, coefficient_lines(evaluation)),
        (
            !tables.is_empty(),
            &["analysis", "group", "column", "label", "statistic", "value"],
            table_lines(evaluation),
        ),
        (
            !survival.is_empty(),
            &["analysis", "group", "time", "at_risk", "events", "survival", "low95", "high95"],
            survival_lines(evaluation),
        ),
        (
            regressions.len() + survival.len() > 0,
            &["analysis", "statistic", "term", "value", "low95", "high95", "df", "p_value", "denominator_df"],
            statistic_lines(evaluation),
        ),
        (flows(evaluation).next().is_some(), &["analysis", "step", "rows"], flow_lines(evaluation)),
    ];
    let write = |(name, (_, headings, lines)): (&'static str, (bool, &[&str], Lines))| {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(headings)?;
        lines.iter().try_for_each(|line| writer.write_record(line))?;
        Ok((name, writer.into_inner().map_err(csv::IntoInnerError::into_error)?))
    };
    RESULT_TABLES
        .into_iter()
        .zip(contents)
        .filter(|(_, (is_called_for, ..))| *is_called_for)
        .map(write)
        .collect()
}
