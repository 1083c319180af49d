//! Values that are missing not at random (MNAR): estimating their shift by a selection model, and a sensitivity
//! analysis over assumed shifts.

mod selection;
mod sensitivity;

pub(crate) use selection::{ChainShift, SelectionSums, SiteSelectionModel};
pub(crate) use sensitivity::SHIFT_MULTIPLES;
