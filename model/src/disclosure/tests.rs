//! Headcounts of one linear regression over small sites.

use nalgebra::DMatrix;
use proptest::prelude::*;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::{Bound, Crowds, DisclosureRule, Groups, Headcount, Influence, Predictor, SiteSecret, Summands};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::sums::Sum;

/// A row has a category of three, a second one of two, and two numbers.
#[derive(Clone, Copy)]
struct Row {
    ward: usize,
    is_treated: bool,
    numbers: [f64; 2],
    outcome: f64,
    weight: f64,
}

const WARD_B: usize = 1;
const TREATED: usize = 3;

fn masked() -> DisclosureRule {
    DisclosureRule::new(5).masked(true)
}

/// The crowds of sites of these `sizes`, and the site and row of each patient whose weight is halved. `change` edits ordinary rows.
fn headcount(
    sizes: &[usize],
    rule: DisclosureRule,
    seed: u64,
    change: impl Fn((usize, usize), &mut Row),
) -> (Crowds, Vec<(usize, usize)>) {
    let category = |column, category| Predictor { number: None, categories: [(column, category)].into() };
    let number = |key| Predictor { number: Some(key), ..Predictor::default() };
    let groups = [Groups::new(vec![
        Predictor::default(),
        category(0, 1),
        category(0, 2),
        category(1, 1),
        number(0),
        number(1),
    ])];
    let summands = |(site, &size): (usize, &usize)| {
        let mut random = Seed(seed).at(site as u64).stream();
        let rows = Vec::from_iter((0..size).map(|index| {
            let [first, second, outcome] = [(); 3].map(|()| random.sample(StandardNormal));
            let mut row = Row {
                ward: index % 3,
                is_treated: index % 2 == 0,
                numbers: [first, second],
                outcome,
                weight: 1.0,
            };
            change((site, index), &mut row);
            row
        }));
        let values = |row: &Row| {
            [
                1.0,
                (row.ward == 1).into(),
                (row.ward == 2).into(),
                row.is_treated.into(),
                row.numbers[0],
                row.numbers[1],
                row.outcome,
            ]
        };
        Summands {
            are_episodes: false,
            family: Family::Linear,
            values: DMatrix::from_row_iterator(size, 7, rows.iter().flat_map(values)),
            weights: rows.iter().map(|row| row.weight).collect(),
            exposures: vec![1.0; size],
            patients: (0..size as u32).collect(),
        }
    };
    let (sites, mut headcount) =
        (Vec::from_iter(sizes.iter().enumerate().map(summands)), Headcount::default());
    while let Some(mut total) = headcount.zero_sums(&groups) {
        for (site, summands) in (0..).zip(&sites) {
            let (secret, influence) = (SiteSecret::new(rule, Seed(seed).at(site)), |_| {
                Some(Influence::of(summands, &groups[0], headcount.crowds(0), rule))
            });
            total.add(
                &headcount
                    .sums(
                        &groups,
                        secret,
                        |_| Some(influence(0)?.holdings),
                        influence,
                        |_| secret.weights(headcount.roll),
                    )
                    .unwrap(),
            );
        }
        headcount.absorb(&total);
    }
    let bounded = sites.iter().enumerate().flat_map(|(site, summands)| {
        let patients = Influence::of(summands, &groups[0], headcount.crowds(0), rule).patients;
        patients
            .into_iter()
            .filter(|patient| patient.bound < 0.5)
            .map(move |patient| (site, patient.patient as usize))
    });
    (headcount.crowds(0).clone(), bounded.collect())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn nobody_sees_fewer_than_min_count_of_a_category_and_a_large_crowd_is_never_withheld(
        holders in prop::collection::vec(prop_oneof![0..5usize, 0..30usize], 1..9),
        ward in 0..2usize,
        is_exact: bool,
        seed: u64,
    ) {
        let withheld = |rule: DisclosureRule| {
            let change = |(site, index): (usize, usize), row: &mut Row| row.ward = if index < holders[site] { ward } else { [1 - ward, 2][index / 2 % 2] };
            headcount(&vec![60; holders.len()], rule.exact(is_exact), seed, change).0.withheld
        };
        let (total, is_thin) = (holders.iter().sum::<usize>(), |count: usize| (1..5).contains(&count));
        let has_a_thin_site = holders.iter().copied().any(is_thin);
        if is_thin(total) || holders.iter().any(|held| is_thin(total - held)) {
            prop_assert_eq!(withheld(masked()), [WARD_B]);
        } else if !has_a_thin_site || total - holders.iter().max().unwrap() >= 15 {
            prop_assert_eq!(withheld(masked()), [0; 0]);
        }
        prop_assert_eq!(withheld(DisclosureRule::new(5)) == [WARD_B], has_a_thin_site);
    }
}

