//! A trained model on disk: the shared model's file, and a site's own.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::{Model, Site};
use htree_support::{files, mistake};

/// The names of the model file and the site file in a state folder.
pub(crate) const MODEL: &str = "model.safetensors";
pub(crate) const SITE: &str = "site.safetensors";

pub(crate) fn load_model(path: &Path) -> Result<Model> {
    Model::from_bytes(&files::read(path)?).map_err(|error| {
        mistake!("cannot use {}: {error}; name the model.safetensors that a study wrote", path.display())
    })
}

/// What a table is completed with.
#[derive(Clone, Debug, clap::Args)]
pub struct ModelFiles {
    /// The model.safetensors that a study wrote
    #[arg(long, value_name = "FILE")]
    pub model: PathBuf,
    /// This site's adaptation of that model [default: the site.safetensors beside the model, if there is one]
    #[arg(long, value_name = "FILE")]
    pub site: Option<PathBuf>,
}

impl ModelFiles {
    /// The two files of a state folder.
    pub(crate) fn within(folder: &Path) -> Self {
        Self { model: folder.join(MODEL), site: Some(folder.join(SITE)) }
    }

    /// Adds the site file that lies beside the model, unless another is named.
    pub(crate) fn found(self) -> Self {
        let beside = Some(self.model.with_file_name(SITE)).filter(|path| path.exists());
        Self { site: self.site.or(beside), ..self }
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &Path> {
        [self.model.as_path()].into_iter().chain(self.site.as_deref())
    }

    /// The model as it suits the site, and the warnings of the site file.
    pub(crate) fn load(&self) -> Result<(Model, Vec<String>)> {
        let model = load_model(&self.model)?;
        let Some(path) = &self.site else { return Ok((model, Vec::new())) };
        let adapted = Site::from_bytes(&files::read(path)?)
            .and_then(|site| Ok((site.adapt(model)?, site.warnings().to_vec())));
        adapted.map_err(|error| {
            mistake!(
                "cannot use {} with {}: {error}; give this model's own site file with --site, or run site-agent on the site's table again, which writes it",
                path.display(),
                self.model.display()
            )
        })
    }
}

impl std::fmt::Display for ModelFiles {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        writeln!(f, "Model: {}", self.model.display())?;
        match &self.site {
            Some(site) => writeln!(f, "Site file: {}", site.display()),
            None => writeln!(f, "Site file: none, so the shared model was used as it is"),
        }
    }
}
