//! Repeats an attack on random tables, and judges what each reader learns.

use std::collections::BTreeMap;

use rand::SeedableRng;
use rayon::prelude::*;

use crate::patients::{Random, SITES};
use crate::readers::{Evidence, Reader};
use crate::sites::{Protection, Viewer};
use crate::views::View;

/// With secret weights, a reader must explain less than this share of the target's variance.
const MOST_LEARNT: f64 = 0.4;
/// A share from fewer replicates than this is so uncertain that the largest of hundreds gets this allowance.
const ENOUGH_REPLICATES: usize = 300;
const CHANCE_IN_FEW: f64 = 0.15;
/// At exact sites it must explain more than this, or the attack would be too weak to show anything.
const LEAST_IF_EXACT: f64 = 0.75;
/// Exact sums have no noise, so a few replicates are enough.
const EXACT_REPLICATES: usize = 45;
/// A smaller difference is the rounding of fixed-point sums.
const NEGLIGIBLE: f64 = 1e-7;

/// The sizes of the sites.
#[derive(Clone, Copy)]
pub(crate) struct Federation {
    name: &'static str,
    pub(crate) sizes: [usize; SITES],
}

pub(crate) const EQUAL_SITES: Federation = Federation { name: "equal sites", sizes: [44; SITES] };
pub(crate) const VIEWERS: [Viewer; 2] = [Viewer::Coordinator, Viewer::Site(0)];

/// Equal sites, and two of so many `rows` beside one that holds nine tenths.
pub(crate) fn federations(rows: usize) -> [Federation; 2] {
    [EQUAL_SITES, Federation { name: "nine tenths", sizes: [9 * 2 * rows, rows, rows] }]
}

/// What one viewer sees of one set of neighbours, in one replicate.
pub(crate) struct Observation {
    name: String,
    readers: &'static [Reader],
    target: f64,
    /// The places and values of the differences that are not zero. Most of a histogram is.
    differences: Vec<(String, Vec<(usize, f64)>)>,
}

impl Observation {
    pub(crate) fn new(
        (case, viewer): (&str, &str),
        readers: &'static [Reader],
        target: f32,
        View(difference): View,
    ) -> Self {
        let nonzero = |list: Vec<f64>| {
            list.into_iter().enumerate().filter(|(_, number)| number.abs() > NEGLIGIBLE).collect()
        };
        let differences = difference.into_iter().map(|(name, list)| (name, nonzero(list))).collect();
        Self { name: format!("{case:<44} {viewer:<12}"), readers, target: target.into(), differences }
    }
}

/// The factor by which `HTREE_ATTACKS` raises the number of replicates.
pub(crate) fn effort() -> usize {
    std::env::var("HTREE_ATTACKS")
        .map_or(1, |text| text.parse().expect("HTREE_ATTACKS must be a whole number, such as 10"))
        .max(1)
}

/// The `nth` observation of all `replicates`.
fn evidence(replicates: &[Vec<Observation>], nth: usize) -> Evidence {
    let mut lists = BTreeMap::<&str, BTreeMap<usize, Vec<f64>>>::new();
    for (replicate, observations) in replicates.iter().enumerate() {
        for (name, differences) in &observations[nth].differences {
            let list = lists.entry(name).or_default();
            for &(place, difference) in differences {
                list.entry(place).or_insert_with(|| vec![0.0; replicates.len()])[replicate] = difference;
            }
        }
    }
    Evidence {
        targets: replicates.iter().map(|observations| observations[nth].target).collect(),
        lists: lists.into_values().map(|list| list.into_values().collect()).collect(),
    }
}

/// The name of each observation and reader, with the share that the reader learns.
fn shares(replicates: usize, observe: impl Fn(&mut Random) -> Vec<Observation> + Sync) -> Vec<(String, f64)> {
    let replicates: Vec<_> = (1..=replicates as u64)
        .into_par_iter()
        .map(|seed| observe(&mut Random::seed_from_u64(seed)))
        .collect();
    let read = |(nth, Observation { name, readers, .. }): (usize, &Observation)| {
        let evidence = evidence(&replicates, nth);
        Vec::from_iter(
            readers.iter().map(|reader| (format!("{name} {:<9}", reader.name()), reader.share(&evidence))),
        )
    };
    replicates[0].par_iter().enumerate().flat_map_iter(read).collect()
}

/// Attacks each of the `federations`. `prepare` does what all of its `replicates` have in common, and `observe` makes one of them.
pub(crate) fn attack<Prepared: Sync>(
    federations: &[Federation],
    replicates: usize,
    prepare: impl Fn([usize; SITES], &mut Random) -> Prepared,
    observe: impl Fn(&Prepared, [usize; SITES], Protection, &mut Random) -> Vec<Observation> + Sync,
) {
    let (mut report, mut failures) = (String::new(), String::new());
    let allowance = if replicates * effort() < ENOUGH_REPLICATES { CHANCE_IN_FEW } else { 0.0 };
    for &Federation { name: federation, sizes } in federations {
        let prepared = prepare(sizes, &mut Random::seed_from_u64(0));
        let [weighted, exact] = [(Protection::Weights, replicates), (Protection::Exact, EXACT_REPLICATES)]
            .map(|(protection, count)| {
                shares(count * effort(), |random| observe(&prepared, sizes, protection, random))
            });
        for ((name, weighted), (_, exact)) in weighted.into_iter().zip(exact) {
            let line = format!("{federation}  {name} weights {weighted:.2}  exact {exact:.2}\n");
            report += &line;
            if !(weighted < MOST_LEARNT + allowance && exact > LEAST_IF_EXACT) {
                failures += &line;
            }
        }
    }
    println!("{report}");
    assert!(
        failures.is_empty(),
        "a reader must learn under {MOST_LEARNT}, and over {LEAST_IF_EXACT} if exact:\n{failures}"
    );
}
