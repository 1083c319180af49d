//! Counting the rows that an analysis leaves out, by their reasons.

use crate::analysis::design::Exclusion;
use crate::disclosure::{Count, NoisyCount, SecretWeights, disclosable, published_count};
use crate::results::PatientFlow;

/// Chance alone can give a blurred count that is smaller than this, where the true one is zero.
pub(crate) const BEYOND_THE_BLUR: u64 = 10;
const WITHIN_THE_BLUR: &str = "too few to tell from the blur of these counts";

disclosable! {
    /// A site's counts, or their total.
    #[derive(Default)]
    pub(crate) struct FlowSums {
        rows: Count,
        left_out: [NoisyCount; Exclusion::ALL.len()],
    }
}

impl FlowSums {
    /// Counts the reason of each row that has one. The `weights` blur the counts.
    pub(crate) fn of(reasons: &[Option<Exclusion>], weights: SecretWeights) -> Self {
        let count =
            |reason: Exclusion| reasons.iter().filter(|&&of_row| of_row == Some(reason)).count() as f64;
        let left_out = Exclusion::ALL.map(|reason| NoisyCount::of(count(reason), reason.words(), weights));
        Self { rows: Count::of(reasons.len()), left_out }
    }

    /// The number of rows that no reason leaves out, as it is published.
    pub(crate) fn remaining(&self, is_blurred: bool) -> u64 {
        let counts =
            self.left_out.iter().filter(|count| !is_blurred || count.published(true) >= BEYOND_THE_BLUR);
        let left_out: f64 = counts.map(|count| count.get()).sum();
        published_count(self.rows.get() - left_out, is_blurred && left_out > 0.0)
    }

    /// The flow that ends in so many `analysed` rows. If it `is_blurred`, its commonest reason takes what is needed to make it add up.
    pub(crate) fn published(&self, analysed: u64, is_blurred: bool) -> PatientFlow {
        let (rows, fewest) = (self.rows.get().round() as u64, if is_blurred { BEYOND_THE_BLUR } else { 1 });
        let counts = Exclusion::ALL
            .iter()
            .zip(self.left_out)
            .map(|(reason, count)| (reason.words().to_owned(), count.published(is_blurred)));
        let (mut left_out, analysed) =
            (Vec::from_iter(counts.filter(|&(_, count)| count >= fewest)), analysed.min(rows));
        let counted: u64 = left_out.iter().map(|(_, count)| count).sum();
        match left_out.iter_mut().max_by_key(|(_, count)| *count) {
            Some((_, count)) => *count = (*count + rows - analysed).saturating_sub(counted),
            None => left_out.extend((analysed < rows).then(|| (WITHIN_THE_BLUR.to_owned(), rows - analysed))),
        }
        PatientFlow { rows, left_out, analysed, is_blurred }
    }
}
