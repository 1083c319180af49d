//! A serde adapter that stores `f32`s as one run of little-endian bytes, which is far quicker than one by
//! one.

use serde::{Deserializer, Serializer};

pub(crate) fn to_bytes(values: &[f32]) -> Vec<u8> {
    let words: Vec<[u8; 4]> = values.iter().map(|value| value.to_le_bytes()).collect();
    words.into_flattened()
}

pub(crate) fn from_bytes(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().map(|word| f32::from_le_bytes(*word)).collect()
}

pub(crate) fn serialize<S: Serializer>(values: &[f32], serializer: S) -> Result<S::Ok, S::Error> {
    if cfg!(target_endian = "little") {
        serializer.serialize_bytes(bytemuck::cast_slice(values))
    } else {
        serializer.serialize_bytes(&to_bytes(values))
    }
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>, T: From<Vec<f32>>>(
    deserializer: D,
) -> Result<T, D::Error> {
    Ok(from_bytes(&serde_bytes::deserialize::<std::borrow::Cow<[u8]>, _>(deserializer)?).into())
}
