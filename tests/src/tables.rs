//! Seeded tables.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// A seeded source of random numbers.
pub struct Dice(Xoshiro256PlusPlus);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn normal(&mut self) -> f64 {
        self.0.sample(rand_distr::StandardNormal)
    }

    /// An exponential variable with the mean 1.
    pub fn exponential(&mut self) -> f64 {
        (self.normal().powi(2) + self.normal().powi(2)) / 2.0
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }

    /// An empty cell with the given probability, and otherwise `cell`.
    pub fn or_missing(&mut self, probability: f64, cell: impl ToString) -> String {
        if self.chance(probability) { String::new() } else { cell.to_string() }
    }
}

/// The probability that goes with these log odds.
pub fn logistic(log_odds: f64) -> f64 {
    1.0 / (1.0 + (-log_odds).exp())
}

/// The text of a table: the header, and what `line` makes of each row's number.
pub fn table(
    header: &str,
    rows: usize,
    seed: u64,
    mut line: impl FnMut(usize, &mut Dice) -> String,
) -> String {
    let mut dice = Dice::new(seed);
    (0..rows).fold(format!("{header}\n"), |text, row| text + &line(row, &mut dice) + "\n")
}

/// A table of related columns of each type, with missing values. `weight` is the gold column of `reported`, which is
/// 3 too low.
pub fn clinic(rows: usize, seed: u64) -> String {
    table("id,sex,age,height,reported,weight", rows, seed, |row, dice| {
        let is_male = dice.chance(0.5);
        let height = if is_male { 178.0 } else { 164.0 } + 6.0 * dice.normal();
        let (weight, age) = (0.9 * height - 80.0 + 6.0 * dice.normal(), 20 + dice.below(60));
        let reported = weight - 3.0 + dice.normal();
        let (sex, height) = (
            dice.or_missing(0.1, if is_male { "M" } else { "F" }),
            dice.or_missing(0.15, format!("{height:.1}")),
        );
        format!(
            "P{seed}-{row},{sex},{age},{height},{reported:.1},{}",
            dice.or_missing(0.7, format!("{weight:.1}"))
        )
    })
}
