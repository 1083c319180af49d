//! The methods of [`Rule`] and [`Schema`] that check rules, for which those must be parsed and compiled.

use super::parser::SyntaxTree;
use super::rule_set::check;
use crate::data::{Column, Rule, Schema, name_key};
use crate::error::Error;

impl Rule {
    /// The names of the columns that the rule uses, its own first. Fails if its text is not an expression.
    pub fn columns(&self) -> Result<Vec<String>, Error> {
        let (syntax, mut names) = (SyntaxTree::of_rule(self)?, vec![&*self.column]);
        syntax.names(&mut names);
        Ok(names.into_iter().map(String::from).collect())
    }

    /// Checks `rules` as far as that can be done where only some columns are `known`.
    pub fn check_ahead(rules: &[Self], mut known: Vec<Column>) -> Result<(), Error> {
        for name in rules.iter().map(Self::columns).collect::<Result<Vec<_>, _>>()?.into_iter().flatten() {
            if !known.iter().any(|column| name_key(&column.name) == name_key(&name)) {
                known.push(Column::categorical(name, Vec::new()));
            }
        }
        check(&known.into(), rules)
    }
}

impl Schema {
    /// Makes every completed row and every draw keep to `rules`. An error names the rule, and the place in
    /// it.
    pub fn with_rules(mut self, rules: Vec<Rule>) -> Result<Self, Error> {
        check(&self.columns, &rules)?;
        self.rules = rules;
        Ok(self)
    }

    /// Checks the whole schema: its columns, its pairs and its rules.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.check_columns()?;
        check(&self.columns, &self.rules)
    }
}
