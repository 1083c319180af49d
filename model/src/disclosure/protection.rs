//! What the coordinator must know of the sites' rules, to choose how fine a histogram or a curve may be.

use serde::{Deserialize, Serialize};

use super::weights::PATIENTS_OF_NOISE;
use super::{Count, Flag, Roll, RollSums, SiteSecret, disclosable};

/// A sum cannot take a maximum, so each site says which of these its `min_count` exceeds.
const LEVELS: [u32; 22] =
    [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 15, 20, 25, 30, 40, 50, 100, 200, 1000, 10_000];

disclosable! {
    /// A site's answer, or the total.
    #[derive(Default)]
    pub(crate) struct ProtectionSums {
        roll: RollSums,
        exceeded: [Flag; LEVELS.len()],
        /// The sites that add noise to a count: without masks, and with them.
        noisy_sites: [Count; 2],
    }
}

/// How the sites of an analysis hide their patients.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Protection {
    pub(crate) roll: Roll,
    /// The strictest of the sites' thresholds, or a little more.
    pub(crate) min_count: f64,
    /// The variance of the lasting noise in the total of a count.
    pub(crate) count_variance: f64,
}

impl From<&ProtectionSums> for Protection {
    fn from(ProtectionSums { roll, exceeded, noisy_sites }: &ProtectionSums) -> Self {
        let level = LEVELS.into_iter().zip(exceeded).find(|(_, exceeded)| !exceeded.is_raised());
        let [unmasked, masked] = noisy_sites.map(Count::get);
        Self {
            roll: roll.into(),
            min_count: level.map_or(u32::MAX, |(level, _)| level).into(),
            count_variance: PATIENTS_OF_NOISE * (unmasked + masked / (unmasked + masked - 1.0).max(1.0)),
        }
    }
}

impl Protection {
    pub(crate) fn is_exact(self) -> bool {
        self.roll.is_exact()
    }

    /// Whether a pooled `count` may be published. With noise, it must not show whether there is nobody or somebody.
    pub(crate) fn allows(self, count: f64) -> bool {
        count.round() >= self.min_count || (self.is_exact() && count.round() == 0.0)
    }
}

impl SiteSecret {
    pub(crate) fn protection_sums(self) -> ProtectionSums {
        let is_noisy = |is_masked: bool| !self.rule.is_exact() && self.rule.is_masked() == is_masked;
        ProtectionSums {
            roll: self.answer_roll_call(),
            exceeded: LEVELS.map(|level| Flag::raised_if(self.rule.min_count() > level as usize)),
            noisy_sites: [false, true].map(|is_masked| Count::of(is_noisy(is_masked).into())),
        }
    }
}
