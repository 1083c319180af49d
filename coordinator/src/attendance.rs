//! The history of a study's rosters, which its status and its report show.

use std::collections::BTreeMap;
use std::fmt;

use htree_model::{Phase, Progress};
use htree_proto::identity::SiteName;
use serde::{Deserialize, Serialize};

/// Who took part, from one sum on until the roster next changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attendance {
    /// The phase of the first sum over this roster.
    phase: Phase,
    /// The rounds of training done before that sum.
    round: u32,
    /// The sites whose shares were added.
    pub(crate) present: Vec<SiteName>,
    /// The study's other sites, each with the reason for its absence.
    pub(crate) absent: BTreeMap<SiteName, String>,
}

impl Attendance {
    /// An entry that begins when the job has come as far as `progress`.
    pub(crate) fn new(
        progress: Progress,
        present: Vec<SiteName>,
        absent: BTreeMap<SiteName, String>,
    ) -> Self {
        Self { phase: progress.phase, round: progress.round, present, absent }
    }
}

impl fmt::Display for Attendance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let present: Vec<&str> = self.present.iter().map(SiteName::as_str).collect();
        match self.phase {
            Phase::Statistics => write!(f, "From the start: ")?,
            Phase::Training => write!(f, "From round {}: ", self.round + 1)?,
            phase => write!(f, "From the phase {:?}: ", phase.name())?,
        }
        f.write_str(&present.join(", "))?;
        self.absent.iter().try_for_each(|(site, reason)| write!(f, "; without {site} ({reason})"))
    }
}
