use proptest::prelude::*;

use super::*;
use crate::data::{Column, ColumnIndex, ColumnKind, Rows, Rule, RuleKind, Scale, Schema};
use crate::error::Error;

const MISSING: f32 = f32::NAN;
const SEEDED: fn() -> ProptestConfig = || ProptestConfig {
    rng_seed: proptest::test_runner::RngSeed::Fixed(1),
    cases: 2000,
    ..ProptestConfig::default()
};

/// Three numbers with one decimal, `sex`, an ordered `pain`, and two items from 0 to 3.
fn schema(rules: &[(RuleKind, &str, &str)]) -> Result<Schema, Error> {
    let labels = |text: &str| Vec::from_iter(text.split(' ').map(String::from));
    let mut columns = Vec::from(["x", "y", "body mass"].map(Column::continuous));
    let scale =
        Scale { recorded: true, mean: 10.0, centre: 10.0, spread: 5.0, decimals: 1, ..Scale::default() };
    columns.iter_mut().for_each(|column| column.kind = ColumnKind::Continuous(scale.clone()));
    columns.extend([
        Column::categorical("sex", labels("F M")),
        Column::ordinal("pain", labels("none mild severe")),
    ]);
    columns.extend(["a", "b"].map(|name| Column::categorical(name, labels("0 1 2 3"))));
    Schema::new(columns, Vec::new())?
        .with_rules(rules.iter().map(|&(kind, column, text)| Rule::new(kind, column, text)).collect())
}

/// The row after `act`, with NaN for a missing value and -1 for what does not apply.
fn after(schema: &Schema, row: [f32; 7], act: impl FnOnce(&mut ConstrainedRow, &RuleSet)) -> Vec<f32> {
    let rule_set = RuleSet::new(schema, &[], |_| true).unwrap();
    let mut constrained = ConstrainedRow::new(&rule_set, &Rows::new(7, row.into()), 0);
    act(&mut constrained, &rule_set);
    let cell = |column| match constrained.value(ColumnIndex(column)) {
        CellValue::Is(value) => value as f32,
        CellValue::Absent => -1.0,
        _ => MISSING,
    };
    (0..7).map(cell).collect()
}

fn deduced(rules: &[(RuleKind, &str, &str)], row: [f32; 7]) -> Vec<f32> {
    after(&schema(rules).unwrap(), row, |constrained, _| drop(constrained.deduce()))
}

#[test]
fn expressions_have_their_usual_meaning() {
    for (text, expected) in [
        ("1 + 2 * 3 - 4 / 2", 5.0),
        ("-y^2 + 2^3^2 + 2^-1", 503.5),
        ("max(y, `body mass`, 1) + min(y, 1e1) + abs(-1) + sqrt(4) + log(exp(1))", 11.1),
        ("(sex == 'f') + (pain >= 'mild') + ('severe' > pain) + (sex != 'F')", 3.0),
        ("not y > 3 and a in [1, 2] or false", 1.0),
        ("(b not in [0, 3]) + (`Body  Mass` == 4.1) + a * 10", 21.0),
        ("1 / (y - 3)", -1.0),
    ] {
        assert_eq!(
            deduced(&[(RuleKind::Derived, "x", text)], [MISSING, 3.0, 4.1, 0.0, 1.0, 2.0, 3.0])[0],
            expected,
            "{text}"
        );
    }
}

#[test]
fn an_error_names_its_place_and_what_was_likely_meant() {
    let (deep, long) = ("(".repeat(40), "y + ".repeat(lexer::MAX_TOKENS));
    for (text, words) in [
        (
            "y > 1 and sx == 'F'",
            "character 11 (\"sx == 'F'\"): no modelled column is called \"sx\"; the nearest is \"sex\"",
        ),
        ("pain == 'milde'", "the nearest is 'mild'"),
        ("sex = 'F'", "character 5 (\"= 'F'\"): '=' means nothing here; write =="),
        ("sex < 'M'", "have no order"),
        ("sex + 1 > 0", "holds labels"),
        ("y + 1", "where a condition is needed"),
        ("1 < y < 2", "cannot be chained"),
        ("body mass > 1", "`backticks`"),
        ("system(1) > 0", "no function \"system\""),
        ("(y > 1", "at its end"),
        ("y == 'a", "never closed"),
        (&deep, "nested too deeply"),
        (&long, "too long"),
    ] {
        let error = schema(&[(RuleKind::Applies, "x", text)]).unwrap_err().to_string();
        assert!(error.starts_with("\"x\" under [applies], at") && error.contains(words), "{error}");
    }
    let circle = [
        (RuleKind::Derived, "x", "y"),
        (RuleKind::Applies, "y", "a > 0"),
        (RuleKind::Derived, "a", "x"),
        (RuleKind::Derived, "b", "x"),
    ];
    assert!(schema(&circle).unwrap_err().to_string().contains("\"x\" needs \"y\" needs \"a\" needs \"x\""));
}

#[test]
fn the_longest_expression_fits_the_stack() {
    let text = vec!["y"; lexer::MAX_TOKENS / 2].join("+");
    assert_eq!(
        deduced(&[(RuleKind::Derived, "x", &text)], [MISSING, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0])[0],
        500.0
    );
}

