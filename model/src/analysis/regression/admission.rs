//! Setting a regression up at a site: the cells that are imputed, and the rows that it may use.

use super::spec::RegressionSpec;
use crate::analysis::design::{Formula, Screen};
use crate::analysis::frame::{AnalysisFrame, InitialImputations, SiteContext};
use crate::data::ColumnIndex;
use crate::disclosure::{RowScreener, RowSet, Screened};
use crate::math::glm::Family;

/// A regression's initial imputations, with the rows that the disclosure rule admits to it.
pub(crate) struct AdmittedImputations(pub(super) InitialImputations, pub(super) Screened);

impl InitialImputations {
    /// Starts with no imputation of a regression's frame.
    ///
    /// A survival time or event is not imputed unless it is gold or a rule gives it: no chain could redraw it, and the
    /// model's imputation would weaken the hazard ratios.
    pub(crate) fn new(spec: &RegressionSpec, site: &SiteContext) -> Self {
        let formula = &spec.formula;
        let is_imputed = |position: usize| {
            let is_known = |column: ColumnIndex| {
                spec.schema.surrogate_of(column).is_some() || (site.is_constrained)(column)
            };
            formula.family != Family::Cox
                || position >= formula.outcome_columns
                || is_known(formula.columns[position])
        };
        Self::of(AnalysisFrame::new(site.rows, spec.fcs_model().columns, is_imputed))
    }

    /// The rows that are complete for the formula in some imputation, and those of them that may meet its `where`.
    pub(super) fn candidates(&self, formula: &Formula) -> [RowSet; 2] {
        let mut complete = self.frame.recorded.set_of([]);
        for imputation in &self.starts {
            complete |= self
                .frame
                .completed(imputation.iter().copied())
                .rows_where(|row| formula.observe(row).is_some());
        }
        let unimputed = self.frame.completed(self.frame.missing_cells.iter().map(|_| f32::NAN));
        let selected = &unimputed.rows_where(|row| formula.selects(row) != Some(false)) & &complete;
        [complete, selected]
    }

    /// Asks the disclosure rule which rows the regression may use.
    pub(crate) fn admit(
        self,
        spec: &RegressionSpec,
        site: &SiteContext,
        ledger: &mut RowScreener,
    ) -> AdmittedImputations {
        let (formula, cells) = (&spec.formula, self.cells_to_screen(spec.schema));
        let [_, rows] = self.candidates(formula);
        let screen = Screen::of(spec.schema, formula, &self.frame);
        let rows = screen.admit(ledger, &cells, rows, &(site.summed_row_sets)(&formula.columns));
        AdmittedImputations(self, rows)
    }
}
