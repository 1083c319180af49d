//! `simulator trial`.

use htree_tests::{Sandbox, table};

const TRIAL: &str = "simulator trial --data t.csv --plan plan.toml";

/// Two large hospitals, and one of 5 rows.
fn sandbox() -> Sandbox {
    let rows = table("hospital,x,y,sign", 805, 1, |row, dice| {
        let (x, hospital) = (dice.normal(), ["north", "south", "tiny"][row / 400]);
        format!("{hospital},{x:.2},{:.2},{}", x + 0.3 * dice.normal(), if x > 0.0 { "up" } else { "down" })
    });
    let sandbox = Sandbox::default();
    sandbox.write("t.csv", rows).write("plan.toml", "[model]\nwidth = 16\n[training]\nrounds = 8");
    sandbox
}

#[test]
fn each_site_gets_three_errors_that_the_written_cells_bear_out() {
    let (sandbox, command) =
        (sandbox(), format!("{TRIAL} --site-column hospital --hide 0.2 --out cells --json"));
    let printed = sandbox.run(&command).stdout;
    let found: serde_json::Value = serde_json::from_str(&printed).unwrap();
    assert_eq!((&found["sites"][1]["site"], &found["rows_left_out"]), (&"south".into(), &5.into()));
    for line in [&found["sites"][0], &found["sites"][1], &found["all"]] {
        let figure = |way: &str, name: &str| line[way][name].as_f64().unwrap();
        assert!(
            (figure("column_means", "nrmse") - 1.0).abs() < 0.15 && figure("column_means", "wrong") > 0.35
        );
        assert!(
            ["federated", "alone"]
                .iter()
                .all(|way| figure(way, "nrmse") < 0.65 && figure(way, "wrong") < 0.2),
            "{line}"
        );
    }
    let (shown, truth) = (sandbox.sheet("cells/shown.csv"), sandbox.sheet("cells/truth.csv"));
    truth.assert_completes(&shown, |_, cell| cell.is_empty());
    let hidden = shown.rows.concat().iter().filter(|cell| cell.is_empty()).count();
    assert!((420..540).contains(&hidden), "{hidden}");
    assert!(
        printed == sandbox.run(&command).stdout
            && printed != sandbox.run(&format!("{command} --seed 1")).stdout
    );
}

#[test]
fn a_cut_that_cannot_be_a_study_is_refused_with_its_remedy() {
    let sandbox = sandbox();
    assert!(sandbox.run(&format!("{TRIAL} --sites 3")).stdout.contains("federated      alone  column means"));
    sandbox.refuses(&format!("{TRIAL} --sites 100"), &["at least 20 patients", "fewer --sites"]);
    sandbox.refuses(&format!("{TRIAL} --site-column ward"), &["no column \"ward\""]);
    sandbox.refuses(&format!("{TRIAL} --hide 15"), &["between 0 and 1"]);
}
