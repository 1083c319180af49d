//! A table in memory is read and completed as the same table in a CSV file is, and keeps its types.

#![allow(clippy::unwrap_used)]

use std::path::Path;
use std::sync::LazyLock;

use htree_model::{Fit, Model, Rows, Schema};
use htree_plan::Plan;
use htree_support::failure::Mistake;
use htree_table::{
    CompletionOptions, DataFrame, Series, Table, TableFile, TableSpec, agree_on_schema, encode_rows,
};
use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const ROWS: usize = 300;
const WARDS: [&str; 3] = ["north", "south, upper", "=east"];
const PLAN: &str = "[training]\nrounds = 2\n[gold]\nweight = 'weight_said'";

/// A model of the [`cohort`], which is fitted once.
static MODEL: LazyLock<Model> = LazyLock::new(|| fit(cohort(), PLAN));

/// A column in which one value in so many is missing.
fn column<T>(missing_one_in: usize, value: impl Fn(usize) -> T) -> Vec<Option<T>> {
    (0..ROWS).map(|row| (row % missing_one_in != 1).then(|| value(row))).collect()
}

/// Columns of every type, with censored results, a gold column and two columns that are passed through.
fn cohort() -> DataFrame {
    let age = |row: usize| 30 + (row * 37 % 53) as i64;
    let tenths = |row: usize| (600 + 3 * age(row) + (row * 11 % 29) as i64) as f64;
    let crp =
        |row: usize| if row.is_multiple_of(9) { "<5".into() } else { format!("{}.5", 5 + row * 7 % 40) };
    DataFrame::new([
        ("id", Series::Integers((0..ROWS as i64).map(|row| Some((1 << 55) + row)).collect())),
        ("age", Series::Integers(column(7, age))),
        ("weight", Series::Numbers(column(3, |row| tenths(row) / 10.0))),
        ("weight_said", Series::Numbers(column(11, |row| (tenths(row) + (row % 7) as f64) / 10.0))),
        ("smokes", Series::Booleans(column(5, |row| age(row) > 55))),
        ("stage", Series::Integers(column(13, |row| 1 + age(row) / 25))),
        ("place", Series::Text(column(6, |row| WARDS[row * 5 / 7 % 3].into()))),
        ("crp", Series::Text(column(8, crp))),
        ("note", Series::Text(column(4, |row| format!("seen by nurse {row}")))),
    ])
    .unwrap()
}

fn schema_and_rows(table: Table, plan: &Plan) -> (Schema, Rows) {
    let tables = [table];
    let (schema, _) = agree_on_schema(&tables, plan).unwrap();
    let rows = encode_rows(&tables, &schema).unwrap();
    (schema, rows)
}

fn fit(frame: DataFrame, plan: &str) -> Model {
    let plan = Plan::parse(plan, "the plan").unwrap();
    let (schema, rows) =
        schema_and_rows(Table::from_frame(frame, &TableSpec::of_plan(&plan), None).unwrap(), &plan);
    Fit::alone(schema, plan.settings(), rows, |_| {}).unwrap().0
}

fn complete(frame: DataFrame, model: &Model, options: CompletionOptions) -> DataFrame {
    let table = Table::from_frame(frame, &TableSpec::of_model(model.schema()), None).unwrap();
    table.complete_to_frame(model, options).unwrap().0
}

/// Each value as a CSV file spells it.
fn texts(series: &Series) -> Vec<String> {
    fn spelt<T>(values: &[Option<T>], spell: impl Fn(&T) -> String) -> Vec<String> {
        values.iter().map(|value| value.as_ref().map_or(String::new(), &spell)).collect()
    }
    match series {
        Series::Numbers(numbers) => spelt(numbers, f64::to_string),
        Series::Integers(integers) => spelt(integers, i64::to_string),
        Series::Booleans(truths) => spelt(truths, |truth| truth.to_string().to_uppercase()),
        Series::Text(texts) => spelt(texts, String::clone),
    }
}

