//! Where Java keeps its `cacerts`.

use std::env;
use std::path::PathBuf;

/// The system's stores, and those of the Javas that `JAVA_HOME` and `PATH` lead to.
pub fn stores() -> Vec<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let program =
        env::split_paths(&path).find_map(|folder| folder.join("java").canonicalize().ok());
    let found = program.and_then(|program| Some(program.parent()?.parent()?.to_owned()));
    let homes = found.into_iter().chain(env::var_os("JAVA_HOME").map(PathBuf::from));
    let own = homes
        .flat_map(|home| ["", "jre"].map(|inner| home.join(inner).join("lib/security/cacerts")));
    own.chain(["/etc/ssl/certs/java/cacerts", "/etc/pki/java/cacerts"].map(PathBuf::from)).collect()
}
