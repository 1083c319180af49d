//! The model file: safetensors, with all that is not a weight as JSON in its metadata.

use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde::{Deserialize, Serialize};

use super::{MAX_WEIGHTS, Model};
use crate::error::{Error, well_formed};
use crate::math::packed;
use crate::network::Network;

/// Every format is the one before with further keys, whose defaults give the older meaning.
const FORMAT: u32 = 2;
/// The metadata has this one key, because safetensors writes several in no fixed order.
const KEY: &str = "htree";

#[derive(Serialize, Deserialize)]
struct Header<M> {
    format: u32,
    model: M,
}

/// A refit's weights are one flat tensor.
fn refit_name(at: usize) -> String {
    format!("refit.{at}")
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::Malformed(format!("this is not a whole model file ({cause})"))
}

impl Model {
    /// The model file's content. Equal models give equal bytes.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        // A site's own model must not pass for one that may be shared.
        if let Some(guide) = &self.guide {
            return guide.shared.to_bytes();
        }
        let mut header = Header { format: FORMAT, model: Self { weights: Vec::new(), ..self.clone() } };
        let refits =
            header.model.refits.iter_mut().map(|refit| packed::to_bytes(&std::mem::take(&mut refit.weights)));
        let refits: Vec<Vec<u8>> = refits.collect();
        let metadata = [(KEY.to_owned(), serde_json::to_string(&header).map_err(damaged)?)];
        let bytes = packed::to_bytes(&self.weights);
        let mut tensors = Vec::new();
        for (name, shape, place) in
            self.prepare()?.network.layers.tensors().filter(|_| self.privacy.is_none())
        {
            let view = TensorView::new(Dtype::F32, shape, &bytes[4 * place.start..4 * place.end]);
            tensors.push((name, view.map_err(damaged)?));
        }
        for (at, bytes) in refits.iter().enumerate().filter(|(_, bytes)| !bytes.is_empty()) {
            tensors.push((
                refit_name(at),
                TensorView::new(Dtype::F32, vec![bytes.len() / 4], bytes).map_err(damaged)?,
            ));
        }
        safetensors::serialize(tensors, Some(metadata.into())).map_err(damaged)
    }

    /// Reads a model file's content.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let (_, metadata) = SafeTensors::read_metadata(bytes).map_err(damaged)?;
        let json = metadata.metadata().as_ref().and_then(|metadata| metadata.get(KEY));
        let json = json.ok_or_else(|| damaged("it was written by another program"))?;
        let Header { format, model: serde::de::IgnoredAny } = serde_json::from_str(json).map_err(damaged)?;
        if !(1..=FORMAT).contains(&format) {
            return Err(Error::Malformed(format!(
                "the model file has format {format}, but this release reads formats up to {FORMAT}; install a newer release"
            )));
        }
        let mut model = serde_json::from_str::<Header<Self>>(json).map_err(damaged)?.model;
        model.schema.check()?;
        model.hyperparameters.check()?;
        let layers = Network::new(&model.schema, &model.hyperparameters).layers;
        well_formed(layers.len() <= MAX_WEIGHTS, "sizes")?;
        let tensors = SafeTensors::deserialize(bytes).map_err(damaged)?;
        for (name, shape, _) in layers.tensors().filter(|_| model.privacy.is_none()) {
            let tensor = tensors.tensor(&name).map_err(damaged)?;
            well_formed(tensor.dtype() == Dtype::F32 && tensor.shape() == shape, "weights")?;
            model.weights.extend(packed::from_bytes(tensor.data()));
        }
        let is_network_refitted = model.draws_from_network(&model.prepare()?.network.layout);
        for at in 0..model.refits.len() {
            if is_network_refitted {
                let tensor = tensors.tensor(&refit_name(at)).map_err(damaged)?;
                well_formed(tensor.dtype() == Dtype::F32 && tensor.shape() == [layers.len()], "refits")?;
                model.refits[at].weights = packed::from_bytes(tensor.data());
            }
            model.for_draw(at).prepare()?;
        }
        Ok(model)
    }
}
