//! `atn-gate key new`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;

use super::Verdict;
use crate::jose::{PrivateKey, did};
use crate::store::state_dir::{self, SECRET};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a root key, and print its DID, thumbprint and public JWK
    #[command(after_help = "Example:\n  atn-gate key new root.jwk")]
    New {
        /// Where to write the private key. An existing file is never replaced
        #[arg(default_value = "key.jwk")]
        file: PathBuf,
    },
}

pub fn run(Command::New { file }: Command) -> Result<Verdict> {
    let key = PrivateKey::generate();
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
