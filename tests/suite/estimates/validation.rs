//! Corrections under the designs by which real studies pick their validated rows, and the lists of whom to validate next.

use htree_tests::{Dice, Sandbox, TINY, table};
use serde_json::Value;

const RUN: &str = "simulator run --out out --plan plan.toml a.csv b.csv";
const SITES: [&str; 2] = ["a", "b"];
const CODED: &str = "gold.ill = 'coded'\n[[regression]]\noutcome = 'ill'\nterms = ['exposed']\n";
const REPORTED: &str = "gold.dose = 'reported'\n[[regression]]\noutcome = 'stay'\nterms = ['dose']\n";

/// Runs a study of two sites, each with so many `rows`.
fn study(
    plan: &str,
    header: &str,
    rows: usize,
    mut line: impl FnMut(usize, &mut Dice) -> String,
) -> (Sandbox, String) {
    let sandbox = Sandbox::default();
    for (seed, site) in (1..).zip(SITES) {
        sandbox.write(&format!("{site}.csv"), table(header, rows, seed, &mut line));
    }
    let printed = sandbox.write("plan.toml", format!("{plan}\n{TINY}")).run(RUN).stdout;
    (sandbox, printed)
}

fn regression(sandbox: &Sandbox) -> Value {
    sandbox.json("out/evaluation.json")["regressions"][0].take()
}

/// Asserts that the first term of a `fit` is within three standard errors of the `truth`, and that those are at most `widest`.
fn assert_finds(sandbox: &Sandbox, fit: &str, truth: f64, widest: f64) {
    let analysis = regression(sandbox);
    let found = &analysis[fit]["coefficients"][1];
    let [estimate, error] = ["estimate", "standard_error"].map(|key| found[key].as_f64().expect(fit));
    assert!(
        (estimate - truth).abs() < 3.0 * error && error < widest,
        "{fit}: {estimate} with {error} is not {truth}"
    );
}

/// The exposed are no more often ill, but their illness is coded better. `reviewed` gives the chance of a review without and with the code.
fn coded_study(reviewed: [f64; 2]) -> (Sandbox, String) {
    study(CODED, "exposed,coded,ill", 3000, |_, dice| {
        let (exposed, ill) = (dice.chance(0.5), dice.chance(0.2));
        let coded = dice.chance([[0.1, 0.05], [0.5, 0.9]][usize::from(ill)][usize::from(exposed)]);
        let ill = dice.or_missing(1.0 - reviewed[usize::from(coded)], u8::from(ill));
        format!("{},{},{ill}", u8::from(exposed), u8::from(coded))
    })
}

#[test]
fn coding_that_differs_by_arm_makes_no_effect_when_flagged_charts_are_reviewed_more() {
    let (sandbox, printed) = coded_study([0.15, 0.9]);
    ["pooled", "raked"].into_iter().for_each(|fit| assert_finds(&sandbox, fit, 0.0, 0.14));
    assert!(
        !printed.contains("disagree")
            && !printed.contains("Hardly any")
            && sandbox.sheet("out/regressions.csv").column("fit").contains(&"raked")
    );
}

#[test]
fn a_group_without_validated_rows_is_named_and_there_is_no_fit() {
    let (sandbox, printed) = coded_study([0.0, 0.6]);
    assert!(
        printed.contains("is not identified. Hardly any of the rows with coded = 0 is validated"),
        "{printed}"
    );
    assert!(sandbox.text("out/a.evaluation.json").contains("Hardly any of this site's rows with coded = 0"));
    let analysis = regression(&sandbox);
    assert!(["pooled", "raked"].iter().all(|&fit| analysis[fit]["coefficients"] == Value::Array(Vec::new())));
}

#[test]
fn where_validation_depends_on_the_true_value_the_raked_fit_is_right_and_every_result_says_to_trust_it() {
    let plan = format!("{REPORTED}[validation]\nprobability = 'chance'");
    let (sandbox, printed) = study(&plan, "reported,stay,chance,dose", 3000, |_, dice| {
        let dose = dice.normal();
        let (reported, stay) = (dose + dice.normal(), 0.5 * dose + dice.normal());
        let chance = if dose * stay > 0.5 { 0.7 } else { 0.15 };
        format!("{reported:.2},{stay:.2},{chance},{}", dice.or_missing(1.0 - chance, format!("{dose:.2}")))
    });
    assert_finds(&sandbox, "raked", 0.5, 0.03);
    let texts =
        ["report.html", "a.report.html", "regressions.csv"].map(|file| sandbox.text(&format!("out/{file}")));
    assert!(texts.iter().chain([&printed]).all(|text| text.contains("Trust the raked fit")));
    assert!(texts[0].find("Fits that disagree") < texts[0].find("<h2>"));
}