fn save(frame: &DataFrame, path: &Path) -> TableFile {
    let columns = Vec::from_iter(frame.columns().iter().map(|(_, series)| texts(series)));
    let mut writer = csv::Writer::from_path(path).unwrap();
    writer.write_record(frame.columns().iter().map(|(name, _)| name)).unwrap();
    for row in 0..frame.row_count() {
        writer.write_record(columns.iter().map(|column| &column[row])).unwrap();
    }
    writer.flush().unwrap();
    TableFile::new(path)
}

/// Asserts that `frame` gets the same schema and the same rows from memory as from a CSV file.
fn assert_read_alike(frame: &DataFrame, plan: &str) {
    let (folder, plan) = (tempfile::tempdir().unwrap(), Plan::parse(plan, "the plan").unwrap());
    let spec = TableSpec::of_plan(&plan);
    let file = Table::open(&save(frame, &folder.path().join("table.csv")), &spec).unwrap();
    let [from_memory, from_file] =
        [Table::from_frame(frame.clone(), &spec, None).unwrap(), file].map(|table| {
            let roles =
                Vec::from_iter(table.columns().iter().map(|column| (column.role(), column.missing_count())));
            let doubts = Vec::from_iter(table.doubts().iter().map(|doubt| doubt.kind()));
            let (schema, rows) = schema_and_rows(table, &plan);
            let bits = Vec::from_iter(rows.iter().flatten().map(|cell| cell.to_bits()));
            (roles, doubts, format!("{schema:?}"), rows.patient_count(), bits)
        });
    assert_eq!(from_memory, from_file);
}

/// Asserts that `frame` completed in memory has the values of its CSV file completed into another.
fn assert_completed_alike(frame: &DataFrame, model: &Model, options: CompletionOptions) {
    let folder = tempfile::tempdir().unwrap();
    let (file, out) = (save(frame, &folder.path().join("table.csv")), folder.path().join("completed.csv"));
    let table = Table::open(&file, &TableSpec::of_model(model.schema())).unwrap();
    table.complete_to_file(model, options, &out, None).unwrap();
    let mut reader = csv::Reader::from_path(out).unwrap();
    let headings = reader.headers().unwrap().clone();
    let records = Vec::from_iter(reader.records().map(Result::unwrap));

    for completed in
        [complete(frame.clone(), model, options), table.complete_to_frame(model, options).unwrap().0]
    {
        assert!(completed.columns().iter().map(|(name, _)| name).eq(&headings));
        for (index, (name, series)) in completed.columns().iter().enumerate() {
            // A file keeps a category that only the model has from becoming a formula.
            let written = records.iter().map(|record| record[index].trim_start_matches('\''));
            let expected = written.map(|text| match (series, text) {
                (Series::Numbers(_), _) if !text.is_empty() => text.parse::<f64>().unwrap().to_string(),
                (Series::Booleans(_), "0") => "FALSE".into(),
                (Series::Booleans(_), "1") => "TRUE".into(),
                _ => text.into(),
            });
            assert_eq!(texts(series), Vec::from_iter(expected), "{name}");
        }
    }
}

/// Asserts that each column of `frame` has its type and its recorded values in `completed`.
fn assert_kept(frame: &DataFrame, completed: &DataFrame) {
    for (name, series) in frame.columns() {
        let after = completed.column(name).unwrap();
        assert_eq!(std::mem::discriminant(series), std::mem::discriminant(after), "{name}");
        assert_eq!(series.len(), after.len());
        for (recorded, kept) in texts(series).into_iter().zip(texts(after)) {
            assert!(recorded.is_empty() || recorded == kept, "{name}: {recorded} became {kept}");
        }
    }
}

fn missing_count(frame: &DataFrame, name: &str) -> usize {
    texts(frame.column(name).unwrap()).iter().filter(|text| text.is_empty()).count()
}

fn refusal<T>(result: anyhow::Result<T>) -> String {
    result.err().unwrap().downcast::<Mistake>().unwrap().0
}

