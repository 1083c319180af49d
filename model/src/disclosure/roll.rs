//! The roll call, which is the first sum of training and of each analysis.
//!
//! It tells each site how many others add noise, and gives a fingerprint of all their tables. That seeds the weights, so the same
//! tables get the same ones, and a change at any site renews them at all sites.

use serde::{Deserialize, Serialize};

use super::{Count, DisclosureRule, SecretWeights, disclosable};
use crate::math::random::Seed;

/// A fingerprint is summed in so many parts of 16 bits, which no total can overflow.
const FINGERPRINT_PARTS: usize = 3;

disclosable! {
    /// A site's answer to the roll call, or the total.
    #[derive(Default)]
    pub(crate) struct RollSums {
        fingerprint: [Count; FINGERPRINT_PARTS],
        weighting_sites: Count,
        withholding_sites: Count,
    }
}

/// What the roll call found.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Roll {
    fingerprint: u64,
    /// The sites that use secret weights. An exact site adds no noise.
    weighting_sites: u32,
    /// The sites that have a threshold.
    withholding_sites: u32,
}

impl From<&RollSums> for Roll {
    fn from(sums: &RollSums) -> Self {
        Self {
            fingerprint: Seed::of(&sums.fingerprint.map(Count::get)).0,
            weighting_sites: sums.weighting_sites.get() as u32,
            withholding_sites: sums.withholding_sites.get() as u32,
        }
    }
}

impl Roll {
    /// Whether no site uses secret weights.
    pub(crate) fn is_exact(self) -> bool {
        self.weighting_sites == 0
    }

    pub(super) fn has_thresholds(self) -> bool {
        self.withholding_sites > 0
    }
}

/// A site's rule, and what its weights are derived from. It has no `Debug`, so that the key cannot reach a log.
#[derive(Clone, Copy)]
pub(crate) struct SiteSecret {
    pub(crate) rule: DisclosureRule,
    /// A digest of the site's rows and rule.
    key: Seed,
    /// What the weights are for: training, or one analysis.
    purpose: Seed,
}

impl SiteSecret {
    /// `rows` is a digest of all that the site's table holds.
    pub(crate) fn new(rule: DisclosureRule, rows: Seed) -> Self {
        Self { rule, key: Seed::of(&(rows.0, rule)), purpose: Seed(0) }
    }

    /// The secret for one analysis. `analysis` must cover all that decides which recorded values it sums.
    pub(crate) fn for_analysis(self, analysis: Seed) -> Self {
        Self { purpose: analysis, ..self }
    }

    pub(crate) fn answer_roll_call(self) -> RollSums {
        let fingerprint = Seed::of(&("fingerprint", self.key.0)).0;
        RollSums {
            fingerprint: std::array::from_fn(|part| Count::of(((fingerprint >> (16 * part)) as u16).into())),
            weighting_sites: Count::of((!self.rule.is_exact()).into()),
            withholding_sites: Count::of((!self.rule.is_off()).into()),
        }
    }

    /// The site's lasting weights among the sites of this `roll`.
    pub(crate) fn weights(self, roll: Roll) -> SecretWeights {
        if self.rule.is_exact() {
            return SecretWeights::default();
        }
        // Any one site can take its own noise away, so all but one must add enough.
        let sharers = if self.rule.is_masked() { roll.weighting_sites.saturating_sub(1).max(1) } else { 1 };
        let seed = Seed::of(&(self.key.0, roll.fingerprint, self.purpose.0));
        SecretWeights::lasting_by(seed, f64::from(sharers).recip())
    }
}
