//! A doubt about what a table's cells mean. It says what was found, what was done about it, and the line that decides.
//!
//! What is done never invents a value or changes a recorded one. No doubt quotes a cell, but for a code that stands for none.

use std::fmt;

use htree_plan::DoubtKind;
use serde::Serialize;

/// A table is the odd one if no more of the model's rows than this are like its own. Of two equal sites, both are.
pub(super) const MOST_ALIKE: f64 = 0.55;
/// So many columns with one code suggest that the whole file uses it.
const SHARED_BY: usize = 3;

/// A doubt about what a table's cells mean. It is displayed as a warning that names the remedy.
#[derive(Clone)]
pub struct Doubt {
    pub(super) kind: DoubtKind,
    /// The columns that it concerns. There are none if it is about the whole table.
    pub(super) columns: Vec<DoubtedColumn>,
    text: String,
    remedy: Remedy,
}

/// A column, and the cells of it that a doubt rests on.
#[derive(Clone, Serialize)]
pub(super) struct DoubtedColumn {
    pub(super) name: String,
    pub(super) rows: u64,
    /// The line of the first such cell, where the user should look at the cells.
    pub(super) line: Option<u64>,
}

/// The line of the plan or the settings that decides.
#[derive(Clone, PartialEq)]
pub(super) enum Remedy {
    None,
    /// The columns are listed under this key.
    Listed(&'static str),
    /// Each column gets these spellings.
    Spelt(Vec<String>),
    /// Each column gets this text.
    Each(String),
    /// These lines are given as they are.
    Whole(String),
}

/// A name as a key in TOML.
pub(super) fn toml_key(name: &str) -> String {
    let is_bare =
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if is_bare { name.to_owned() } else { quoted(name) }
}

/// A value as TOML. JSON's strings and lists of them are TOML's too.
pub(super) fn quoted(value: &(impl Serialize + ?Sized)) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

fn list(texts: impl Iterator<Item = impl AsRef<str>>) -> String {
    format!("[{}]", Vec::from_iter(texts.map(|text| quoted(text.as_ref()))).join(", "))
}

impl DoubtedColumn {
    pub(super) fn new(name: &str, rows: u64) -> Self {
        Self { name: name.to_owned(), rows, line: None }
    }
}

impl Doubt {
    pub(super) fn of_file(kind: DoubtKind, text: String) -> Self {
        Self { kind, columns: Vec::new(), text, remedy: Remedy::None }
    }

    /// A doubt about one column. `text` goes on after the column's name, and leads up to the `remedy`.
    pub(super) fn new(
        kind: DoubtKind,
        column: DoubtedColumn,
        text: impl Into<String>,
        remedy: Remedy,
    ) -> Self {
        Self { kind, columns: vec![column], text: text.into(), remedy }
    }

    /// What the doubt is about.
    pub fn kind(&self) -> DoubtKind {
        self.kind
    }

    /// A few words on the doubt, if it concerns the column `name`.
    pub(crate) fn title_for(&self, name: &str) -> Option<&'static str> {
        self.columns.iter().any(|column| column.name == name).then(|| self.kind.title())
    }

    /// Sorts the `doubts`, the most harmful first, and makes one of those that say the same of several columns.
    pub fn grouped(doubts: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut all = Vec::from_iter(doubts);
        all.sort_by(|a, b| (a.kind, &a.text).cmp(&(b.kind, &b.text)));
        all.dedup_by(|next, last| {
            let is_alike = (next.kind, &next.text, &next.remedy) == (last.kind, &last.text, &last.remedy);
            last.columns.extend(next.columns.iter().filter(|_| is_alike).cloned());
            is_alike
        });
        all
    }

    fn lines(&self) -> Vec<String> {
        let names = || self.columns.iter().map(|column| &column.name);
        match &self.remedy {
            Remedy::None => Vec::new(),
            Remedy::Listed(key) => vec![format!("{key} = {}", list(names()))],
            Remedy::Spelt(texts) => {
                // Any other number may be a true value elsewhere.
                let is_shared =
                    self.columns.len() >= SHARED_BY && texts.iter().all(|text| text.starts_with('-'));
                let keys =
                    if is_shared { vec![quoted("*")] } else { names().map(|name| toml_key(name)).collect() };
                keys.into_iter().map(|key| format!("{key} = {}", list(texts.iter()))).collect()
            }
            Remedy::Each(text) => {
                names().map(|name| format!("{} = {}", toml_key(name), quoted(text))).collect()
            }
            Remedy::Whole(line) => line.lines().map(String::from).collect(),
        }
    }
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (nth, DoubtedColumn { name, rows, line }) in self.columns.iter().enumerate() {
            let start = if nth > 0 {
                ","
            } else if self.columns.len() > 1 {
                "Columns"
            } else {
                "Column"
            };
            match (rows, line) {
                (1, Some(line)) => write!(f, "{start} {name:?} (line {line})"),
                (_, Some(line)) => write!(f, "{start} {name:?} ({rows} rows, from line {line})"),
                (1, None) => write!(f, "{start} {name:?} (1 row)"),
                (_, None) => write!(f, "{start} {name:?} ({rows} rows)"),
            }?;
        }
        write!(f, "{}{}", if self.columns.is_empty() { "" } else { ": " }, self.text)?;
        match self.lines().join(" and on the next line ") {
            lines if lines.is_empty() => Ok(()),
            lines => write!(f, ": {lines}"),
        }
    }
}

impl Serialize for Doubt {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (kind, message) = (self.kind.key(), self.to_string());
        serde_json::json!({ "kind": kind, "columns": self.columns, "message": message, "lines": self.lines() }).serialize(serializer)
    }
}