#[test]
fn the_raked_fit_leaves_out_a_site_that_validates_nothing() {
    let mut rows = 0..;
    let (sandbox, _) = study(REPORTED, "reported,stay,dose", 1500, |_, dice| {
        let (dose, is_second_site) = (dice.normal(), rows.next() >= Some(1500));
        // Nothing could show that the second site's surrogate is twice as noisy.
        let reported = dose + dice.normal() * if is_second_site { 2.0 } else { 1.0 };
        let stay = 0.5 * dose + dice.normal();
        let dose = dice.or_missing(if is_second_site { 1.0 } else { 0.6 }, format!("{dose:.2}"));
        format!("{reported:.2},{stay:.2},{dose}")
    });
    assert_finds(&sandbox, "raked", 0.5, 0.05);
    assert!(sandbox.text("out/regressions.csv").contains("the raked fit leaves it out"));
}

#[test]
fn a_common_gold_outcome_of_a_risk_ratio_is_imputed_as_0_or_1() {
    let plan = format!("{CODED}family = 'poisson'\nrobust = true");
    let (sandbox, _) = study(&plan, "exposed,coded,ill", 2000, |_, dice| {
        let exposed = dice.chance(0.5);
        let ill = dice.chance(if exposed { 0.6 } else { 0.3 });
        let coded = ill != dice.chance(0.1);
        format!("{},{},{}", u8::from(exposed), u8::from(coded), dice.or_missing(0.85, u8::from(ill)))
    });
    ["pooled", "raked"].into_iter().for_each(|fit| assert_finds(&sandbox, fit, 2f64.ln(), 0.085));
}

#[test]
fn a_curve_in_a_gold_column_is_kept() {
    let plan = REPORTED.replace("['dose']", "['dose^2', 'dose']");
    let (sandbox, _) = study(&plan, "reported,stay,dose", 1000, |_, dice| {
        let dose = dice.normal();
        let (reported, stay) = (dose + 0.7 * dice.normal(), 0.5 * dose * dose + dice.normal());
        format!("{reported:.2},{stay:.2},{}", dice.or_missing(0.75, format!("{dose:.2}")))
    });
    ["pooled", "raked"].into_iter().for_each(|fit| assert_finds(&sandbox, fit, 0.5, 0.05));
}

/// A pressure is read again where the first reading is high, and the second is 3 lower on average.
fn readings_study(plan: &str, threshold: f64) -> (Sandbox, String) {
    study(plan, "first,second,mass", 1000, |_, dice| {
        let pressure = 130.0 + 15.0 * dice.normal();
        let [first, second] = [0.0, -3.0].map(|shift| pressure + shift + 12.0 * dice.normal());
        let second = dice.or_missing((first < threshold).into(), format!("{second:.0}"));
        format!("{first:.0},{second},{:.1}", 0.1 * pressure + dice.normal())
    })
}

#[test]
fn repeated_readings_correct_a_slope_and_add_the_true_value_to_the_table() {
    let plan = "replicates.sbp = ['first', 'second']\n[[regression]]\noutcome = 'mass'\nterms = ['sbp']";
    let (sandbox, printed) = readings_study(plan, 135.0);
    assert_finds(&sandbox, "pooled", 0.1, 0.01);
    assert!(printed.contains("One reading of sbp has a reliability of 0."), "{printed}");
    // The outcome is a tenth of the true value plus noise, so it tells which of two columns is nearer to that value.
    let completed = sandbox.sheet("out/a.completed.csv");
    let distance = |name: &str| {
        completed
            .numbers(name)
            .iter()
            .zip(completed.numbers("mass"))
            .map(|(value, mass)| (value - 10.0 * mass).powi(2))
            .sum::<f64>()
    };
    assert!(distance("sbp") < 0.5 * distance("first"));

    let (sandbox, printed) = readings_study(plan, 1000.0);
    assert!(
        printed.contains("Too few patients have two readings")
            && regression(&sandbox)["pooled"]["problem"].is_string()
    );
}

#[test]
fn a_patients_true_value_rests_on_the_readings_in_all_their_rows_and_serves_every_visit() {
    let plan = "patient = 'id'\nreplicates.sbp = ['first', 'second']\n[[regression]]\noutcome = 'mass'\nterms = ['sbp']";
    let (sandbox, _) = study(plan, "id,first,second,mass", 400, |patient, dice| {
        let pressure = 130.0 + 15.0 * dice.normal();
        let [first, second] = [(); 2].map(|()| pressure + 12.0 * dice.normal());
        let [one, two, three] = [(); 3].map(|()| 0.1 * pressure + 2.0 * dice.normal());
        format!("P{patient},{first:.0},,{one:.1}\nP{patient},,{second:.0},{two:.1}\nP{patient},,,{three:.1}")
    });
    assert_finds(&sandbox, "pooled", 0.1, 0.01);
    let completed = sandbox.sheet("out/a.completed.csv");
    let [values, first, second] = ["sbp", "first", "second"].map(|name| completed.numbers(name));
    assert!(values.chunks(3).all(|visits| visits.iter().all(|&value| value == visits[0])));
    let distance = |readings: &[f64]| {
        values.iter().zip(readings).map(|(value, reading)| (value - reading).powi(2)).sum::<f64>()
    };
    assert!(distance(&second) < 1.3 * distance(&first), "both readings must count alike");
}