#[test]
fn a_lone_patient_is_found_also_where_each_site_has_other_categories() {
    let lone_reference = |(site, index), row: &mut Row| {
        row.ward = if site == 0 { usize::from(index > 0) } else { 1 + index / 2 % 2 }
    };
    assert_eq!(headcount(&[60; 3], masked(), 1, lone_reference).0.withheld, [WARD_B]);
    // Ward b is where all are treated, but for the only patient whom the first site has there.
    let lone_exception = |(site, index), row: &mut Row| {
        row.ward = if site > 0 {
            row.ward
        } else if index == 0 {
            1
        } else {
            2 * (index % 2)
        };
        row.is_treated = site > 0 && row.ward == 1;
    };
    assert_eq!(headcount(&[60; 3], masked(), 1, lone_exception).0.withheld, [TREATED]);
}

#[test]
fn ordinary_patients_keep_their_weight_however_small_the_sites() {
    for (seed, sizes) in (0..30).zip([&[200; 3][..], &[25; 24], &[2000, 30, 30]].into_iter().cycle()) {
        let skewed = |_, row: &mut Row| {
            (row.numbers[1], row.weight) = (row.numbers[0].powi(2), (0.3 * row.numbers[1]).exp())
        };
        let (crowds, bounded) = headcount(sizes, masked(), seed, skewed);
        assert!(crowds.withheld.is_empty() && bounded.len() < 2, "{seed}: {bounded:?}");
    }
}

#[test]
fn a_patient_who_outweighs_the_crowd_is_bounded_even_if_their_site_has_nobody_like_them() {
    let check =
        |sizes: &[usize], reason: Bound, odd: usize, usual: fn(usize, &mut Row), make_odd: fn(&mut Row)| {
            let change = |(site, index), row: &mut Row| {
                if site == 0 && index < odd { make_odd(row) } else { usual(site, row) }
            };
            let (crowds, bounded) = headcount(sizes, masked(), 1, change);
            assert_eq!(
                (bounded, &crowds.withheld[..]),
                (Vec::from_iter((0..odd).map(|index| (0, index))), &[][..])
            );
            assert!(crowds.bounds.contains(&reason));
        };
    for (size, odd) in [(200, 1), (200, 3), (3, 1), (1, 1)] {
        check(&[size, 200, 200], Bound::Covariates, odd, |_, _| (), |row| row.numbers[0] = 1e4);
        check(&[size, 200, 200], Bound::Outcome, odd, |_, _| (), |row| row.outcome = 300.0);
    }
    let on_a_line = |_, row: &mut Row| row.numbers[1] = row.numbers[0] + 0.01 * row.numbers[1];
    check(&[200; 3], Bound::Covariates, 1, on_a_line, |row| row.numbers[1] = row.numbers[0] + 1.0);
    let light_in_ward_a = |site, row: &mut Row| {
        row.ward = if site == 0 { row.ward.max(1) } else { row.ward };
        row.weight = if row.ward == 0 { 0.02 } else { 1.0 };
    };
    check(&[200; 3], Bound::Size, 1, light_in_ward_a, |row| row.ward = 0);
}
