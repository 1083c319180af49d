//! Masked sites that answer a study's questions.

use htree_model::{Fit, Learner, Question, Rows};

use crate::patients::{SITES, Tables};

const MIN_COUNT: u64 = 5;
/// A number travels as a multiple of one over this.
const FIXED_POINT: f64 = (1u64 << 28) as f64;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Protection {
    Weights,
    /// The thresholds alone.
    Exact,
    Off,
}

/// Who sees a sum.
#[derive(Clone, Copy)]
pub(crate) enum Viewer {
    Coordinator,
    /// The site of this number, which subtracts its part.
    Site(usize),
}

impl Viewer {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Coordinator => "pooled sums",
            Self::Site(_) => "less a site",
        }
    }
}

/// Each site's answer to one question.
pub(crate) struct Answers(pub(crate) [Vec<f64>; SITES]);

impl Answers {
    pub(crate) fn len(&self) -> usize {
        self.0[0].len()
    }

    pub(crate) fn seen_by(&self, viewer: Viewer) -> Vec<f64> {
        let mut total = vec![0.0; self.len()];
        for (site, answer) in self.0.iter().enumerate() {
            if !matches!(viewer, Viewer::Site(subtracted) if subtracted == site) {
                total.iter_mut().zip(answer).for_each(|(total, number)| *total += number);
            }
        }
        total
    }
}

pub(crate) struct Sites([Learner; SITES]);

impl Sites {
    pub(crate) fn new<const WIDTH: usize>(tables: &Tables<WIDTH>, protection: Protection) -> Self {
        Self(std::array::from_fn(|site| {
            let mut learner = Learner::new(Rows::new(WIDTH, tables[site].concat()), &format!("site {site}"))
                .withholding_below(if protection == Protection::Off { 0 } else { MIN_COUNT })
                .exact(protection == Protection::Exact);
            learner.set_masked(true);
            learner
        }))
    }

    pub(crate) fn answer(&mut self, question: &Question) -> Answers {
        let as_sent = |number: f64| (number * FIXED_POINT).round() / FIXED_POINT;
        Answers(
            self.0.each_mut().map(|site| site.answer(question).unwrap().into_iter().map(as_sent).collect()),
        )
    }

    /// Takes the `fit` one sum further, unless it is finished.
    pub(crate) fn step(&mut self, fit: &mut Fit) -> Option<(Question, Answers)> {
        let question = fit.question()?;
        let answers = self.answer(&question);
        fit.absorb(&answers.seen_by(Viewer::Coordinator)).unwrap();
        Some((question, answers))
    }

    /// Takes the `fit` to its end, and returns the answers.
    pub(crate) fn finish(&mut self, fit: &mut Fit) -> Vec<Answers> {
        std::iter::from_fn(|| self.step(fit)).map(|(_, answers)| answers).collect()
    }
}