#[test]
fn a_reading_that_is_repeated_at_one_visit_says_nothing_of_the_others() {
    let plan = "patient = 'id'\nreplicates.sbp = ['first', 'second']\n[[regression]]\noutcome = 'mass'\nterms = ['sbp']";
    let (sandbox, _) = study(plan, "id,first,second,mass", 600, |patient, dice| {
        let visit = |is_repeated: bool| {
            let pressure = 130.0 + 15.0 * dice.normal();
            let [first, second] = [(); 2].map(|()| pressure + 12.0 * dice.normal());
            let second = if is_repeated { format!("{second:.0}") } else { String::new() };
            format!("P{patient},{first:.0},{second},{:.1}", 0.1 * pressure + dice.normal())
        };
        [true, false, false].map(visit).join("\n")
    });
    assert_finds(&sandbox, "pooled", 0.1, 0.0045);
    let second = sandbox.sheet("out/a.completed.csv").numbers("second");
    assert!(second.chunks(3).filter(|visits| visits[1] == visits[0]).count() < 100);
}

#[test]
fn a_second_reading_that_is_declared_as_gold_draws_a_warning() {
    let (_, printed) = readings_study("gold.second = 'first'", 0.0);
    assert!(printed.contains("list both under [replicates] instead"), "{printed}");
}

/// Each site's list, as whether each row is chosen and with what chance.
fn lists(sandbox: &Sandbox) -> Vec<(bool, f64)> {
    let of_site = |site: &str| {
        let list = sandbox.sheet(&format!("out/{site}.validate.csv"));
        assert_eq!(list.header, ["id", "validate", "probability"]);
        assert_eq!(list.column("id"), sandbox.sheet(&format!("{site}.csv")).column("id"));
        Vec::from_iter(
            list.column("validate").into_iter().map(|flag| flag == "1").zip(list.numbers("probability")),
        )
    };
    SITES.into_iter().flat_map(of_site).collect()
}

#[test]
fn a_pilot_and_a_second_wave_pick_the_numbers_asked_for_with_the_chances_that_a_raked_fit_needs() {
    const ROWS: usize = 1000;
    let wave = |validation: &str, so_far: &[(bool, f64)]| {
        let mut known = so_far.iter();
        study(
            &format!("skip = ['id']\n{REPORTED}[validation]\n{validation}"),
            "id,reported,stay,chance,dose",
            ROWS,
            |row, dice| {
                let dose = dice.normal();
                let (reported, stay) = (dose + dice.normal(), 0.5 * dose + dice.normal());
                let (chance, dose) = known.next().map_or(Default::default(), |&(is_validated, chance)| {
                    (chance.to_string(), if is_validated { format!("{dose:.2}") } else { String::new() })
                });
                format!("P{row},{reported:.2},{stay:.2},{chance},{dose}")
            },
        )
    };
    let count = |list: &[(bool, f64)]| list.iter().filter(|(is_chosen, _)| *is_chosen).count();
    let (sandbox, printed) = wave("next = 150", &[]);
    let pilot = lists(&sandbox);
    assert!(printed.contains("to validate as a pilot") && (143..=157).contains(&count(&pilot)), "{printed}");

    let (sandbox, printed) = wave("probability = 'chance'\nnext = 300", &pilot);
    let second = lists(&sandbox);
    assert!((290..=310).contains(&count(&second)) && printed.contains("narrower"), "{printed}");
    assert!(pilot.iter().zip(&second).all(|(before, after)| !(before.0 && after.0) && after.1 >= before.1));
    let error = |sandbox: &Sandbox| {
        regression(sandbox)["raked"]["coefficients"][1]["standard_error"].as_f64().unwrap()
    };
    let promised = error(&sandbox)
        * (1.0 - sandbox.json("out/evaluation.json")["validation"]["narrowing"].as_f64().unwrap());

    let both =
        Vec::from_iter(pilot.iter().zip(&second).map(|(before, after)| (before.0 || after.0, after.1)));
    let (sandbox, _) = wave("probability = 'chance'", &both);
    assert_finds(&sandbox, "raked", 0.5, 0.04);
    // The secret weights' variance falls too as more rows are validated, which the promise leaves out.
    assert!((0.6..1.2).contains(&(error(&sandbox) / promised)), "{} is not {promised}", error(&sandbox));
}

