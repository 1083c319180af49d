//! All the procedures that may follow one regression, which take their steps side by side.

use serde::{Deserialize, Serialize};

use super::average_effect::AverageEffect;
use super::heterogeneity::Heterogeneity;
use super::kaplan_meier::Curves;
use super::log_rank::LogRank;
use super::performance::Performance;
use super::procedure::{Findings, FinishedFit, Procedure, SiteFit};
use super::proportional_hazards::ProportionalHazards;
use crate::disclosure::{Protection, ProtectionSums, disclosable};
use crate::settings::{Regression, Survival};
use crate::stage::Caches;

/// Declares the state and the sums with a field for each procedure, and passes each call on to all of them.
macro_rules! procedures {
    ($($field:ident: $procedure:ty,)+) => {
        /// The state of the procedures of one regression.
        #[derive(Clone, Default, Serialize, Deserialize)]
        #[serde(default)]
        pub(crate) struct PostEstimation {
            /// Whether the procedures wait for their first sum, which finds out how the sites hide their patients.
            is_waiting: bool,
            $(#[serde(skip_serializing_if = "Option::is_none")] $field: Option<$procedure>,)+
        }

        disclosable! {
            /// A site's sums for one step, or their total. A procedure that has ended has none.
            #[derive(Default)]
            pub(crate) struct PostEstimationSums {
                protection: Option<ProtectionSums>,
                $($field: Option<<$procedure as Procedure>::Sums>,)+
            }
        }

        impl PostEstimation {
            pub(crate) fn new(regression: &Regression, survival: Option<&Survival>) -> Self {
                Self { is_waiting: $(<$procedure>::is_asked(regression, survival))||+, ..Self::default() }
            }

            /// Whether all its procedures are among those that the plan asks for, and can be those of the `fit`.
            pub(crate) fn fits(&self, fit: FinishedFit) -> bool {
                $(self.$field.iter().all(|procedure| <$procedure>::is_asked(fit.regression, fit.survival) && procedure.fits(fit)))&&+
            }

            pub(crate) fn is_open(&self) -> bool {
                self.is_waiting $(|| self.$field.iter().any(Procedure::is_open))+
            }

            pub(crate) fn zero_sums(&self, fit: FinishedFit) -> PostEstimationSums {
                PostEstimationSums {
                    protection: self.is_waiting.then(ProtectionSums::default),
                    $($field: self.$field.as_ref().filter(|procedure| procedure.is_open()).map(|procedure| procedure.zero_sums(fit)),)+
                }
            }

            pub(crate) fn sums(&self, site: SiteFit, caches: &mut Caches) -> PostEstimationSums {
                PostEstimationSums {
                    protection: self.is_waiting.then(|| site.secret.protection_sums()),
                    $($field: self.$field.as_ref().filter(|procedure| procedure.is_open()).map(|procedure| procedure.sums(site, caches)),)+
                }
            }

            pub(crate) fn absorb(&mut self, fit: FinishedFit, sums: &PostEstimationSums) {
                $(self.$field.iter_mut().zip(&sums.$field).for_each(|(procedure, sums)| procedure.absorb(fit, sums));)+
                if let Some(protection) = sums.protection.as_ref().map(Protection::from) {
                    *self = Self {
                        is_waiting: false,
                        $($field: <$procedure>::is_asked(fit.regression, fit.survival).then(|| <$procedure>::start(fit, protection)).flatten(),)+
                    };
                }
            }

            pub(crate) fn findings(&self, fit: FinishedFit) -> Findings {
                let mut findings = Findings::default();
                $(self.$field.iter().for_each(|procedure| procedure.report(fit, &mut findings));)+
                findings
            }
        }
    };
}

procedures! {
    proportional_hazards: ProportionalHazards,
    heterogeneity: Heterogeneity,
    average_effect: AverageEffect,
    performance: Performance,
    curves: Curves,
    log_rank: LogRank,
}
