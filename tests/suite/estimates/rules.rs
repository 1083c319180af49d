//! Completed rows and draws make sense: skip logic, formulas, bounds, limits and ordered categories.

use htree_tests::{Dice, Sandbox, Sheet, real_data, table};

const TRAINING: &str = "[model]\nwidth = 16\n[training]\nrounds = 8\nrefits = 3\n";

/// Runs a study of the sites `0` and `1`, and leaves what it said in `printed`.
pub(crate) fn study(
    plan: &str,
    header: &str,
    rows: usize,
    mut line: impl FnMut(usize, &mut Dice) -> String,
) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write("plan.toml", format!("{plan}\n{TRAINING}"));
    for site in 0..2 {
        sandbox.write(&format!("{site}.csv"), table(header, rows, site, &mut line));
    }
    let finished = sandbox.run("simulator run --out out --plan plan.toml 0.csv 1.csv");
    sandbox.write("printed", finished.stdout + &finished.stderr);
    sandbox
}

/// Three draws of site 0, without the rows as they were given.
pub(crate) fn draws(sandbox: &Sandbox) -> Sheet {
    sandbox.run("site-agent impute --model out/model.safetensors --site out/0.site.safetensors --data 0.csv --draws 3 --out long.csv");
    let mut long = sandbox.sheet("long.csv");
    long.rows.retain(|row| row[0] != "0");
    long
}

/// Site 0's completed table and its draws, and site 1's rows as the model file alone completes them.
fn results(sandbox: &Sandbox) -> [Sheet; 3] {
    sandbox.run("site-agent impute --model out/model.safetensors --data 1.csv --out new.csv");
    [sandbox.sheet("out/0.completed.csv"), draws(sandbox), sandbox.sheet("new.csv")]
}

/// Each row's cells in these columns, with NaN for an empty one.
fn numbers<const N: usize>(sheet: &Sheet, names: [&str; N]) -> Vec<[f64; N]> {
    let columns = names.map(|name| sheet.column(name));
    (0..sheet.rows.len())
        .map(|row| columns.each_ref().map(|cells| cells[row].parse().unwrap_or(f64::NAN)))
        .collect()
}

/// The name and the estimate of a term of the first regression.
fn slope(sandbox: &Sandbox, term: usize) -> (String, f64) {
    let coefficient = &sandbox.json("out/evaluation.json")["regressions"][0]["pooled"]["coefficients"][term];
    (coefficient["term"].as_str().unwrap().into(), coefficient["estimate"].as_f64().unwrap())
}

#[test]
fn questions_behind_questions_agree_and_an_empty_answer_says_something() {
    let plan = "applies.now = \"ever\"\napplies.packs = \"now == 1 and age >= 30\"";
    let sandbox = study(plan, "age,ever,now,packs", 1200, |_, dice| {
        let (age, ever, now) = (20 + dice.below(50), dice.chance(0.5), dice.chance(0.5));
        let packs = dice.or_missing(f64::from(!(ever && now && age >= 30)), 1 + age / 3);
        let cells = [
            age.to_string(),
            u8::from(ever).to_string(),
            dice.or_missing(f64::from(!ever), u8::from(now)),
            packs,
        ];
        cells.map(|cell| dice.or_missing(0.25, cell)).join(",")
    });
    for sheet in results(&sandbox) {
        for [age, ever, now, packs] in numbers(&sheet, ["age", "ever", "now", "packs"]) {
            assert_eq!([now, packs].map(f64::is_finite), [ever == 1.0, now == 1.0 && age >= 30.0]);
        }
    }
    // If empty answers said nothing, 0.55 would have smoked.
    let share = |ever: Vec<f64>| ever.iter().sum::<f64>() / ever.len() as f64;
    let given =
        sandbox.sheet("0.csv").column("ever").into_iter().filter_map(|cell| cell.parse().ok()).collect();
    let (drawn, given) = (share(draws(&sandbox).numbers("ever")), share(given));
    assert!((drawn - given).abs() < 0.025, "{drawn} against {given}");
    assert!(sandbox.text("printed").contains("cells do not apply, and stay empty"));
}

#[test]
fn formulas_and_bounds_hold_both_ways_and_a_recorded_breach_is_kept_and_counted() {
    let plan =
        "derived.bmi = \"kg / (cm / 100)^2\"\nderived.obese = \"bmi >= 30\"\nbounds.least = [0, \"kg\"]";
    let sandbox = study(plan, "row,cm,kg,bmi,obese,least", 500, |row, dice| {
        let cm = (1700.0 + 90.0 * dice.normal()).round() / 10.0;
        let kg = (10.0 * cm - 900.0 + 120.0 * dice.normal()).round() / 10.0;
        let bmi = (1e5 * kg / cm / cm).round() / 10.0;
        let cells = [cm, kg, bmi, f64::from(bmi >= 30.0), kg - dice.below(50) as f64 / 10.0];
        match row {
            0 => "a0,170.0,80.0,20.0,0,70.0".into(),
            1 => "a1,200.0,,25.0,,".into(),
            _ => format!(
                "a{row},{}",
                cells.map(|cell| dice.or_missing(0.3, (cell * 10.0).round() / 10.0)).join(",")
            ),
        }
    });
    for sheet in results(&sandbox) {
        for (name, [cm, kg, bmi, obese, least]) in
            sheet.column("row").into_iter().zip(numbers(&sheet, ["cm", "kg", "bmi", "obese", "least"]))
        {
            assert_eq!((1e4 * kg / cm / cm - bmi).abs() < 0.1, name != "a0", "{name}");
            assert!(
                obese == f64::from(bmi >= 30.0) && least <= kg && (name != "a1" || kg == 100.0),
                "{name}"
            );
        }
    }
    assert!(
        sandbox.text("printed").contains("rule for \"bmi\" under [derived] in 1 of the rows, from line 2")
    );
}

