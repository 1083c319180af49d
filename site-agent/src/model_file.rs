//! A trained model on disk.

use std::path::Path;

use anyhow::Result;
use htree_model::Model;
use htree_support::{files, mistake};

/// Its name in a state folder.
pub(crate) const MODEL: &str = "model.safetensors";

pub(crate) fn load_model(path: &Path) -> Result<Model> {
    Model::from_bytes(&files::read(path)?).map_err(|error| {
        mistake!("cannot use {}: {error}; name the model.safetensors that a study wrote", path.display())
    })
}
