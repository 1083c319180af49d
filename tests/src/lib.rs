//! Helpers for tests that use the programs as a user would. The tests are in `suite/`.

mod proxy;
mod sandbox;
mod sheet;
mod tables;

pub use proxy::Proxy;
pub use sandbox::{Finished, Running, Sandbox, eventually};
pub use sheet::Sheet;
pub use tables::{Dice, clinic, table};

/// A file among the real clinical tables.
pub fn real_data(name: &str) -> std::path::PathBuf {
    std::path::Path::new(&std::env::var("HTREE_DATA").expect("HTREE_DATA names the folder of real tables"))
        .join(name)
}