#[test]
fn unstated_rules_are_kept_and_told_and_their_lines_settle_them() {
    let sandbox = study("", "status,days,a,b,c,total,east,west,north", 400, |_, dice| {
        let (is_dead, items, region) = (dice.chance(0.4), [(); 3].map(|()| dice.below(6)), dice.below(3));
        let days = if is_dead { (1 + dice.below(900)).to_string() } else { String::new() };
        let cells = items
            .into_iter()
            .chain([items.iter().sum()])
            .chain((0..3).map(|index| usize::from(index == region)));
        let cells = Vec::from_iter(
            [days]
                .into_iter()
                .chain(cells.map(|count| count.to_string()))
                .map(|cell| dice.or_missing(0.1, cell)),
        );
        format!("{},{}", if is_dead { "dead" } else { "alive" }, cells.join(","))
    });
    for sheet in &results(&sandbox)[..2] {
        let rows = numbers(sheet, ["days", "a", "b", "c", "total", "east", "west", "north"]);
        for (status, [days, a, b, c, total, east, west, north]) in
            sheet.column("status").into_iter().zip(rows)
        {
            assert_eq!((days.is_finite(), a + b + c, east + west + north), (status == "dead", total, 1.0));
        }
    }
    assert!(sandbox.text("printed").contains("has cells that do not seem to apply"), "the operator is told");
    let doubts = |plan: &str| {
        let printed =
            sandbox.write("p.toml", plan).run("site-agent check --data 0.csv --plan p.toml --json").stdout;
        serde_json::from_str::<serde_json::Value>(&printed).unwrap()["doubts"].as_array().unwrap().clone()
    };
    let line = |doubt: &serde_json::Value| {
        format!("{}.{}\n", doubt["kind"].as_str().unwrap(), doubt["lines"][0].as_str().unwrap())
    };
    let plan = String::from_iter(doubts("").iter().map(line));
    assert!(
        plan.contains("applies.days = \"status == 'dead'\"")
            && plan.contains("derived.total = \"a + b + c\""),
        "{plan}"
    );
    assert_eq!(doubts(&plan).len(), 0);
}

#[test]
fn a_flag_opens_a_question_and_gold_applies_where_its_surrogate_does() {
    let sandbox =
        study("applies.dose = \"treated\"\ngold.exact = \"dose\"", "treated,dose,exact,x", 300, |_, dice| {
            let (x, dose) = (dice.normal(), format!("{:.1}", 50.0 + 9.0 * dice.normal()));
            if x > 0.0 {
                format!("Y,{},{},{x:.2}", dice.or_missing(0.2, &dose), dice.or_missing(0.6, &dose))
            } else {
                format!(",,,{x:.2}")
            }
        });
    for sheet in results(&sandbox) {
        for (flag, [dose, exact, x]) in
            sheet.column("treated").into_iter().zip(numbers(&sheet, ["dose", "exact", "x"]))
        {
            assert_eq!([flag == "Y", dose.is_finite(), exact.is_finite()], [x.is_sign_positive(); 3]);
        }
    }
}

#[test]
fn a_form_of_redcap_is_filled_in_its_own_rows_only() {
    let header = "record_id,redcap_repeat_instrument,age,sodium,grade";
    let sandbox = study("", header, 400, |row, dice| {
        let value = format!("{:.1}", 100.0 + 9.0 * dice.normal());
        let cell = dice.or_missing(if row % 4 == 0 { 0.1 } else { 0.6 }, &value);
        match row % 40 {
            39 => format!("{},events,,,{value}", row / 4),
            _ if row % 4 == 0 => format!("{},,{cell},,", row / 4),
            _ => format!("{},labs,,{cell},", row / 4),
        }
    });
    let done = sandbox.sheet("out/0.completed.csv");
    for (form, cells) in
        done.column("redcap_repeat_instrument").into_iter().zip(numbers(&done, ["age", "sodium", "grade"]))
    {
        assert_eq!(cells.map(f64::is_finite), ["", "labs", "events"].map(|name| name == form));
    }
}

