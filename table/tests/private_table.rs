//! What a private study's sums make of cells and rows that cannot be read.

#![allow(clippy::unwrap_used)]

use htree_model::{Column, Fit, Schema};
use htree_plan::Plan;
use htree_table::{PrivateTable, TableFile, TableSpec};

const HEADER: &str = "id,sex,x,y,ward";
const PLAN: &str = "patient = 'id'\ncontinuous = ['x']\nlabels.sex = ['F', 'M']\nprivacy.epsilon = 5\n";

/// A sound table, with `odd` lines from line 32 on.
fn with_lines(odd: &[u8]) -> Vec<u8> {
    let line = |row: usize| format!("P{row},{},{row}.5,{},\"w{}\"\n", ["F", "M"][row % 2], 2 * row, row % 3);
    let [above, below] = [0..30, 30..60].map(|rows| String::from_iter(rows.map(line)));
    [HEADER.as_bytes(), b"\n", above.as_bytes(), odd, below.as_bytes()].concat()
}

/// The exact first sum of a study with this `plan`, and the site's warnings.
fn first_sum(plan: &str, text: &[u8]) -> (Vec<f64>, String) {
    let (folder, plan) = (tempfile::tempdir().unwrap(), Plan::parse(plan, "the plan").unwrap());
    let file = TableFile::new(folder.path().join("a.csv"));
    std::fs::write(&file.path, text).unwrap();
    let table = PrivateTable::open(&file, &TableSpec::of_plan(&plan), &plan).unwrap();
    let sex = Column::categorical("sex", vec!["F".into(), "M".into()]);
    let schema =
        Schema::new(vec![sex, Column::continuous("x"), Column::continuous("y")], Vec::new()).unwrap();
    let (rows, _) = table.rows(&schema).unwrap();
    let question = Fit::new(schema, plan.settings(), 1).unwrap().question().unwrap();
    (question.clipped_sum(&rows).unwrap().exact().collect(), table.warnings().join("\n"))
}

#[test]
fn an_unreadable_cell_is_summed_as_a_missing_one() {
    let (missing, _) = first_sum(PLAN, &with_lines(b"Q,F,,100.0,w0\n"));
    assert_ne!(missing, first_sum(PLAN, &with_lines(b"")).0);
    for cell in [&b"clotted"[..], b"Inf", b"1e99", b"2024-03-01", b"5\xb5"] {
        let (sum, warnings) = first_sum(PLAN, &with_lines(&[b"Q,F,", cell, b",100.0,w0\n"].concat()));
        assert!(sum == missing && warnings.contains("a.csv, line 32, column 3 (\"x\")"), "{warnings}");
    }
}

#[test]
fn rows_that_are_broken_or_name_no_patient_add_nothing() {
    let (sound, _) = first_sum(PLAN, &with_lines(b""));
    let keyless = b",F,50,100,w0\n,M,60,120,w0\nNA,F,50,100,w0\n\xff,F,50,100,w0\n";
    let broken = [&b"Q,F,50\n"[..], b"Q,F,50,5,100,w0\r\n", b"Q,F,\"50,100,w0\r\n", b"Q,\"F\"x,50,100,w0\n"];
    for lines in broken.into_iter().chain([&keyless[..]]) {
        assert_eq!(first_sum(PLAN, &with_lines(lines)).0, sound);
    }
    assert_eq!(first_sum(PLAN, &[&with_lines(b"")[..], b"Q,F,\"50"].concat()).0, sound);
    let (sum, warnings) = first_sum(&format!("{PLAN}not_missing.'*' = ['', 'NA']"), &with_lines(keyless));
    assert!(
        sum == sound && warnings.contains("line 32, column 1 (\"id\"): cells like this one (4)"),
        "{warnings}"
    );
    let (nothing, _) = first_sum(PLAN, format!("{HEADER}\n,F,50,100,w0\n").as_bytes());
    assert!(nothing.iter().all(|&cell| cell == 0.0));
}
