//! What a table holds that must not be sent: patients' keys, a first row in place of a header, and hidden cells.

use htree_tests::{Dice, QUICK, Sandbox, Sheet, clinic, table};
use serde_json::Value;

use crate::tables::file_forms::{edited_workbook, workbook};

const CHECK: &str = "site-agent check --data t.csv";

fn findings(sandbox: &Sandbox, flags: &str) -> Value {
    serde_json::from_str(&sandbox.run(&format!("{CHECK} --json {flags}")).stdout).unwrap()
}

/// The names of the columns that would be sent.
fn sent(content: impl AsRef<[u8]>) -> String {
    let found = findings(Sandbox::default().write("t.csv", content), "");
    Vec::from_iter(found["sent"].as_array().unwrap().iter().map(|sent| sent["name"].as_str().unwrap()))
        .join(",")
}

/// A table of visits. Each row has the cells that `fixed` gives for its patient's number, and a new `ward` and `pulse`.
fn visits(
    header: &str,
    [patients, visits]: [usize; 2],
    is_sorted: bool,
    fixed: fn(usize) -> String,
) -> String {
    let mut order: Vec<usize> = (0..patients * visits).map(|row| row / visits).collect();
    let mut dice = Dice::new(1);
    if !is_sorted {
        (1..order.len()).for_each(|row| order.swap(row, dice.below(row + 1)));
    }
    table(&format!("{header},ward,pulse"), order.len(), 2, |row, dice| {
        format!("{},W{},{:.1}", fixed(order[row]), dice.below(7), 75.0 + 9.0 * dice.normal())
    })
}

#[test]
fn a_key_is_kept_back_whatever_its_name_and_what_describes_the_patient_is_not() {
    let patient = |number: usize| {
        let (sex, age) = (["F", "M"][number % 2], 20 + number * 7 % 61);
        format!("007-{number},{},Name{},{sex},{age}", 4100 + number, number - usize::from(number % 9 == 8))
    };
    for size in [[4, 12], [8, 50], [12, 5], [30, 3], [30, 50], [25, 200], [700, 6]] {
        for is_sorted in [true, false] {
            assert_eq!(
                sent(visits("a,b,c,sex,age", size, is_sorted, patient)),
                "sex,age,ward,pulse",
                "{size:?}"
            );
        }
    }
    let unnamed = |number: usize| format!("P{number},{},{}.5", number % 2, 50 + number / 2);
    assert_eq!(sent(visits("a,b,c", [10, 30], false, unnamed)), "b,c,ward,pulse");
    for size in [[20, 6], [100, 50]] {
        assert_eq!(
            sent(visits("a,b", size, false, |number| format!("P{number},{}", 7_000_001 + 13 * number))),
            "ward,pulse"
        );
    }
}

#[test]
fn categories_that_nest_or_have_a_twin_are_no_keys() {
    let header = "hospital,country,school,years,arm,code,dose,age_band,age_code,sex";
    for rows in [150, 600, 6000] {
        let text = table(header, rows, 1, |_, dice| {
            let [hospital, school, arm, band] = [12, 14, 4, 7].map(|count| dice.below(count));
            let (country, sex) = (hospital % 3, ["F", "M"][dice.below(2)]);
            format!(
                "H{hospital},C{country},S{school},{school},A{arm},{arm},{}.5,B{band},{band},{sex}",
                5 * arm
            )
        });
        assert_eq!(sent(text), header, "{rows}");
    }
}

#[test]
fn a_key_is_named_in_a_warning_and_so_is_one_that_the_plan_gives_a_type() {
    let sandbox = Sandbox::default();
    sandbox.write("t.csv", visits("chart", [30, 6], true, |number| format!("P{number}")));
    assert!(
        sandbox.run(CHECK).stdout.contains("\"chart\" (180 rows): its values behave like a patient's key")
    );
    let found = findings(sandbox.write("plan.toml", "categorical = [\"chart\"]"), "--plan plan.toml");
    assert_eq!(found["sent"][0]["labels"].as_array().unwrap().len(), 30);
    assert!(found["warnings"][0].as_str().unwrap().contains("The plan has the column \"chart\" modelled"));
}

