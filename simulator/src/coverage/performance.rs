//! How a method of fitting performs over many studies, and the table that shows it.

use std::fmt;

use htree_model::Coefficient;

/// How one method of fitting performs on one coefficient, over all replicates.
pub struct Performance {
    /// The kind of study, the outcome and the term.
    pub coefficient: String,
    /// How the regression is fitted.
    pub way: &'static str,
    /// The mean error, as a share of the true value, or where that is zero of the mean standard error.
    pub bias: f64,
    /// The Monte Carlo standard error of the bias.
    pub bias_error: f64,
    /// Whether the true value is zero.
    pub is_null: bool,
    /// The share of 95% intervals that hold the true value.
    pub coverage: f64,
    /// The mean width of the 95% intervals.
    pub width: f64,
    /// The number of studies in which the method gave no coefficient.
    pub failures: usize,
    /// For a fit that checks the pooled one, the share of the studies in which they were said to disagree.
    pub alarms: Option<f64>,
}

/// What `simulator coverage` prints.
pub struct Coverage(pub Vec<Performance>);

impl Performance {
    /// `found` has each study's coefficient. There is no performance if none has one.
    pub(super) fn new(
        coefficient: String,
        way: &'static str,
        truth: f64,
        found: &[Option<&Coefficient>],
    ) -> Option<Self> {
        let count = Some(found.iter().flatten().count() as f64).filter(|&count| count > 0.0)?;
        let mean = |statistic: &dyn Fn(&Coefficient) -> f64| {
            found.iter().flatten().map(|fitted| statistic(fitted)).sum::<f64>() / count
        };
        let unit = if truth == 0.0 { mean(&|fitted| fitted.standard_error) } else { truth };
        let bias = mean(&|fitted| (fitted.estimate - truth) / unit);
        Some(Self {
            coefficient,
            way,
            bias,
            bias_error: (mean(&|fitted| ((fitted.estimate - truth) / unit - bias).powi(2)) / (count - 1.0))
                .sqrt(),
            is_null: truth == 0.0,
            coverage: mean(&|fitted| f64::from((fitted.interval.0..=fitted.interval.1).contains(&truth))),
            width: mean(&|fitted| fitted.interval.1 - fitted.interval.0),
            failures: found.len() - count as usize,
            alarms: None,
        })
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(names) = self.0.iter().map(|line| line.coefficient.len()).max() else {
            return write!(f, "The tables are written.");
        };
        writeln!(
            f,
            "{:names$}  {:20}  {:>15}  {:>8}  {:>6}",
            "coefficient", "fit", "bias (its SE)", "coverage", "width"
        )?;
        for Performance { coefficient, way, bias, bias_error, is_null, coverage, width, failures, alarms } in
            &self.0
        {
            let bias = match is_null {
                true => format!("{bias:+.2} SE ({bias_error:.2})"),
                false => format!("{:+.1}% ({:.1})", 100.0 * bias, 100.0 * bias_error),
            };
            write!(
                f,
                "{coefficient:names$}  {way:20}  {bias:>15}  {:>7.1}%  {width:>6.3}",
                100.0 * coverage
            )?;
            alarms.iter().try_for_each(|alarms| write!(f, "  disagrees in {:.1}%", 100.0 * alarms))?;
            (*failures > 0).then(|| write!(f, "  no fit in {failures}")).transpose()?;
            writeln!(f)?;
        }
        Ok(())
    }
}
