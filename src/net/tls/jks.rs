//! Java's trust store, in the JKS format that every version reads.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY as SHA1, SHA1_OUTPUT_LEN, digest};
use rustls::pki_types::CertificateDer;

/// The magic number and the version. The number of entries follows.
const HEADER: [u8; 8] = [0xfe, 0xed, 0xfe, 0xed, 0, 0, 0, 2];
const TRUSTED_CERTIFICATE: u32 = 2;

/// The `original` store with `ca` added. One in another format is made anew from `roots`.
pub fn with_root(original: &[u8], ca: &CertificateDer, roots: &[CertificateDer]) -> Vec<u8> {
    let (count, kept, roots) = match entries_of(original) {
        Some((count, entries)) => (count, entries, &[][..]),
        None => (0, &[][..], roots),
    };
    let count = count.saturating_add(1 + roots.len() as u32);
    let mut store = [&HEADER[..], &count.to_be_bytes(), kept].concat();
    for (number, certificate) in [ca].into_iter().chain(roots).enumerate() {
        let text = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();
        store.extend(TRUSTED_CERTIFICATE.to_be_bytes());
        store.extend(text(&format!("atn-gate-{number}")));
        // When it was added.
        store.extend(0u64.to_be_bytes());
        store.extend(text("X.509"));
        store.extend((certificate.len() as u32).to_be_bytes());
        store.extend(certificate.as_ref());
    }
    // The format's checksum covers the store's well-known password and a fixed phrase.
    let password: Vec<u8> = "changeit".encode_utf16().flat_map(u16::to_be_bytes).collect();
    let checksum = digest(&SHA1, &[&password[..], b"Mighty Aphrodite", &store].concat());
    store.extend(checksum.as_ref());
    store
}

fn entries_of(store: &[u8]) -> Option<(u32, &[u8])> {
    let (count, rest) = store.strip_prefix(&HEADER)?.split_first_chunk()?;
    let (entries, _) = rest.split_last_chunk::<SHA1_OUTPUT_LEN>()?;
    Some((u32::from_be_bytes(*count), entries))
}
