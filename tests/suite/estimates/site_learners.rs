//! What the direct path, the forests and the twins add, against a known truth.

use htree_tests::{Dice, Sandbox, table};

use super::site_stage::study;

/// The share of the first site's missing values in `column` that are imputed otherwise than `truth` has them.
fn share_wrong(sandbox: &Sandbox, column: &str) -> f64 {
    let (given, done) = (sandbox.sheet("0.csv"), sandbox.sheet("out/0.completed.csv"));
    let cells = given.column(column).into_iter().zip(done.column(column)).zip(done.column("truth"));
    let wrong = Vec::from_iter(
        cells.filter(|((given, _), _)| given.is_empty()).map(|((_, imputed), truth)| imputed != truth),
    );
    wrong.iter().filter(|&&is_wrong| is_wrong).count() as f64 / wrong.len() as f64
}

#[test]
fn an_answer_that_follows_from_three_of_forty_others_is_found_on_a_few_hundred_rows() {
    let header =
        format!("truth,any,{}", Vec::from_iter((0..40).map(|number| format!("q{number}"))).join(","));
    let sandbox = study("", &header, &[200, 200, 200], |_, dice| {
        let answers = Vec::from_iter((0..40).map(|_| dice.chance(0.25)));
        let word = |&is_yes: &bool| if is_yes { "yes" } else { "no" };
        let any = word(&(answers[3] || answers[17] || answers[30]));
        format!("{any},{},{}", dice.or_missing(0.4, any), Vec::from_iter(answers.iter().map(word)).join(","))
    });
    assert!(share_wrong(&sandbox, "any") < 0.03, "{}", share_wrong(&sandbox, "any"));
}

/// A visit of one of 150 patients, whose arm has nothing to do with any other column.
fn visit(site: usize, dice: &mut Dice) -> String {
    let mut patient = Dice::new((1000 * (site + 1) + dice.below(150)) as u64);
    let (arm, age, days) =
        (if patient.chance(0.5) { "a" } else { "b" }, 60.0 + 10.0 * patient.normal(), patient.below(3000));
    format!("{arm},{},{age:.2},{days},{:.2}", dice.or_missing(0.2, arm), dice.normal())
}

#[test]
fn the_visits_of_a_patient_who_is_not_named_inform_each_other() {
    let sandbox = study("[training]\nrounds = 5", "truth,arm,age,days,marker", &[700, 700], visit);
    assert!(share_wrong(&sandbox, "arm") < 0.1, "{}", share_wrong(&sandbox, "arm"));

    // Other patients have no twins here, so nothing may claim to know their arm.
    sandbox.write("new.csv", table("truth,arm,age,days,marker", 300, 9, |_, dice| visit(7, dice)));
    let files = "--model out/model.safetensors --site out/0.site.safetensors";
    sandbox.run(&format!("site-agent impute {files} --data new.csv --out long.csv --draws 20"));
    let (given, long) = (sandbox.sheet("new.csv"), sandbox.sheet("long.csv"));
    let drawn = long.column("arm");
    let missing = given.column("arm").into_iter().enumerate().filter(|(_, arm)| arm.is_empty());
    let counts = Vec::from_iter(
        missing.map(|(row, _)| (1..=20).filter(|draw| drawn[300 * draw + row] == "a").count()),
    );
    let sure = counts.iter().filter(|count| !(2..=18).contains(*count)).count();
    assert!(5 * sure < counts.len(), "{counts:?}");
}

#[test]
fn a_site_file_holds_rows_only_if_they_have_twins() {
    let has_twins = |sandbox: &Sandbox| {
        sandbox.read("out/0.site.safetensors").windows(7).any(|bytes| bytes == b"repeats")
    };
    let (plan, header) = ("[training]\nrounds = 2", "truth,arm,age,days,marker");
    let unrelated = study(plan, header, &[700, 100], |_, dice| visit(dice.below(100_000), dice));
    assert!(!has_twins(&unrelated) && has_twins(&study(plan, header, &[700, 100], visit)));
}

