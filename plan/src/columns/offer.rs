//! What a site says about one of its columns.

use crate::names::name_key;

/// What a column holds at one site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Content {
    /// No cell is recorded, or the site does not say.
    #[default]
    Empty,
    /// Measurements.
    Numbers,
    /// A few whole numbers, which are categories unless another site has more.
    Codes,
    /// Categories.
    Labels,
}

impl Content {
    /// Its name in JSON and in the output of `site-agent check`.
    pub fn key(self) -> &'static str {
        match self {
            Self::Empty => "empty",
            Self::Numbers => "numbers",
            Self::Codes => "codes",
            Self::Labels => "labels",
        }
    }
}

/// A column that a site puts forward for a study.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// The column's name in the study.
    pub name: String,
    /// What its cells hold.
    pub content: Content,
    /// The categories that enough of the site's patients hold.
    pub labels: Vec<String>,
    /// Each label's place among the file's value labels, in the order of their codes. It is empty if the file has none.
    pub ranks: Vec<u32>,
}

impl Offer {
    /// The offer of a column of measurements.
    pub fn of_numbers(name: &str) -> Self {
        Self { name: name.to_owned(), content: Content::Numbers, ..Self::default() }
    }
}

/// Whether the column `name` is among the `offers`, however it is spelt.
pub fn is_offered(offers: &[Offer], name: &str) -> bool {
    let key = name_key(name);
    offers.iter().any(|offer| name_key(&offer.name) == key)
}