#[test]
fn a_result_at_a_limit_keeps_its_text_and_its_slope_and_is_drawn_beyond_it() {
    let sandbox =
        study("[[regression]]\noutcome = \"y\"\nterms = [\"assay\"]", "assay,y", 1500, |_, dice| {
            let level = 10.5 + 2.0 * dice.normal();
            let text = if level < 10.0 {
                "<10".into()
            } else if level > 13.0 {
                "> 13".into()
            } else {
                format!("{level:.2}")
            };
            format!("{text},{:.2}", level + 2.0 * dice.normal())
        });
    let (given, drawn) = (sandbox.sheet("0.csv"), draws(&sandbox).numbers("assay"));
    assert_eq!(sandbox.sheet("out/0.completed.csv"), given);
    for (text, value) in given.column("assay").into_iter().cycle().zip(drawn) {
        assert_eq!([value < 10.0, value > 13.0], [text == "<10", text == "> 13"]);
    }
    assert!(
        !sandbox.text("long.csv").contains(['<', '>']) && !sandbox.text("printed").contains("another unit")
    );
    // The limits themselves would give 1.5.
    assert!((slope(&sandbox, 1).1 - 1.0).abs() < 0.1, "{:?}", slope(&sandbox, 1));
}

#[test]
fn ordered_categories_are_imputed_by_their_median_and_compared_with_the_first() {
    let plan =
        "ordinal.pain = [\"NA\", \"mild\", \"bad\"]\n[[regression]]\noutcome = \"stay\"\nterms = [\"pain\"]";
    let sandbox = study(plan, "pain,stay,x", 600, |_, dice| {
        let grade = [0, 0, 1, 2, 2][dice.below(5)];
        let line = format!("{},{:.2}", ["NA", "mild", "bad"][grade], 2.0 * grade as f64 + dice.normal());
        format!("{},{:.2}", if dice.chance(0.1) { "," } else { &line }, dice.normal())
    });
    let (given, done) = (sandbox.sheet("0.csv"), sandbox.sheet("out/0.completed.csv"));
    let imputed = Vec::from_iter(
        given.column("pain").into_iter().zip(done.column("pain")).filter(|(given, _)| given.is_empty()),
    );
    assert!(
        imputed.iter().filter(|(_, category)| *category == "mild").count() * 10 > imputed.len() * 8,
        "{imputed:?}"
    );
    let (term, estimate) = slope(&sandbox, 2);
    assert!(term == "pain = bad" && (estimate - 4.0).abs() < 0.3, "{term}: {estimate}");
}

#[test]
fn a_wrong_expression_is_refused_by_check_and_before_any_site_joins() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", htree_tests::clinic(60, 1)).study("", &["a"]);
    sandbox.write("study/study.toml", "\n[derived]\nweight = \"height * (age\"");
    sandbox.refuses("coordinator serve study", &["line 3", "\"weight\" under [derived], at its end"]);
    let check = "site-agent check --data a.csv --plan plan.toml";
    sandbox
        .write("plan.toml", "derived.weight = \"2 * hieght\"")
        .refuses(check, &["character 5", "nearest is \"height\""]);
    sandbox.write("plan.toml", "ordinal.sex = [\"F\", \"X\"]").refuses(check, &["[ordinal] does not list"]);
    sandbox.write("plan.toml", "continuous = [\"waist\"]\nderived.weight = \"2 * waist\"").run(check);
}

#[test]
#[cfg_attr(not(real_data), ignore = "set HTREE_DATA to the folder of real tables")]
fn no_completed_row_of_nhanes_breaks_its_rules() {
    let plan = r#"
        skip = ["SEQN", "RIDSTATR"]
        [applies]
        SMQ040 = "SMQ020 == 1"
        DMDEDUC2 = "RIDAGEYR >= 20"
        RIDEXPRG = "RIAGENDR == 2 and RIDAGEYR >= 20 and RIDAGEYR <= 44"
        LBDLDL = "LBXTR <= 400"
        [derived]
        BMXBMI = "BMXWT / (BMXHT / 100)^2"
        LBDLDL = "LBXTC - LBDHDD - LBXTR / 5"
        [training]
        rounds = 5"#;
    let sandbox = Sandbox::default();
    sandbox.write("plan.toml", plan).write("t.csv", std::fs::read(real_data("nhanes/nhanes.csv")).unwrap());
    sandbox.run("site-agent --data t.csv --alone --plan plan.toml");
    let done = sandbox.sheet("t.completed.csv");
    for [ever, now, age, school, sex, pregnant] in
        numbers(&done, ["SMQ020", "SMQ040", "RIDAGEYR", "DMDEDUC2", "RIAGENDR", "RIDEXPRG"])
    {
        assert_eq!(
            [now, school, pregnant].map(f64::is_finite),
            [ever == 1.0, age >= 20.0, sex == 2.0 && (20.0..=44.0).contains(&age)]
        );
    }
    for [bmi, kg, cm, ldl, total, hdl, fat] in
        numbers(&done, ["BMXBMI", "BMXWT", "BMXHT", "LBDLDL", "LBXTC", "LBDHDD", "LBXTR"])
    {
        assert!((1e4 * kg / cm / cm - bmi).abs() < 0.1);
        assert!(if fat <= 400.0 { (total - hdl - fat / 5.0 - ldl).abs() < 1.0 } else { ldl.is_nan() });
    }
}