#[test]
fn what_the_rules_fix_is_deduced_in_any_direction() {
    let rules = [(RuleKind::Applies, "y", "sex == 'F'"), (RuleKind::Derived, "x", "y^2 / 2 + a")];
    assert_eq!(deduced(&rules, [19.0, MISSING, 0.0, MISSING, 0.0, 1.0, 0.0])[..4], [19.0, 6.0, 0.0, 0.0]);
    assert_eq!(deduced(&rules, [5.0, 2.0, 0.0, 0.0, 0.0, MISSING, 0.0])[5], 3.0);
    assert_eq!(deduced(&rules, [MISSING, MISSING, 0.0, 1.0, 0.0, 1.0, 0.0])[..2], [-1.0, -1.0]);
    // Any value up to 4 would do.
    assert!(
        deduced(&[(RuleKind::Derived, "x", "max(y, 4)")], [4.0, MISSING, 0.0, 0.0, 0.0, 0.0, 0.0])[1]
            .is_nan()
    );
}

#[test]
fn plain_rules_are_found_and_chance_ones_are_not() {
    let mut random = crate::math::random::Seed(1).stream();
    let mut below = |count: u8| f32::from(rand::RngExt::random_range(&mut random, 0..count));
    let row = |_| {
        let [sex, pain, a, b] = [2, 3, 4, 4].map(&mut below);
        let cells = [a + b, if pain > 0.0 { below(200) } else { MISSING }, below(200), sex, pain, a, b];
        cells.map(|cell| if below(10) == 0.0 { MISSING } else { cell })
    };
    let rows = Rows::new(7, (0..400).flat_map(row).collect());
    let expected =
        [Rule::new(RuleKind::Applies, "y", "pain != 'none'"), Rule::new(RuleKind::Derived, "x", "a + b")];
    assert_eq!(schema(&[]).unwrap().find_rules(&rows, None), expected);
    assert_eq!(schema(&[(RuleKind::Applies, "y", "true")]).unwrap().find_rules(&rows, None), expected[1..]);
}

fn pieces() -> impl Strategy<Value = String> {
    let words = "y a sex pain `body_mass` 'F' 'mild' 0 2.5 1e308 + - * / ^ ( ) ( ) [ ] , == != < >= and or not in log min true ' ` = é \0";
    prop::collection::vec(prop::sample::select(Vec::from_iter(words.split(' '))), 0..12)
        .prop_map(|words| words.join(" ").replace('_', " "))
}

fn well_formed() -> impl Strategy<Value = String> {
    let leaf = prop::sample::select(vec![
        "y",
        "a",
        "`body mass`",
        "0",
        "-1.5",
        "1e30",
        "(sex == 'F')",
        "(pain > 'none')",
    ]);
    leaf.prop_map(String::from).prop_recursive(4, 16, 2, |inner| {
        let forms = vec![
            "(A + B)",
            "(A - B)",
            "A * B",
            "A / B",
            "A ^ B",
            "log(A)",
            "exp(A)",
            "min(A, B)",
            "(A < B)",
            "(A > 0 or not B == 0)",
        ];
        (prop::sample::select(forms), inner.clone(), inner)
            .prop_map(|(form, a, b)| form.replace('A', &a).replace('B', &b))
    })
}

/// Chooses the `imputed` values for the missing cells, and then makes them meet the rules.
fn solved(schema: &Schema, row: [f32; 7], imputed: [f32; 7]) -> Vec<f32> {
    after(schema, row, |constrained, rule_set| {
        constrained.deduce();
        for group in rule_set.groups() {
            let unknown = |column: ColumnIndex| {
                let costs = schema.columns[column].labels().map(|labels| vec![1.0; labels.len()]);
                Unknown {
                    column,
                    imputed: imputed[column.0].into(),
                    leeway: costs.map_or(Leeway::Sd(3.0), Leeway::Costs),
                }
            };
            let unknowns = Vec::from_iter(constrained.unknowns(group).map(unknown));
            unknowns.iter().for_each(|unknown| constrained.choose(unknown.column, unknown.imputed));
            constrained.solve(group, &unknowns);
        }
    })
}

fn rows() -> impl Strategy<Value = [f32; 7]> {
    (10..300u16, 10..300u16, 0..2u8, 0..4u8, 0..4u8).prop_map(|(y, mass, sex, a, b)| {
        [0.0, f32::from(y) / 10.0, f32::from(mass) / 10.0, sex.into(), 0.0, a.into(), b.into()]
    })
}

fn hidden(row: [f32; 7], is_missing: [bool; 7]) -> [f32; 7] {
    std::array::from_fn(|column| if is_missing[column] { MISSING } else { row[column] })
}

proptest! {
    #![proptest_config(SEEDED())]

    #[test]
    fn no_text_causes_a_panic_or_a_wild_cell(
        text in prop_oneof![pieces(), well_formed(), "\\PC{0,20}"],
        kind in prop::sample::select(vec![RuleKind::Applies, RuleKind::Derived]),
        (row, imputed, is_missing) in (rows(), rows(), any::<[bool; 7]>()),
    ) {
        match schema(&[(kind, "x", &text)]) {
            Ok(schema) => prop_assert!(solved(&schema, hidden(row, is_missing), imputed)[1..].iter().all(|cell| !cell.is_infinite())),
            Err(error) => prop_assert!(error.to_string().contains("\"x\"")),
        }
    }

    #[test]
    fn a_row_that_can_meet_its_rules_is_made_to(mut row in rows(), imputed in rows(), is_missing in any::<[bool; 7]>()) {
        let rules = [(RuleKind::Derived, "x", "y + `body mass` + a + b"), (RuleKind::AtMost, "y", "body mass")];
        (row[1], row[2]) = (row[1].min(row[2]), row[1].max(row[2]));
        row[0] = row[1] + row[2] + row[5] + row[6];
        let done = solved(&schema(&rules).unwrap(), hidden(row, is_missing), imputed);
        prop_assert!((done[0] - done[1] - done[2] - done[5] - done[6]).abs() < 0.01 && done[1] <= done[2], "{done:?}");
        prop_assert!((0..7).all(|column| is_missing[column] || done[column] == row[column]));
    }
}
