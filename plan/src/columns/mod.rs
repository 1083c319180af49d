//! One schema from the columns that the sites offer.

mod agreement;
mod category_order;
mod offer;
mod private;

pub use agreement::{agree, lone};
pub use offer::{Content, Offer, is_offered};
pub use private::{agree_privately, check_private_analyses};
