//! The coordinator of a study. The stable interface is the `coordinator` command; these items serve
//! the simulator and the tests.

mod archive;
mod asking;
mod attendance;
mod authority;
mod checkpoint;
mod folder;
mod job;
mod question_list;
mod question_status;
mod registry;
pub mod results;
pub mod rounds;
mod server;
mod settings;
mod status;

pub use archive::Archived;
pub use folder::Folder;
pub use server::{Server, serve_status_page};
pub use status::StudyStatus;
