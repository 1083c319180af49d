//! The model file: safetensors, with all that is not a weight as JSON in its metadata.

use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::{MAX_WEIGHTS, ModelRecord, SharedModel, StudyModel};
use crate::error::{Error, well_formed};
use crate::math::packed;
use crate::network::Network;

/// Every format is the one before with further keys, whose defaults give the older meaning.
const FORMAT: u32 = 3;
/// The metadata has this one key, because safetensors writes several in no fixed order.
const KEY: &str = "htree";
const BYTES_PER_WEIGHT: usize = size_of::<f32>();

#[derive(Serialize, Deserialize)]
struct Header<M> {
    format: u32,
    model: M,
}

/// The name of the flat tensor that holds a refit's weights.
fn refit_name(number: usize) -> String {
    format!("refit.{number}")
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::Malformed(format!("this is not a whole model file ({cause})"))
}

impl StudyModel {
    /// The model file's content. Equal models give equal bytes.
    pub(crate) fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let prepared = self.prepare()?;
        let mut record = ModelRecord::from(self.clone());
        let weights = packed::to_bytes(&std::mem::take(&mut record.weights));
        let refits =
            record.refits.iter_mut().map(|refit| packed::to_bytes(&std::mem::take(&mut refit.weights)));
        let refits = Vec::from_iter(refits);

        let mut tensors = Vec::new();
        if prepared.has_network() {
            for (name, shape, range) in prepared.network.layers.tensors() {
                let bytes = &weights[BYTES_PER_WEIGHT * range.start..BYTES_PER_WEIGHT * range.end];
                tensors.push((name, TensorView::new(Dtype::F32, shape, bytes).map_err(damaged)?));
            }
        }
        for (number, bytes) in refits.iter().enumerate().filter(|(_, bytes)| !bytes.is_empty()) {
            let tensor = TensorView::new(Dtype::F32, vec![bytes.len() / BYTES_PER_WEIGHT], bytes);
            tensors.push((refit_name(number), tensor.map_err(damaged)?));
        }
        let header = serde_json::to_string(&Header { format: FORMAT, model: record }).map_err(damaged)?;
        safetensors::serialize(tensors, Some([(KEY.to_owned(), header)].into())).map_err(damaged)
    }

    /// Reads and checks a model file's content.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let record = read_header(bytes)?;
        record.schema.check()?;
        record.hyperparameters.check()?;
        let network = Network::new(&record.schema, &record.hyperparameters);
        well_formed(network.layers.len() <= MAX_WEIGHTS, "sizes")?;
        let tensors = SafeTensors::deserialize(bytes).map_err(damaged)?;
        let mut model = Self::try_from(record)?;
        match &mut model {
            Self::Shared(model) => read_weights(model, &network, &tensors)?,
            Self::Private(model) => _ = model.prepare()?,
        }
        Ok(model)
    }
}

fn read_header(bytes: &[u8]) -> Result<ModelRecord, Error> {
    let (_, metadata) = SafeTensors::read_metadata(bytes).map_err(damaged)?;
    let json = metadata.metadata().as_ref().and_then(|metadata| metadata.get(KEY));
    let json = json.ok_or_else(|| damaged("it was written by another program"))?;
    let Header { format, model: IgnoredAny } = serde_json::from_str(json).map_err(damaged)?;
    if !(1..=FORMAT).contains(&format) {
        return Err(Error::Malformed(format!(
            "the model file has format {format}, but this release reads formats up to {FORMAT}; install a newer release"
        )));
    }
    Ok(serde_json::from_str::<Header<ModelRecord>>(json).map_err(damaged)?.model)
}

/// Gives the `model` and its refits their weights, and checks each of them.
fn read_weights(model: &mut SharedModel, network: &Network, tensors: &SafeTensors) -> Result<(), Error> {
    let read = |name: &str, shape: &[usize], part: &str| {
        let tensor = tensors.tensor(name).map_err(damaged)?;
        well_formed(tensor.dtype() == Dtype::F32 && tensor.shape() == shape, part)?;
        Ok::<_, Error>(packed::from_bytes(tensor.data()))
    };
    for (name, shape, _) in network.layers.tensors() {
        model.network.weights.extend(read(&name, &shape, "weights")?);
    }
    model.prepare()?;
    for (number, refit) in model.refits.iter_mut().enumerate() {
        if tensors.tensor(&refit_name(number)).is_ok() {
            refit.weights = read(&refit_name(number), &[network.layers.len()], "refits")?.into();
        }
    }
    (0..model.refits.len())
        .flat_map(|number| model.bootstrap_draw(number))
        .try_for_each(|draw| draw.prepare().map(drop))
}
