//! What a column means where its cells alone mislead, and the alarms that must not sound.

use htree_tests::{Dice, Sandbox, TINY, table};

/// Runs a study of three sites, and returns what is printed for each. `line` makes a row from its site and its number.
fn study(
    sandbox: &Sandbox,
    (plan, header): (&str, &str),
    line: impl Fn(usize, usize, &mut Dice) -> String,
) -> Vec<String> {
    for site in 0..3 {
        sandbox.write(
            &format!("s{site}.csv"),
            table(header, 480, site as u64, |row, dice| line(site, row, dice)),
        );
    }
    let printed = sandbox
        .write("plan.toml", plan)
        .run("simulator run --out out --plan plan.toml s0.csv s1.csv s2.csv")
        .stdout;
    Vec::from_iter(printed.split(": 480 rows").skip(1).map(String::from))
}

fn check(rows: String, plan: &str) -> String {
    Sandbox::default()
        .write("t.csv", rows)
        .write("plan.toml", plan)
        .run("site-agent check --data t.csv --plan plan.toml")
        .stdout
}

const LEVELS: [f64; 12] = [9.0, 1.0, 140.0, 4.2, 37.0, 2.3, 250.0, 13.0, 75.0, 7.4, 102.0, 24.0];

/// The number of a test, and its result.
fn measurement(row: usize, dice: &mut Dice) -> String {
    let result = LEVELS[row % 12] * (0.1 * dice.normal()).exp();
    format!("{},{}", 3_000_100 + 1873 * (row % 12), dice.or_missing(0.15, format!("{result:.2}")))
}

#[test]
fn each_test_of_a_long_table_is_filled_on_its_own_scale() {
    let sandbox = Sandbox::default();
    let names = ("patient = 'person_id'", "person_id,measurement_concept_id,value_as_number");
    study(&sandbox, names, |_, row, dice| format!("{},{}", row / 12, measurement(row, dice)));
    let results = sandbox.sheet("out/s0.completed.csv").numbers("value_as_number");
    assert!(
        results
            .iter()
            .zip(LEVELS.iter().cycle())
            .all(|(result, level)| (0.5..2.0).contains(&(result / level)))
    );
}

#[test]
fn results_whose_tests_the_model_would_not_know_are_passed_through() {
    for name in ["assay_id", "assay"] {
        let rows = table(&format!("{name},result"), 480, 1, measurement);
        let line = format!("categorical = [\"{name}\"]");
        let printed = check(rows.clone(), "");
        assert!(printed.contains("several quantities") && printed.contains(&line), "{printed}");
        assert!(!check(rows, &line).contains("several quantities"));
    }
    let by_dose = table("dose,stay_id,level", 480, 1, |row, dice| {
        let level = (0.4 * (row / 40) as f64 + 0.1 * dice.normal()).exp();
        format!("{},{},{}", 5 * (row / 40), 700 + row / 20, dice.or_missing(0.1, format!("{level:.2}")))
    });
    assert!(!check(by_dose, "").contains("several quantities"));
}

#[test]
fn a_site_with_other_codes_is_told_and_one_with_other_centres_is_not() {
    let header = "age,sex,smokes,centre,recruiter,team,stage,died";
    let printed = study(&Sandbox::default(), (TINY, header), |site, _, dice| {
        let (is_odd, place) = (usize::from(site == 2), 2 * site + dice.below(2));
        let (sex, smokes) = (dice.below(2) + is_odd, [["N", "Y"], ["N", "J"]][is_odd][dice.below(2)]);
        let city = ["Oslo", "Bern", "Graz", "Lyon", "York", "Cork"][place];
        format!(
            "{:.1},{sex},{smokes},{city},{city},T{place},{},{}",
            60.0 + 9.0 * dice.normal(),
            1 + dice.below(4 - is_odd),
            usize::from(dice.chance(0.15)) + is_odd
        )
    });
    let doubted = Vec::from_iter(printed.iter().map(|site| {
        Vec::from_iter(header.split(',').filter(|name| {
            site.contains(&format!("Column {name:?}")) || site.contains(&format!(", {name:?} ("))
        }))
    }));
    assert_eq!(doubted, [vec![], vec![], vec!["sex", "smokes", "died"]], "{printed:?}");
}

