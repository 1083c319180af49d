//! What a study's results rest on: whether this site's patients are in them, and whether its table is still the same.

use anyhow::Result;
use htree_model::Model;
use htree_support::listing::listing;
use htree_table::{Binding, PrivateTable};

use super::Participant;
use crate::privacy::{Ledger, study_plan};

const STALE: &str = "These results are stale: this site's table has changed since the study. The model, its accuracy and any regressions rest on the table as it was, and only the completed table is new. A further question uses the table as it now is.";
const LATE: &str = "This site's patients are in none of these results. It joined after training, so the model and any regressions rest on the other sites alone. It can take part in further questions.";
const NOT_IN_THE_REGRESSIONS: &str = "This site's patients are in none of the regressions. It had dropped out when they were fitted. It can take part in further questions.";

impl Participant {
    /// The digest of the rows with which the site took part in the finished study, if it did.
    pub(super) fn trained_rows(&self) -> Result<Option<String>> {
        let (study, ledger) =
            (&self.finished()?.study, Ledger::read(self.state.folder(), self.policy.ledger())?);
        Ok(self.state.memory.rows_of(study).or(ledger.table_of(study)).map(String::from))
    }

    /// Notes the digest of the `rows` that files with this `fingerprint` hold.
    pub(super) fn note_rows(&mut self, fingerprint: &str, rows: &str) {
        self.state
            .memory
            .finished
            .iter_mut()
            .for_each(|finished| finished.last_read = Some((fingerprint.into(), rows.into())));
    }

    /// The digest of the table's rows as the finished study, which has this `model`, would read them now. The files have this `fingerprint`.
    pub(super) fn present_rows(&mut self, fingerprint: &str, model: &Model) -> Result<String> {
        let finished = self.finished()?;
        if let Some((_, rows)) = finished.last_read.as_ref().filter(|(known, _)| known == fingerprint) {
            return Ok(rows.clone());
        }
        let (plan, mut input) = (study_plan(&finished.plan)?, self.input.clone());
        input.conventions = self.state.conventions(&finished.study, model.schema());
        let (_, rows) = match plan.privacy {
            Some(_) => PrivateTable::open(&input, &self.policy.spec(&plan), &plan)?.rows(model.schema())?,
            None => Binding::new(&self.policy.open(&input, &plan)?, model.schema(), self.policy.min_count)
                .rows_with_digest()?,
        };
        self.note_rows(fingerprint, &rows);
        Ok(rows)
    }

    /// What the user must know of the finished study's results, if the table's rows now have this digest.
    pub(super) fn caveats(&self, rows: Option<&str>) -> Result<Vec<String>> {
        let (finished, trained_on) = (self.finished()?, self.trained_rows()?);
        // Earlier releases named no sites.
        let lacks_site =
            |sites: &[String]| !sites.is_empty() && !sites.iter().any(|site| site == self.site.as_str());
        let evaluation = &finished.evaluation;
        let is_late =
            lacks_site(&evaluation.site_names) || (evaluation.site_names.is_empty() && trained_on.is_none());
        let has_dropped_out = evaluation.rosters().any(|sites| lacks_site(sites));
        let is_stale = |then: &Option<String>| then.is_some() && then.as_deref() != rows;
        let stale_answers = Vec::from_iter(
            finished.answers.iter().filter(|(_, then)| is_stale(then)).map(|(name, _)| format!("{name:?}")),
        );
        let of_study = [
            (is_late, LATE),
            (has_dropped_out && !is_late, NOT_IN_THE_REGRESSIONS),
            (is_stale(&trained_on) && !is_late, STALE),
        ];
        if !stale_answers.is_empty() {
            tracing::warn!(
                "the answers to {} are stale, because they rest on this site's table as it was then",
                listing(&stale_answers)
            );
        }
        Ok(of_study.into_iter().filter(|&(holds, _)| holds).map(|(_, caveat)| caveat.to_owned()).collect())
    }
}
