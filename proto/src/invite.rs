//! The file that lets a site enrol.

use std::path::Path;

use anyhow::Result;
use htree_support::{files, mistake};
use serde::{Deserialize, Serialize};

use crate::identity::{SiteName, trust};

const FORMAT: u32 = 1;

/// Where the coordinator is, how to recognise it, and a token that works once.
/// It has no `Debug`, so that the token cannot reach a log.
#[derive(Clone, Serialize, Deserialize)]
pub struct Invite {
    format: u32,
    /// The invited site.
    pub site: SiteName,
    /// The coordinator's address, as `host:port`.
    pub address: String,
    /// The one-time token.
    pub token: String,
    /// The certificate of the study's authority, in PEM. A site trusts no other.
    pub authority: String,
}

impl Invite {
    /// An invite in the current format.
    pub fn new(site: SiteName, address: String, token: String, authority: String) -> Self {
        Self { format: FORMAT, site, address, token, authority }
    }

    /// The text of the invite's file.
    pub fn to_text(&self) -> Result<String> {
        Ok(format!(
            "# Keep this private until it is used: site-agent --data local.csv --invite THIS_FILE\n{}",
            toml::to_string(self)?
        ))
    }

    /// Reads an invite file. Errors never quote it.
    pub fn load(path: &Path) -> Result<Self> {
        let invite = toml::from_str::<Self>(&files::read_text(path)?).ok();
        let invite = invite.filter(|invite| invite.format == FORMAT && trust(&invite.authority).is_ok());
        invite.ok_or_else(|| {
            mistake!(
                "{} is not a whole invite that this release can read; ask the study's operator for a new one",
                path.display()
            )
        })
    }
}
