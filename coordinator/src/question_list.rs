//! The questions that the operator has asked of the current study.

use htree_proto::questions::QuestionName;
use serde::{Deserialize, Serialize};

/// The content of `questions.json`, oldest first. `ask` and `withdraw` write it, and `serve` only reads it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct QuestionList {
    pub(crate) questions: Vec<Asked>,
}

/// A question as the operator asked it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Asked {
    /// Random hexadecimal digits. A question that is asked again, after it was refused or withdrawn, gets others.
    pub id: String,
    /// The id of the study that it is asked of.
    pub study: String,
    /// The stem of its file.
    pub name: QuestionName,
    /// The content of its file.
    pub text: String,
    /// Whether the operator has withdrawn it.
    pub is_withdrawn: bool,
}

impl QuestionList {
    pub(crate) fn find(&self, name: &str) -> Option<&Asked> {
        self.questions.iter().find(|asked| asked.name.is(name))
    }
}
