//! Running a study, and finding one figure in its result tables.

use htree_tests::{Dice, Sandbox, table};

pub(super) const EXACT: &str = "exact = true";
/// The chains forget where they start, so more training would only take time.
pub(super) const BRIEF: &str = "model.width = 8\ntraining = { rounds = 2, refits = 6 }\n";

/// The columns that set the lines of each result table apart.
fn key_columns(file: &str) -> &'static [&'static str] {
    match file {
        "tables" => &["analysis", "group", "column", "label", "statistic"],
        "survival" => &["analysis", "group", "time"],
        "statistics" => &["analysis", "statistic", "term"],
        "flow" => &["analysis", "step"],
        _ => &["name", "fit", "term"],
    }
}

/// A finished study, whose results are in `out`.
pub(super) struct Study {
    pub(super) sandbox: Sandbox,
    pub(super) printed: String,
}

impl Study {
    /// Runs a `plan` under a `policy` on these `tables`, whose sites are named by their numbers.
    pub(super) fn of(plan: &str, policy: &str, tables: impl IntoIterator<Item = String>) -> Self {
        let (sandbox, mut line) =
            (Sandbox::default(), "simulator run --out out --plan plan.toml --policy policy.toml".to_owned());
        for (site, text) in tables.into_iter().enumerate() {
            sandbox.write(&format!("{site}.csv"), text);
            line += &format!(" {site}.csv");
        }
        let printed = sandbox.write("plan.toml", plan).write("policy.toml", policy).run(&line).stdout;
        Self { sandbox, printed }
    }

    /// Runs a `plan` at three sites, each with so many patients. `lines` makes one's rows from their number.
    pub(super) fn simulated(
        (plan, policy): (&str, &str),
        header: &str,
        patients: usize,
        mut lines: impl FnMut(usize, &mut Dice) -> String,
    ) -> Self {
        Self::of(
            &format!("{BRIEF}{plan}"),
            policy,
            (0..3).map(|site| table(header, patients, site, &mut lines)),
        )
    }

    /// The figure in a `column` of the line of a `file` whose [`key_columns`], joined by semicolons, are this `key`.
    pub(super) fn find(&self, file: &str, key: &str, column: &str) -> Option<f64> {
        let sheet = self.sandbox.sheet(&format!("out/{file}.csv"));
        let keys = Vec::from_iter(key_columns(file).iter().map(|name| sheet.column(name)));
        let line = (0..sheet.rows.len())
            .find(|&line| Vec::from_iter(keys.iter().map(|cells| cells[line])).join(";") == key)?;
        sheet.column(column)[line].parse().ok()
    }

    #[track_caller]
    pub(super) fn figure(&self, file: &str, key: &str, column: &str) -> f64 {
        self.find(file, key, column)
            .unwrap_or_else(|| panic!("no {column} of {key} in {file}: {}", self.printed))
    }

    /// Asserts that the `truth` is within one and a half times an interval, and that this is no wider than `widest`.
    #[track_caller]
    pub(super) fn assert_finds(&self, file: &str, key: &str, truth: f64, widest: f64) {
        let [low, high] = ["low95", "high95"].map(|end| self.figure(file, key, end));
        assert!(
            (truth - (low + high) / 2.0).abs() < 0.75 * (high - low) && high - low < widest,
            "{key}: {low} to {high} is not {truth}"
        );
    }
}
