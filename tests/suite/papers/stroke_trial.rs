//! The published results of the International Stroke Trial (IST Collaborative Group, 1997), with its countries as sites.

use std::collections::BTreeMap;

use htree_tests::{Sheet, real_data};

use super::results::{BRIEF, Study};

fn trial() -> Sheet {
    Sheet::parse(&String::from_utf8_lossy(&std::fs::read(real_data("ist/IST_corrected.csv")).unwrap()))
}

#[test]
#[cfg_attr(not(real_data), ignore = "set HTREE_DATA to the folder of real tables")]
fn the_trials_deaths_and_dependence_are_reproduced() {
    let trial = trial();
    let [country, aspirin, died, state] =
        ["COUNTRY", "RXASP", "ID14", "OCCODE"].map(|name| trial.column(name));
    let mut tables = BTreeMap::new();
    for row in 0..trial.rows.len() {
        let is_poor = match state[row] {
            "1" | "2" => "Y",
            "3" | "4" => "N",
            _ => "",
        };
        *tables.entry(country[row]).or_insert_with(|| "aspirin,died,poor\n".to_owned()) +=
            &format!("{},{},{is_poor}\n", aspirin[row], died[row]);
    }
    let plan =
        format!("{BRIEF}table = [{{ name = 'outcomes', columns = ['died', 'poor'], by = 'aspirin' }}]");
    // France has two patients.
    let study = Study::of(&plan, "min_count = 1\nmin_rows = 1", tables.into_values());
    let figure = |key: String| study.figure("tables", &format!("outcomes;{key}"), "value");
    for (group, patients, deaths, poor) in [("Y", 9720.0, 872.0, 62.2), ("N", 9715.0, 909.0, 63.5)] {
        assert_eq!([figure(format!("{group};;;n")), figure(format!("{group};died;1;n"))], [patients, deaths]);
        assert!((figure(format!("{group};poor;Y;percent")) - poor).abs() < 0.05);
    }
}

/// Some countries have only a handful of unconscious patients, whose secret weights are large.
#[test]
#[cfg_attr(not(real_data), ignore = "set HTREE_DATA to the folder of real tables")]
fn a_small_category_keeps_no_country_out_of_the_heterogeneity() {
    let (trial, names) = (trial(), ["ID14", "RXASP", "AGE", "RCONSC", "RATRIAL"]);
    let (country, columns) = (trial.column("COUNTRY"), names.map(|name| trial.column(name)));
    let tables = ["AUSL", "CZEC", "NORW", "SWED"].map(|wanted| {
        let rows = (0..country.len()).filter(|&row| country[row] == wanted);
        rows.fold(names.join(","), |text, row| {
            text + "\n" + &columns.each_ref().map(|cells| cells[row]).join(",")
        })
    });
    let plan = format!(
        "{BRIEF}regression = [{{ name = 'fit', outcome = 'ID14', terms = {:?}, heterogeneity = 'RXASP' }}]",
        &names[1..]
    );
    assert_eq!(Study::of(&plan, "", tables).figure("statistics", "fit;i2;RXASP = Y", "df"), 3.0);
}