#[test]
fn a_baseline_value_in_the_enrolment_row_serves_every_visit_and_is_drawn_once_where_it_is_missing() {
    let plan = "patient = 'id'\n[[regression]]\noutcome = 'score'\nterms = ['marker']";
    let (sandbox, printed) = study(plan, "id,event,marker,score", 400, |patient, dice| {
        let (marker, level) = (dice.normal(), 0.5 * dice.normal());
        let enrolment = format!("P{patient},enrolment,{},", dice.or_missing(0.4, format!("{marker:.2}")));
        (1..=4).fold(enrolment, |rows, visit| {
            format!("{rows}\nP{patient},visit {visit},,{:.2}", marker + level + 1.5 * dice.normal())
        })
    });
    ["pooled", "weighted"].into_iter().for_each(|fit| assert_finds(&sandbox, fit, 1.0, 0.05));
    assert!(
        regression(&sandbox)["pooled"]["rows"] == 3200 && !printed.contains("cannot use the others"),
        "{printed}"
    );
}

#[test]
fn a_value_that_changes_may_be_validated_at_only_one_visit() {
    for gold in ["gold.dose = 'reported'", "gold.stay = 'reported'"] {
        let plan = format!("patient = 'id'\n{gold}\n[[regression]]\noutcome = 'stay'\nterms = ['dose']");
        let (sandbox, _) = study(&plan, "id,reported,dose,stay", 450, |patient, dice| {
            let (level, is_validated) = (0.6 * dice.normal(), dice.chance(0.6));
            let visit = |is_validated: bool| {
                let dose = dice.normal();
                let truths = [dose, 0.5 * dose + level + dice.normal()];
                let (mut cells, hidden) =
                    (truths.map(|truth| format!("{truth:.2}")), usize::from(gold.contains("stay")));
                if !is_validated {
                    cells[hidden].clear();
                }
                format!("P{patient},{:.2},{}", truths[hidden] + dice.normal(), cells.join(","))
            };
            [is_validated, false, false].map(visit).join("\n")
        });
        ["pooled", "raked"].into_iter().for_each(|fit| assert_finds(&sandbox, fit, 0.5, 0.06));
        let doses = sandbox.sheet("out/a.completed.csv").numbers("dose");
        assert!(doses.chunks(3).filter(|visits| visits[1] == visits[0]).count() < 50);
    }
}

#[test]
fn a_patient_with_half_of_all_rows_does_not_spoil_a_correction() {
    let mut rows = 0..;
    let plan = format!("patient = 'id'\n{REPORTED}");
    let (sandbox, _) = study(&plan, "id,reported,stay,dose", 1600, |_, dice| {
        let (patient, dose) = (rows.next().unwrap().min(1800) / 2, dice.normal());
        let (reported, stay) = (dose + dice.normal(), 0.5 * dose + dice.normal());
        format!("P{patient},{reported:.2},{stay:.2},{}", dice.or_missing(0.7, format!("{dose:.2}")))
    });
    assert_finds(&sandbox, "pooled", 0.5, 0.06);
}

#[test]
fn a_derived_covariate_follows_its_missing_input_and_a_risk_ratio_keeps_its_size() {
    let plan = "derived.dose = 'amount / weight'\n[[regression]]\noutcome = 'stay'\nterms = ['dose']";
    let (sandbox, _) = study(plan, "weight,stay,amount,dose", 1000, |_, dice| {
        let (weight, amount) = ((70.0 + 8.0 * dice.normal()).round(), (350.0 + 60.0 * dice.normal()).round());
        let stay = amount / weight + dice.normal();
        let dosing = if dice.chance(if stay > 5.0 { 0.7 } else { 0.3 }) {
            ",".into()
        } else {
            format!("{amount},{:.3}", amount / weight)
        };
        format!("{weight},{stay:.2},{dosing}")
    });
    assert_finds(&sandbox, "pooled", 1.0, 0.035);

    let plan = "[[regression]]\noutcome = 'ill'\nfamily = 'poisson'\nrobust = true\nterms = ['smoker']";
    let (sandbox, _) = study(plan, "ill,smoker", 4000, |_, dice| {
        let smoker = dice.chance(0.4);
        format!(
            "{},{}",
            u8::from(dice.chance(if smoker { 0.8 } else { 0.4 })),
            dice.or_missing(0.5, u8::from(smoker))
        )
    });
    assert_finds(&sandbox, "pooled", 2f64.ln(), 0.035);
}
