//! Values that are missing not at random (MNAR): estimating their shift by a selection model, and a sensitivity
//! analysis over assumed shifts.

mod selection;
mod sensitivity;
mod stage;

pub(crate) use sensitivity::SHIFT_MULTIPLES;
pub(crate) use stage::ShiftEstimation;
