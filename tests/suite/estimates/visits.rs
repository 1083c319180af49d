//! Several rows of one patient.

use std::collections::{BTreeMap, BTreeSet};

use htree_tests::{Sandbox, Sheet, table};

use super::rules::{draws, study};

const PATIENTS: usize = 100;
const VISITS: usize = 6;

/// Runs a study of a level that drifts by 5 from one month to the next, in rows that are not sorted by patient.
fn drifting(month: fn(usize) -> String) -> Sandbox {
    let mut levels = [0.0; PATIENTS];
    study(
        "patient = \"key\"\nskip = [\"truth\"]",
        "key,seen,sex,level,pulse,truth",
        PATIENTS * VISITS,
        |row, dice| {
            let (patient, visit) = (row % PATIENTS, row / PATIENTS);
            levels[patient] =
                if visit == 0 { 100.0 + 20.0 * dice.normal() } else { levels[patient] + 5.0 * dice.normal() };
            let sex = dice.or_missing(if patient < 10 { 1.0 } else { 0.4 }, ["F", "M"][patient % 2]);
            let level = dice.or_missing(0.2, format!("{:.1}", levels[patient]));
            format!(
                "P{patient},{},{sex},{level},{},{:.1}",
                month(visit),
                50 + dice.below(50),
                levels[patient]
            )
        },
    )
}

/// The root mean squared error of the imputed levels, in a completed table or in draws.
fn error(given: &Sheet, done: &Sheet) -> f64 {
    let cells =
        given.column("level").into_iter().cycle().zip(done.numbers("level")).zip(done.numbers("truth"));
    let squares = Vec::from_iter(
        cells
            .filter(|((given, _), _)| given.is_empty())
            .map(|((_, imputed), truth)| (imputed - truth).powi(2)),
    );
    (squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
}

#[test]
fn the_nearer_visits_inform_a_missing_value_and_what_is_fixed_is_filled_alike() {
    let months: [fn(usize) -> String; 2] =
        [|visit| visit.to_string(), |visit| format!("15/{:02}/2024", visit + 1)];
    for sandbox in months.map(drifting) {
        sandbox.run("site-agent impute --model out/model.safetensors --data 0.csv --out bare.csv");
        let (given, drawn) = (sandbox.sheet("0.csv"), draws(&sandbox));
        // The best is 4.5. The mean of the other visits leaves 6.2, and the row alone 21.
        let errors = ["out/0.completed.csv", "bare.csv"].map(|name| error(&given, &sandbox.sheet(name)));
        assert!(errors.iter().all(|&error| error < 5.5), "{errors:?}");
        assert!((1.2..1.7).contains(&(error(&given, &drawn) / errors[0])), "{}", error(&given, &drawn));
        for sheet in [sandbox.sheet("out/0.completed.csv"), drawn] {
            let mut sexes = BTreeMap::<_, BTreeSet<_>>::new();
            for (row, (key, sex)) in sheet.column("key").into_iter().zip(sheet.column("sex")).enumerate() {
                sexes.entry((row / (PATIENTS * VISITS), key)).or_default().insert(sex);
            }
            assert!(sexes.values().all(|found| found.len() == 1));
        }
        sandbox.write("new.csv", "seen,sex,level,pulse\n,F,,70\n");
        let printed =
            sandbox.run("site-agent impute --model out/model.safetensors --data new.csv --out n.csv").stdout;
        assert!(printed.contains("Each row is taken for a patient"), "{printed}");
    }
}

#[test]
fn a_fixed_limit_or_rare_category_is_repeated_and_keys_match_by_their_text() {
    let sandbox = study("patient = \"key\"", "key,age,origin,x", 400, |row, dice| {
        let (patient, is_missing) = (row / 4, row % 4 == 2);
        let age = if patient < 20 { ">89".into() } else { (patient - 10).to_string() };
        let fixed = format!("{age},{}", if patient == 0 { "rare" } else { ["a", "b"][patient % 2] });
        format!("1.{patient},{},{:.2}", if is_missing { "," } else { &fixed }, dice.normal())
    });
    let drawn = draws(&sandbox);
    let oldest = &drawn.numbers("age")[..80];
    assert!(oldest.iter().all(|&age| age > 89.0) && oldest.iter().sum::<f64>() / 80.0 > 95.0, "{oldest:?}");
    for sheet in [sandbox.sheet("out/0.completed.csv"), drawn] {
        for column in ["age", "origin"].map(|name| sheet.column(name)) {
            assert!(column.chunks(4).all(|visits| visits == [visits[0]; 4]), "{column:?}");
        }
    }
}

#[test]
fn a_site_counts_patients_before_it_sends_anything() {
    let rows = |patients: usize| {
        table("key,ward,rare,x", patients * 10, 1, |row, dice| {
            let (is_odd, rare) = (row / 10 < 4, format!("{:.2}", dice.normal()));
            format!(
                "{},{},{},{:.2}",
                row / 10,
                if is_odd { "burns" } else { "medical" },
                if is_odd { &rare } else { "" },
                dice.normal()
            )
        })
    };
    let sandbox = Sandbox::default();
    sandbox.write("t.csv", rows(30)).write("few.csv", rows(19));
    let check = |plan: &str, data: &str| {
        sandbox
            .write("plan.toml", plan)
            .run(&format!("site-agent check --data {data} --plan plan.toml"))
            .stdout
    };
    let (by_rows, by_patients) = (check("", "t.csv"), check("patient = \"key\"", "t.csv"));
    assert!(
        by_rows.contains("\"ward\": labels [\"burns\"") && by_rows.contains("\"rare\": numbers"),
        "{by_rows}"
    );
    assert!(
        by_patients.contains("\"ward\": labels [\"medical\"]") && by_patients.contains("\"rare\": empty"),
        "{by_patients}"
    );
    assert!(by_patients.contains("They belong to 30 patients") && !by_patients.contains("\"key\":"));
    assert!(check("patient = \"key\"", "few.csv").contains("fewer than 20 patients"));
    sandbox
        .write("plan.toml", "patient = \"kye\"")
        .refuses("site-agent check --data t.csv --plan plan.toml", &["nearest is \"key\""]);
}
