//! `atn-gate key new`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;

use super::verdict::Verdict;
use crate::jose::{Algorithm, PrivateKey, did};
use crate::store::state_dir::{self, SECRET};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a root key, and print its DID, thumbprint and public JWK
    #[command(after_help = "Example:\n  atn-gate key new root.jwk")]
    New {
        /// Where to write the private key. An existing file is never replaced
        #[arg(default_value = "key.jwk")]
        file: PathBuf,
        /// EdDSA, ES256, ML-DSA-44, ML-DSA-65 or ML-DSA-87
        #[arg(long, default_value = "EdDSA")]
        alg: Algorithm,
    },
}

pub fn run(Command::New { file, alg }: Command) -> Result<Verdict> {
    let key = PrivateKey::generate_for(alg);
    write(&file, &key)?;
    let public = key.public();
    let description = json!({
        "file": file.to_string_lossy(),
        "did": did::of(&public),
        "thumbprint": public.thumbprint(),
        "jwk": public.jwk(),
    });
    say!("{description:#}")?;
    Ok(Verdict::Fine)
}

pub fn write(path: &Path, key: &PrivateKey) -> Result<()> {
    state_dir::create(path, SECRET, format!("{:#}\n", key.private_jwk()).as_bytes())
        .with_context(|| format!("cannot create {}", path.display()))
}