#[test]
fn a_divide_that_a_category_mostly_explains_is_reported_and_bands_of_a_number_are_not() {
    let subgroups = |line: fn(&mut Dice) -> (bool, bool, f64)| {
        let sandbox = study("[training]\nrounds = 5", "truth,treated,marker,age", &[700, 700], |_, dice| {
            let (is_high, is_treated, marker) = line(dice);
            format!(
                "{},{},{marker:.2},{:.1}",
                u8::from(is_high),
                ["no", "yes"][usize::from(is_treated)],
                60.0 + 9.0 * dice.normal()
            )
        });
        sandbox
            .run("site-agent impute --model out/model.safetensors --data 0.csv --out placed.csv --subgroups");
        let (placed, count) = (
            sandbox.sheet("placed.csv"),
            sandbox.json("out/evaluation.json")["subgroups"].as_array().unwrap().len(),
        );
        let pairs = placed.numbers(".subgroup").into_iter().zip(placed.numbers("truth"));
        let agreeing = pairs.filter(|(subgroup, truth)| *subgroup == truth + 1.0).count();
        (count, agreeing as f64 / placed.rows.len() as f64)
    };
    let (count, agreeing) = subgroups(|dice| {
        let is_high = dice.chance(0.35);
        (is_high, is_high != dice.chance(0.08), 9.0 * f64::from(is_high) + dice.normal())
    });
    assert!(count == 2 && agreeing > 0.99, "{count}, {agreeing}");
    let (count, _) = subgroups(|dice| {
        let marker = dice.normal();
        (false, marker > 0.3, marker)
    });
    assert_eq!(count, 1);
}

#[test]
fn the_evaluation_has_the_gain_that_the_report_states() {
    let sandbox = study("", "truth,x,y,z", &[2000, 2000, 500], |_, dice| {
        let [x, y] = [(); 2].map(|()| dice.normal());
        let z = format!("{:.2}", (2.0 * x).sin() * y + 0.1 * dice.normal());
        format!("0,{x:.2},{y:.2},{}", dice.or_missing(0.2, z))
    });
    let gain = &sandbox.json("out/2.evaluation.json")["site"]["gains"][0];
    let [error, alone, low, high] =
        [&gain["error"], &gain["alone"], &gain["ratio_interval"][0], &gain["ratio_interval"][1]]
            .map(|figure| figure.as_f64().unwrap());
    assert!(low < error / alone && error / alone < high, "{gain}");
    let stated = format!("{:.0}% with the study and {:.0}% alone", 100.0 * error, 100.0 * alone);
    let report = sandbox.text("out/2.report.html");
    assert!(report.contains(&stated), "{gain}");
    assert_eq!(report.contains("Joining cut the error in numbers"), gain["verdict"] == "better");
}

#[test]
fn a_sites_own_slope_does_not_magnify_the_draws_of_columns_that_are_missing_together() {
    // The shared model has half of the first site's slope on x, so that site doubles its predictions of y and z.
    let sandbox = study("", "truth,x,y,z", &[900, 900], |site, dice| {
        let (x, common) = (dice.normal(), dice.normal());
        let [y, z] = [(); 2].map(|()| if site == 0 { x } else { 0.0 } + common + 0.3 * dice.normal());
        if dice.chance(0.3) { format!("{z:.2},{x:.2},,") } else { format!("{z:.2},{x:.2},{y:.2},{z:.2}") }
    });
    let files = "--model out/model.safetensors --site out/0.site.safetensors";
    sandbox.run(&format!("site-agent impute {files} --data 0.csv --out long.csv --draws 5"));
    let (long, given) = (sandbox.sheet("long.csv"), sandbox.sheet("0.csv"));
    let (cells, given) = (long.column("z").into_iter().zip(long.numbers("truth")), given.column("z"));
    let drawn = cells.zip(given.iter().cycle()).skip(given.len()).filter(|(_, given)| given.is_empty());
    let squares = drawn.fold([0.0; 2], |[drawn, real], ((cell, truth), _)| {
        [drawn + cell.parse::<f64>().unwrap().powi(2), real + truth * truth]
    });
    assert!((0.75..1.3).contains(&(squares[0] / squares[1])), "{squares:?}");
}
