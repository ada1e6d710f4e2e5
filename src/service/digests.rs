//! Random texts and fingerprints.

/// So many random bytes, in hexadecimal.
pub(super) fn random_text(bytes: usize) -> String {
    hex::encode((0..bytes).map(|_| rand::random()).collect::<Vec<u8>>())
}

/// Equal for equal values.
pub(super) fn fingerprint(value: &serde_json::Value) -> String {
    hex::encode(<sha2::Sha256 as sha2::Digest>::digest(value.to_string()))
}
