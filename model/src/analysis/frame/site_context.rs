//! What an analysis needs to know of the site at which it is set up.

use crate::data::{Column, ColumnIndex, Rows, Rule, Schema};
use crate::disclosure::SiteSecret;
use crate::error::Error;
use crate::longitudinal::fixed_columns;
use crate::math::random::Seed;
use crate::roles::AnalysisModel;
use crate::rules::RuleSet;
use crate::site_data::Split;

/// What an analysis is told of the site at which it is set up.
pub(crate) struct SiteContext<'a> {
    pub(crate) schema: &'a Schema,
    pub(crate) rows: &'a Rows,
    /// The plan's rules, and those that the site has found.
    pub(crate) rules: &'a RuleSet<'a>,
    /// Whether a column is the same in all of a patient's rows.
    pub(crate) is_fixed: &'a dyn Fn(ColumnIndex) -> bool,
    /// What the analysis's secret weights come from.
    pub(crate) secret: SiteSecret,
    /// A digest of the model, on which the imputations depend.
    pub(crate) model_digest: Seed,
    /// The source of the site's randomness, which must stay secret.
    pub(crate) seed: Seed,
}

impl SiteContext<'_> {
    /// Calls `set_up` with what a site knows of its rows, which have the columns of the `model`'s analyses.
    pub(crate) fn with<T>(
        model: &AnalysisModel,
        (split, found_rules): (Split, &[Rule]),
        set_up: impl FnOnce(&SiteContext) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (schema, rows) = (model.schema(), split.rows());
        let (rules, fixed) =
            (RuleSet::new(schema, found_rules, Column::is_recorded)?, fixed_columns(schema, rows)?);
        set_up(&SiteContext {
            schema,
            rows,
            rules: &rules,
            is_fixed: &|column| fixed.contains(&column),
            secret: split.site_secret,
            model_digest: Seed::of(model),
            seed: split.secret.named("draws"),
        })
    }

    /// The context of the analysis with this digest. Nothing in it depends on what else the plan holds.
    pub(crate) fn for_analysis(&self, analysis: Seed) -> Self {
        Self { secret: self.secret.for_analysis(analysis), seed: self.seed.at(analysis.0), ..*self }
    }

    /// Whether a rule, or a patient's other rows, may decide a column's missing values.
    pub(crate) fn is_constrained(&self, column: ColumnIndex) -> bool {
        self.rules.binds(column) || (self.is_fixed)(column)
    }
}
