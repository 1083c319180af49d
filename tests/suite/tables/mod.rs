//! Reading and writing tables as hospitals really keep them.

mod awkward_tables;
mod between_sites;
mod damage;
mod doubts;
pub(crate) mod exports;
pub(crate) mod file_forms;
mod meanings;
mod other_formats;
mod round_trip;