#[test]
fn memory_and_csv_give_the_same_schema_and_rows() {
    assert_read_alike(&cohort(), PLAN);
    assert_read_alike(&cohort(), "patient = 'age'\ncontinuous = ['stage']\nmissing.stage = [2]");
}

#[test]
fn memory_and_csv_give_the_same_completed_values() {
    let best = CompletionOptions::default();
    let described = CompletionOptions { subgroups: true, spread: true, mark: true, ..best };
    for options in [best, described, CompletionOptions { draws: Some(2), mark: true, ..best }] {
        assert_completed_alike(&cohort(), &MODEL, options);
    }
}

#[test]
fn a_patients_visits_are_completed_alike() {
    let mut columns = cohort().into_columns();
    columns[0].1 = Series::Integers((0..ROWS as i64).map(|row| Some(row % 100)).collect());
    let visits = DataFrame::new(columns).unwrap();
    let model = fit(visits.clone(), &format!("patient = 'id'\n{PLAN}"));
    assert_completed_alike(&visits, &model, CompletionOptions::default());
}

#[test]
fn recorded_values_and_types_are_kept_and_only_modelled_columns_are_imputed() {
    let completed = complete(cohort(), &MODEL, CompletionOptions::default());
    assert_kept(&cohort(), &completed);
    for (name, _) in completed.columns() {
        let expected = if name == "note" { ROWS / 4 } else { 0 };
        assert_eq!(missing_count(&completed, name), expected, "{name}");
    }
}

#[test]
fn added_columns_have_types_of_their_own_and_an_empty_row_is_kept() {
    let frame =
        DataFrame::new([("weight_said", Series::Numbers(vec![Some(80.0), Some(f64::NAN), None]))]).unwrap();
    let options = CompletionOptions { subgroups: true, spread: true, mark: true, draws: None };
    let completed = complete(frame, &MODEL, options);
    assert_eq!((missing_count(&completed, "weight_said"), missing_count(&completed, "weight")), (0, 0));
    let marks = Series::Booleans(vec![Some(false), Some(true), Some(true)]);
    assert!(completed.column("weight_said.filled") == Some(&marks));
    assert!(matches!(completed.column("weight"), Some(Series::Numbers(_))));
    assert!(
        matches!(completed.column("weight_said.sd"), Some(Series::Numbers(sds)) if sds[0].is_none() && sds[1] > Some(0.0))
    );
    assert!(matches!(completed.column(".subgroup"), Some(Series::Integers(_))));
}

#[test]
fn a_type_that_cannot_hold_the_imputed_values_is_widened() {
    let frame = DataFrame::new([
        ("weight_said", Series::Integers(vec![Some(80), None])),
        ("place", Series::Numbers(vec![None, None])),
    ]);
    let completed = complete(frame.unwrap(), &MODEL, CompletionOptions::default());
    assert!(
        matches!(completed.column("weight_said"), Some(Series::Numbers(weights)) if weights[0] == Some(80.0))
    );
    assert!(texts(completed.column("place").unwrap()).iter().all(|place| WARDS.contains(&&**place)));
}

#[test]
fn a_sites_settings_convert_its_units_both_ways() {
    let folder = tempfile::tempdir().unwrap();
    let settings = folder.path().join("settings.toml");
    std::fs::write(&settings, "[columns.grams]\nname = 'weight_said'\nfactor = 0.001").unwrap();
    let frame = DataFrame::new([("grams", Series::Integers(vec![Some(80_123), None]))]).unwrap();
    let table = Table::from_frame(frame, &TableSpec::of_model(MODEL.schema()), Some(&settings)).unwrap();
    let (completed, _) = table.complete_to_frame(&MODEL, CompletionOptions::default()).unwrap();
    assert!(
        matches!(completed.column("grams"), Some(Series::Integers(grams)) if matches!(grams[..], [Some(80_123), Some(60_000..95_000)]))
    );
}

