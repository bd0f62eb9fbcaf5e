//! Python and Node bring roots of their own. An MCP client starts its servers with little but `PATH`,
//! so these would have no variable to tell them of the gate's CA.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::cli::text::shell_word;

/// The programs that get the variables back. `uvx` and `uv` make a new Python environment as they go.
const SHIMMED: [&str; 5] = ["node", "bun", "deno", "uv", "uvx"];
const VARIABLES: [&str; 4] =
    ["NODE_EXTRA_CA_CERTS", "DENO_CERT", "SSL_CERT_FILE", "REQUESTS_CA_BUNDLE"];

fn search_path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect()
}

fn find(program: &OsStr) -> Option<PathBuf> {
    search_path().into_iter().map(|folder| folder.join(program)).find(|path| path.is_file())
}

/// Where `certifi` may be, in the Python environments that `PATH`, `VIRTUAL_ENV` and `program` lead to.
pub fn certifi_bundles(program: &OsStr) -> Vec<PathBuf> {
    let program = if program.as_encoded_bytes().contains(&b'/') {
        Some(program.into())
    } else {
        find(program)
    };
    let programs = [program.clone(), program.and_then(|path: PathBuf| path.canonicalize().ok())];
    let prefix_of = |folder: &Path| folder.ends_with("bin").then(|| folder.with_file_name(""));
    let own = programs.into_iter().filter_map(|path| prefix_of(path?.parent()?));
    let others = (search_path().into_iter().filter_map(|folder| prefix_of(&folder)))
        .chain(env::var_os("VIRTUAL_ENV").map(PathBuf::from))
        .chain(env::home_dir().map(|home| home.join(".local")));
    // A covered file cannot be removed, and the command may well rebuild the project's environment.
    let working = env::current_dir().unwrap_or_default();
    let prefixes = own.chain(others.filter(|prefix| !prefix.starts_with(&working)));
    let mut bundles = Vec::new();
    for prefix in prefixes {
        let libraries = fs::read_dir(prefix.join("lib")).into_iter().flatten().flatten();
        for python in
            libraries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"python3"))
        {
            bundles.extend(
                ["site", "dist"]
                    .map(|kind| python.path().join(format!("{kind}-packages/certifi/cacert.pem"))),
            );
        }
    }
    // A link that a command has left could have any file covered.
    bundles.retain(|bundle| bundle.symlink_metadata().is_ok_and(|facts| facts.is_file()));
    bundles
}

/// Writes a script for each such program that is installed, and gives the `PATH` that finds them first.
pub fn write_shims(folder: &Path, bundle: &Path) -> io::Result<Option<String>> {
    let names: Vec<_> = SHIMMED
        .into_iter()
        .filter(|name| find(name.as_ref()).is_some_and(|path| is_itself(&path, name)))
        .collect();
    let (Ok(path), Some(own), Some(bundle), false) =
        (env::var("PATH"), folder.to_str(), bundle.to_str(), names.is_empty())
    else {
        return Ok(None);
    };
    fs::create_dir(folder)?;
    let (word, bundle) = (shell_word(own), shell_word(bundle));
    let settings =
        VARIABLES.map(|name| format!("[ -n \"${name}\" ] || export {name}={bundle}\n")).concat();
    for name in names {
        // It looks only further down `PATH`, so that the shims of nested runs form no loop.
        let script = format!(
            "#!/bin/sh\n# atn-gate: gives {name} the run's CA, and starts it.\n{settings}set -f; IFS=:\n\
             for folder in ${{PATH#*{word}:}}; do\n  \
             [ \"$folder\" != {word} ] && [ -x \"$folder/{name}\" ] && exec \"$folder/{name}\" \"$@\"\n\
             done\necho '{name}: not found' >&2; exit 127\n"
        );
        OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o755)
            .open(folder.join(name))?
            .write_all(script.as_bytes())?;
    }
    Ok(Some(format!("{own}:{path}")))
}

/// A version manager's own shim would find ours on `PATH`, and the two would start each other.
fn is_itself(path: &Path, name: &str) -> bool {
    let mut start = [0; 4];
    let is_binary = fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *b"\x7fELF";
    let stem =
        path.canonicalize().ok().and_then(|real| Some(real.file_name()?.to_str()?.to_owned()));
    is_binary && stem.is_some_and(|stem| stem.starts_with(name))
}
