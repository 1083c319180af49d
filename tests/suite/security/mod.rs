//! Who may take part, and what may leave a site.

mod identity;
mod ledger;
mod permissions;
mod policy;
mod privacy;
mod private;
mod private_cells;
mod screening;