#[test]
fn bad_input_gets_an_error_that_names_the_column() {
    let numbers = |rows| Series::Numbers(vec![Some(1.0); rows]);
    for (columns, message) in [
        (vec![], "has no columns"),
        (vec![("a", numbers(0))], "has no rows"),
        (vec![("a", numbers(3)), ("b", numbers(2))], "column \"b\" has 2 rows, but \"a\" has 3"),
        (vec![("Age", numbers(1)), ("age ", numbers(1))], "columns \"Age\" and \"age \" have the same name"),
    ] {
        let refusal = refusal(DataFrame::new(columns));
        assert!(refusal.contains(message), "{refusal}");
    }

    let read = |name: &str, series| {
        Table::from_frame(
            DataFrame::new([(name, series)]).unwrap(),
            &TableSpec::of_model(MODEL.schema()),
            None,
        )
    };
    let text = refusal(read("age", Series::Text(vec![Some("61".into()), Some("secret".into())])));
    assert!(
        text.starts_with("the data frame, line 2, column 1 (\"age\"): this column of numbers holds text")
    );
    assert!(!text.contains("secret"));
    assert!(refusal(read("age", Series::Numbers(vec![Some(f64::INFINITY)]))).contains("infinite"));
    let complete = |name, options| read(name, numbers(2)).unwrap().complete_to_frame(&MODEL, options);
    assert!(
        refusal(complete("height", CompletionOptions::default())).contains("none of the model's columns")
    );
    let both = CompletionOptions { spread: true, draws: Some(2), ..CompletionOptions::default() };
    assert!(refusal(complete("age", both)).contains("no spread"));
}

#[test]
fn a_file_is_not_overwritten_and_no_decoder_is_started_by_a_program_that_cannot_be_one() {
    let folder = tempfile::tempdir().unwrap();
    let open = |name: &str, content: &str| {
        let path = folder.path().join(name);
        std::fs::write(&path, content).unwrap();
        (Table::open(&TableFile::new(&path), &TableSpec::of_model(MODEL.schema())), path)
    };
    let (table, path) = open("t.csv", "age,weight\n50,\n60,80.5\n");
    let overwriting = table.unwrap().complete_to_file(&MODEL, CompletionOptions::default(), &path, None);
    assert!(refusal(overwriting).contains("never overwritten"));
    assert_eq!(std::fs::read_to_string(path).unwrap(), "age,weight\n50,\n60,80.5\n");
    let error = open("t.parquet", "PAR1\0\0\0\0PAR1").0.err().unwrap();
    assert!(error.to_string().contains("serve_as_decoder"), "{error}");
}

/// Some of the [`cohort`]'s columns. The stage is never missing, since a file drops an empty row.
type Row = (i64, Option<i64>, Option<f64>, Option<bool>, Option<&'static str>);

fn rows() -> impl Strategy<Value = Vec<Row>> {
    let weight = prop_oneof![(400..1200).prop_map(|tenths| f64::from(tenths) / 10.0), 40.0..120.0];
    let place = prop::sample::select(&["north", "NORTH", "south, upper", "=east", "\"west\""][..]);
    let row = (
        0..4i64,
        weighted(0.8, 18..95i64),
        weighted(0.7, weight),
        weighted(0.6, any::<bool>()),
        weighted(0.9, place),
    );
    vec(row, 1..80)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, failure_persistence: None, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_frame_is_treated_as_its_csv_and_keeps_what_was_recorded(rows in rows()) {
        let frame = DataFrame::new([
            ("stage", Series::Integers(rows.iter().map(|row| Some(row.0)).collect())),
            ("age", Series::Integers(rows.iter().map(|row| row.1).collect())),
            ("weight_said", Series::Numbers(rows.iter().map(|row| row.2).collect())),
            ("smokes", Series::Booleans(rows.iter().map(|row| row.3).collect())),
            ("place", Series::Text(rows.iter().map(|row| row.4.map(String::from)).collect())),
        ])
        .unwrap();
        assert_read_alike(&frame, "");
        assert_completed_alike(&frame, &MODEL, CompletionOptions::default());
        assert_kept(&frame, &complete(frame.clone(), &MODEL, CompletionOptions::default()));
    }
}
