//! One test program, so that the workspace is linked once.

mod accuracy;
mod analysis;
mod awkward_tables;
mod between_sites;
mod damage;
mod deployment;
mod documented;
mod doubts;
mod federation;
mod file_forms;
mod formats;
mod identity;
mod interruptions;
mod layout;
mod mistakes;
mod other_formats;
mod pages;
mod paper;
mod permissions;
mod policy;
mod privacy;
mod private;
mod processes;
mod regressions;
mod rules;
mod schedules;
mod screening;
mod shapes;
mod site_stage;
mod trial;
mod visits;

/// A plan for [`htree_tests::clinic`] tables that trains in a moment.
const QUICK: &str = "[gold]\nweight = \"reported\"\n[model]\nwidth = 16\n[training]\nrounds = 8\n";
