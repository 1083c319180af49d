//! A site's report on its own table. It shows patients' values, and stays at the site.

mod columns;
mod contents;
mod corrections;
mod distributions;
mod gain;
mod methods;
mod missingness;
mod overview;

pub use contents::{ColumnSummary, Membership, Occasion, SiteReport};

use htree_model::{Error, Site};
use maud::html;

use crate::analyses::{disagreements, general_warnings, results_section};
use crate::evaluation::{
    accuracy_section, column_cautions, route_section, site_accuracy_section, subgroup_section,
};
use crate::page::{cautions, page};

/// Says in a few sentences how accurate the imputed and corrected values are at this site.
pub fn site_findings(site: &Site) -> Vec<String> {
    gain::sentences(site).into_iter().chain(corrections::sentences(site)).collect()
}

impl SiteReport<'_> {
    /// Renders the report as one HTML page.
    pub fn html(&self) -> Result<String, Error> {
        let (study, fitted) = (self.evaluation, self.fit_evaluation());
        let completions = self.model.complete(&self.sample)?;
        let imputed = self.imputed_columns();
        let varying =
            || imputed.iter().copied().filter(|&(column, missing)| !self.is_constant(column, missing));
        let names = Vec::from_iter(varying().map(|(column, _)| self.column(column).name()));
        let filled =
            Vec::from_iter(varying().filter(|&(column, _)| self.model.schema().pair_of(column).is_none()));
        let is_measured = self.is_measured();
        let (columns, pairs) = if is_measured {
            (self.site.columns(), self.site.pairs())
        } else {
            (&study.columns[..], &study.pairs[..])
        };
        let site_warnings =
            self.site.own_evaluation().into_iter().flat_map(|evaluation| &evaluation.warnings);
        let warnings = Vec::from_iter(general_warnings(study).into_iter().chain(site_warnings.cloned()));
        let content = html! {
            (cautions("Fits that disagree", &disagreements(study)))
            (gain::section(self.site, self.occasion.study.is_some(), is_measured))
            (overview::section(self))
            (cautions("Columns not to trust at this site", &column_cautions(columns, pairs, &names)))
            (cautions("Warnings about the file", self.warnings))
            (cautions("Warnings about the model", &warnings))
            (columns::section(self))
            (results_section(study, self.own_estimates))
            (subgroup_section(&fitted.subgroups, &self.subgroup_shares(&completions)))
            (missingness::section(self, &imputed))
            (distributions::section(self, &filled, &completions))
            (corrections::section(self, &completions)?)
            h2 { "For a methods section" }
            blockquote { (methods::paragraph(self)) }
            h2 { "For specialists" }
            (site_accuracy_section(self.site))
            @if study.sites > 1 { (accuracy_section(study)) }
            (route_section(fitted))
        };
        let origin =
            self.occasion.study.as_ref().map_or("No study".into(), |Membership { site, study, .. }| {
                format!("Site {site}, in the study {study}")
            });
        let subtitle = format!(
            "{origin}; {}. This report shows patients' values, so keep it with the table.",
            self.occasion.date
        );
        Ok(page(&format!("Report on {}", self.name), &subtitle, None, &content))
    }
}
