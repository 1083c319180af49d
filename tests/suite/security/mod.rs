//! Who may take part, and what may leave a site.

mod identity;
mod permissions;
mod policy;
mod privacy;
mod private;
mod screening;
