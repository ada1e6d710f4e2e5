//! Long lists of numbers travel as their bytes, which is many times quicker than one by one. All
//! ranks have the same byte order. For a field, use `#[serde(with = "bulk")]`.

use bytemuck::Pod;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::{ByteBuf, Bytes};

/// No run of bytes in a message is longer.
pub(super) const RUN_BYTES: usize = 1 << 16;

pub fn serialize<T: Pod, S: Serializer>(numbers: &[T], serializer: S) -> Result<S::Ok, S::Error> {
    let bytes: &[u8] = bytemuck::cast_slice(numbers);
    serializer.collect_seq(bytes.chunks(RUN_BYTES).map(Bytes::new))
}

pub fn deserialize<'de, T: Pod, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    let runs = Vec::<ByteBuf>::deserialize(deserializer)?;
    let length: usize = runs.iter().map(|run| run.len()).sum();
    let mut numbers = vec![T::zeroed(); length / size_of::<T>()];
    let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut numbers);
    for (to, run) in bytes.chunks_mut(RUN_BYTES).zip(runs) {
        to.copy_from_slice(&run);
    }
    Ok(numbers)
}

/// The same as a type, for a list of lists.
#[derive(Serialize, Deserialize)]
#[serde(bound = "T: Pod")]
pub struct Bulk<T>(#[serde(with = "self")] pub Vec<T>);
