//! Whether imputations, draws and regressions are right, on seeded tables whose truth is known.

mod accuracy;
mod analysis;
mod events;
mod hiding;
mod paper;
mod regressions;
mod rules;
mod shapes;
mod site_learners;
mod site_stage;
mod trial;
mod validation;
mod visits;
