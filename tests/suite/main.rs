//! One test program, so that the workspace is linked once.

mod documented;
mod estimates;
mod formats;
mod layout;
mod mistakes;
mod papers;
mod security;
mod stages;
mod stored_fits;
mod studies;
mod tables;
