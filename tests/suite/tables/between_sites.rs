//! Sites whose tables disagree.

use htree_tests::{QUICK, Sandbox, Sheet, clinic, table};

/// A clinic that says `Stature` in metres, and writes sex as 1 and 2.
fn foreign() -> String {
    let metres =
        |cell: &String| cell.parse::<f64>().map_or(String::new(), |height| format!("{:.3}", height / 100.0));
    let rows = Sheet::parse(&clinic(100, 2)).rows.into_iter();
    rows.fold("id,sex,age,Stature,reported,weight\n".to_owned(), |text, row| {
        format!(
            "{text}{},{},{},{},{},{}\n",
            row[0],
            row[1].replace('M', "1").replace('F', "2"),
            row[2],
            metres(&row[3]),
            row[4],
            row[5]
        )
    })
}

#[test]
fn local_settings_rename_relabel_and_rescale() {
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", clinic(200, 1))
        .write("b.csv", foreign())
        .write("same.csv", clinic(100, 2))
        .study(QUICK, &["a", "b"]);
    sandbox.write("b.toml", "[columns.stature]\nname = \"height\"\nfactor = 100\n[columns.sex]\nlabels = { 1 = \"M\", 2 = \"F\" }");
    let agents =
        [sandbox.agent("a"), sandbox.start("site-agent --data b.csv --invite b.invite --settings b.toml")];
    sandbox.run("coordinator serve study");
    assert!(agents.into_iter().all(|agent| !agent.succeeds().stdout.contains("Warning")));

    sandbox.run("site-agent impute --model study/model.safetensors --site b.state/site.safetensors --data same.csv --out same.out");
    let (local, same) = (sandbox.sheet("b.completed.csv"), sandbox.sheet("same.out"));
    local.assert_completes(&sandbox.sheet("b.csv"), |_, cell| cell.is_empty());
    assert!(
        local
            .numbers("Stature")
            .iter()
            .zip(same.numbers("height"))
            .all(|(metres, height)| (100.0 * metres - height).abs() < 1e-6)
    );
    assert_eq!(local.column("sex").concat(), same.column("sex").concat().replace('M', "1").replace('F', "2"));
}

#[test]
fn numbers_against_text_stops_everyone_and_another_unit_draws_a_warning() {
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", clinic(200, 1))
        .write("b.csv", foreign().replace("Stature", "height"))
        .study(QUICK, &["a", "b"]);
    let (agents, words) =
        (["a", "b"].map(|site| sandbox.agent(site)), ["\"sex\" holds numbers at b but text at a"]);
    sandbox.refuses("coordinator serve study", &words);
    agents.into_iter().for_each(|agent| drop(agent.fails(2, &words)));

    let summary = sandbox
        .write("plan.toml", format!("skip = [\"sex\"]\n{QUICK}"))
        .run("simulator run --out out --plan plan.toml a.csv b.csv")
        .stdout;
    assert!(
        summary.split("b: 100 rows").nth(1).unwrap().contains("rows): this may be in another unit")
            && summary.matches("Warning: Column").eq(["Warning: Column"])
            && summary.contains("Column \"height\""),
        "{summary}"
    );
}

#[test]
fn a_gold_column_needs_a_surrogate_and_validation_rows() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", table("x,gold", 50, 1, |_, dice| format!("{:.2},", dice.normal())));
    let run = "simulator run --out out --plan plan.toml a.csv";
    sandbox.write("plan.toml", "[gold]\ngold = \"x\"").refuses(run, &["\"gold\" has no validation row"]);
    sandbox
        .write("plan.toml", "[gold]\nx = \"y\"")
        .refuses(run, &["no site offers the column \"y\"", "surrogate of \"x\""]);
}

#[test]
fn text_from_elsewhere_cannot_become_a_formula() {
    let sandbox = Sandbox::default();
    let rows = |category: &'static str| {
        table("x,label", 40, 1, move |row, _| {
            format!("{}.5,{}", row % 9, if row % 4 == 0 { "" } else { category })
        })
    };
    sandbox
        .write("a.csv", rows("=cmd()"))
        .write("b.csv", rows(""))
        .write("plan.toml", "[training]\nrounds = 1");
    sandbox
        .write("c.xlsx", crate::tables::file_forms::workbook(&Sheet::parse(&rows("@SUM(1)"))))
        .run("simulator run --out out --plan plan.toml a.csv b.csv");
    assert_eq!(sandbox.sheet("out/a.completed.csv").column("label"), ["=cmd()"; 40]);
    assert_eq!(sandbox.sheet("out/b.completed.csv").column("label"), ["'=cmd()"; 40]);
    sandbox.run("site-agent --data c.xlsx --alone --plan plan.toml");
    assert_eq!(sandbox.sheet("c.completed.csv").column("label"), ["'@SUM(1)"; 40]);
}

#[test]
fn a_site_whose_patients_differ_in_many_columns_is_doubted_only_for_a_distant_unit() {
    let sandbox = Sandbox::default();
    for (seed, name, level, unit) in [(1, "a.csv", 1.0, 1.0), (2, "b.csv", 1.0, 1.0), (3, "c.csv", 1.7, 18.0)]
    {
        let rows = table("m1,m2,m3,m4,m5,m6,glucose", 200, seed, |_, dice| {
            let levels = [level; 6].into_iter().chain([unit]);
            Vec::from_iter(levels.map(|scale| format!("{:.2}", scale * (50.0 + 2.0 * dice.normal()))))
                .join(",")
        });
        sandbox.write(name, rows);
    }
    sandbox
        .write("plan.toml", "training.rounds = 1")
        .run("simulator run --out out --plan plan.toml a.csv b.csv c.csv");
    let page = sandbox.text("out/c.report.html");
    assert!(page.contains("whose median is 0.05") && !page.contains("whose median is 0.5"), "{page}");
}
