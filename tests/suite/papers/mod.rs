//! What a clinical paper reports: tables, curves, tests, and what follows from a fit.

mod agreement;
mod crossings;
mod protection;
mod results;
mod stroke_trial;
