//! Seeded checks that the default model stays accurate.

use htree_simulator::cohort::{Cohort, PLAN};
use htree_simulator::demo;
use htree_tests::Sandbox;

#[tokio::test(flavor = "multi_thread")]
async fn the_papers_cohort_is_completed_near_the_bayes_limit() {
    let (sandbox, cohort) = (Sandbox::default(), Cohort::draw(7, 1.0));
    let errors = demo::run(&cohort, PLAN, &sandbox.path(""), false).await.unwrap();
    // Over many cohorts the limits are 1.96 and 0.0094.
    assert!(errors.imputation < 2.35 && errors.measurement < 0.016, "{errors:?}");

    let mut table = [[0; 4]; 4];
    for (subject, found) in cohort.test.iter().zip(sandbox.sheet("test.completed.csv").numbers(".subgroup")) {
        table[subject.subgroup][found as usize - 1] += 1;
    }
    assert!(
        table.iter().all(|found| 10 * found.iter().max().unwrap() > 9 * found.iter().sum::<i32>()),
        "{table:?}"
    );
    assert!((0..4).all(|found| table.iter().any(|row| row[found] > 50)), "{table:?}");
}
