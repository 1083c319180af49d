//! One schema from the columns that the sites offer.

mod agreement;
mod category_order;
mod further;
mod offer;
mod private;

pub(crate) use agreement::MOST_CODES;
pub use agreement::{agree, lone};
pub use further::amend;
pub use offer::{Content, Offer, is_offered};
pub use private::{agree_privately, check_private_analyses};
