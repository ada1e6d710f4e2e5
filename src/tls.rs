//! TLS for what this program asks of other servers.

/// Must come before the first request by reqwest.
pub fn install_provider() {
    // Fails only where a provider is installed already.
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but the other provider needs a long C build"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
}