#[test]
fn survivors_who_are_all_censored_on_one_day_raise_no_doubt() {
    let plan = format!("survival = [{{ time = 'days', event = 'died' }}]\n{TINY}");
    let printed = study(&Sandbox::default(), (&plan, "age,days,died"), |_, _, dice| {
        let end = if dice.chance(0.25) {
            format!("{},1", (15.0 * dice.exponential()).ceil())
        } else {
            "365,0".into()
        };
        format!("{:.1},{end}", 60.0 + 9.0 * dice.normal())
    });
    assert!(
        printed.len() == 3 && printed.iter().all(|site| !site.contains("Warning: Column")),
        "{printed:?}"
    );
}

#[test]
fn a_block_of_blanks_is_no_skip_rule_of_a_column_that_goes_along_with_it() {
    // The pilot phase lacked two questions, and only there did some get the high dose.
    for (is_in_order, second) in [(true, "skip = ['aspirin']"), (false, "")] {
        let rows = table("dose,rhythm,aspirin,status,mood", 1000, 1, |row, dice| {
            let (is_pilot, is_alive) =
                (if is_in_order { row < 150 } else { dice.chance(0.15) }, dice.chance(0.96));
            let [rhythm, aspirin] = [(); 2].map(|()| if is_pilot { "" } else { ["N", "Y"][dice.below(2)] });
            let (dose, mood) =
                (["none", "low", "medium", "high"][dice.below(3 + usize::from(is_pilot))], dice.below(4));
            let mood = dice.or_missing(if is_alive { 0.15 } else { 1.0 }, mood);
            format!("{dose},{rhythm},{aspirin},{},{mood}", if is_alive { "alive" } else { "dead" })
        });
        let printed = check(rows, second);
        assert!(
            printed.contains("mood = \"status == 'alive'\"") && !printed.contains("dose != "),
            "{printed}"
        );
    }
}

#[test]
fn comments_are_never_sent() {
    let rows = table("age,remarks,other,finding", 2000, 1, |row, dice| {
        let stock = ["see chart", "declined by Dr Smith", ""][dice.below(3)];
        let other = if row % 200 == 0 { format!("fell at home in week {row}") } else { stock.into() };
        format!(
            "{:.1},{stock},{other},{}",
            60.0 + 9.0 * dice.normal(),
            ["no sign of any disease", "some sign"][row % 2]
        )
    });
    let printed = check(rows, "");
    assert!(!printed.contains("Smith") && printed.contains("no sign of any disease"), "{printed}");
}

#[test]
fn statas_further_missing_values_are_filled() {
    let rows = table("age,smokes", 90, 1, |row, _| match row % 9 {
        0 => ".a,.b".into(),
        _ => format!("{},{}", 30 + row * 7 % 41, ["no", "yes"][row % 2]),
    });
    let sandbox = Sandbox::default();
    sandbox
        .write("t.csv", rows)
        .write("plan.toml", TINY)
        .run("site-agent --data t.csv --alone --plan plan.toml");
    sandbox
        .sheet("t.completed.csv")
        .assert_completes(&sandbox.sheet("t.csv"), |_, cell| cell.starts_with('.'));
}

#[test]
fn keys_that_have_lost_digits_are_told_of() {
    type Spelling = fn(u64) -> String;
    let spellings: [(Spelling, bool); 3] = [
        (|key| key.to_string(), false),
        (|key| (key as f64).to_string(), true),
        (|key| format!("{:.5E}", key as f64), true),
    ];
    for (spell, is_told) in spellings {
        let rows = table("mrn,age", 60, 1, |row, _| {
            format!(
                "{},{}",
                spell(110_101_199_003_070_001 + 1_000_000_000_007 * row as u64),
                30 + row * 7 % 41
            )
        });
        assert_eq!(check(rows, "patient = 'mrn'").contains("lost their last digits"), is_told);
    }
}
