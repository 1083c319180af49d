//! The column statistics, in the order in which they are summed: the `roll_call`, `counts`, `moments`, `bins`, `reading_errors`, and the network's
//! `linear_initialisation`.

mod bins;
mod counts;
mod linear_initialisation;
mod moments;
mod reading_errors;
mod roll_call;

pub(crate) use bins::Bins;
pub(crate) use counts::Counts;
pub(crate) use linear_initialisation::{InitialEmStep, LinearInitialisation};
pub(crate) use moments::{ColumnMoments, MomentRequest};
pub(crate) use reading_errors::ReadingErrors;
pub(crate) use roll_call::RollCall;