#[test]
fn a_first_patient_is_neither_taken_for_the_header_nor_quoted() {
    let text = table("Farville,F,2024-03-01", 40, 1, |_, dice| {
        let (town, sex) = (["Northby", "Southby"][dice.below(2)], ["F", "M"][dice.below(2)]);
        format!("{town},{sex},2024-04-{}", 10 + dice.below(20))
    });
    for content in [workbook(&Sheet::parse(&text)), text.into()] {
        let sandbox = Sandbox::default();
        let refused = sandbox.write("t.csv", content).start(CHECK).fails(2, &["header", "--header-line 1"]);
        assert!(!refused.stderr.contains("Farville"));
        sandbox.run(&format!("{CHECK} --header-line 1"));
    }
}

/// A [`clinic`] workbook in which `sex`, `age` and the given rows are hidden.
fn with_hidden(text: &str, rows: &[usize]) -> Vec<u8> {
    edited_workbook(&Sheet::parse(text), |xml| {
        let xml =
            xml.replace("<sheetData>", r#"<cols><col min="2" max="3" hidden="true"/></cols><sheetData>"#);
        rows.iter().fold(xml, |xml, row| {
            xml.replace(&format!("<row r=\"{row}\""), &format!("<row hidden=\"1\" r=\"{row}\""))
        })
    })
}

#[test]
fn hidden_rows_and_columns_are_left_out_and_named() {
    let (sandbox, text) = (Sandbox::default(), clinic(40, 1));
    sandbox.write("t.csv", with_hidden(&text, &[2, 9])).write("plan.toml", QUICK);
    let told = sandbox.run("site-agent --data t.csv --alone --plan plan.toml").stdout;
    assert!(told.contains(r#"hidden columns ["sex", "age"]"#) && told.contains("hidden rows (2)"), "{told}");
    let completed = sandbox.sheet("t.completed.csv");
    assert_eq!(completed.header, ["id", "height", "reported", "weight"]);
    assert_eq!((completed.rows.len(), &*completed.rows[0][0]), (38, "P1-1"));

    sandbox.write("t.csv", with_hidden(&text, &[1])).refuses(CHECK, &["header"]);
    assert_eq!(findings(&sandbox, "--header-line 1")["columns"][0]["name"], "id");
}

#[test]
fn a_hidden_sheet_is_read_only_by_name() {
    let hide = |xml: String| xml.replace("<sheet ", "<sheet state=\"veryHidden\" ");
    let sandbox = Sandbox::default();
    sandbox.write("t.csv", edited_workbook(&Sheet::parse(&clinic(40, 1)), hide));
    sandbox.refuses(CHECK, &["\"Data\" (hidden)", "--sheet"]);
    sandbox.run(&format!("{CHECK} --sheet data"));
}

#[test]
fn a_study_that_began_before_tables_were_screened_keeps_its_rows() {
    let (sandbox, text) = (Sandbox::default(), clinic(50, 1));
    sandbox.write("a.csv", workbook(&Sheet::parse(&text))).write("b.csv", clinic(50, 2));
    sandbox.study(&QUICK.replace("rounds = 8", "rounds = 1000000"), &["a", "b"]);
    let (_coordinator, _b, a) =
        (sandbox.start("coordinator serve study"), sandbox.agent("b"), sandbox.agent("a"));
    a.logs("training");
    drop(a);
    // To an agent that does not screen, these are the same rows.
    sandbox.write("a.csv", with_hidden(&text, &[2, 9])).agent("a").fails(2, &["has changed"]);

    let mut state = sandbox.json("a.state/state.json");
    state.as_object_mut().unwrap().remove("is_screened").unwrap();
    let shares = || sandbox.audit_entries("a.state", "masked share").len();
    let (before, a) = (shares(), sandbox.write("a.state/state.json", state.to_string()).agent("a"));
    a.logs("began under release 0.1");
    htree_tests::eventually("the study goes on", || shares() > before + 2);
    drop(a);
    sandbox.write("a.csv", with_hidden(&clinic(50, 3), &[])).agent("a").fails(2, &["has changed"]);
}
