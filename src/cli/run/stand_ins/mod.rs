//! The files that a command is shown in place of the system's: trust stores that hold the gate's CA,
//! for the clients that read no variable, what ssh insists on owning, and the machine's own name.

mod java;
mod nss;
mod runtimes;

use std::collections::{BTreeSet, HashSet};
use std::env;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tempfile::TempDir;

use crate::atn::url::Host;
use crate::confine::OWN_IPV4;
use crate::confine::clients::CA_VARIABLES;
use crate::net::tls::Authority;
use crate::net::tls::roots::{self, Certificates};
use crate::policy::Policy;

/// Where Debian, Fedora, SUSE and Alpine keep their roots.
const SYSTEM_BUNDLES: [&str; 5] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/pki/tls/cert.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

const HOSTS: &str = "/etc/hosts";
const SSH_DROP_INS: &str = "/etc/ssh/ssh_config.d";

/// Dropping it removes the files.
pub struct StandIns {
    folder: TempDir,
    /// For the variables to name.
    pub bundle: PathBuf,
    /// Each file with its place in the cell.
    pub places: Vec<(PathBuf, PathBuf)>,
    /// The command's `PATH`, if that changes.
    pub path: Option<String>,
    /// The names by which the command's own servers go, besides `localhost`.
    pub own_names: Vec<String>,
}

impl StandIns {
    /// Only the bundle. A host under `inspect: false` shows its own certificate, so `roots` stay in it.
    pub fn new(authority: &Authority, roots: &Certificates) -> Result<Self> {
        let folder = (tempfile::Builder::new().prefix("atn-gate-ca-").tempdir())
            .context("cannot make a temporary folder")?;
        let bundle = folder.path().join("bundle.pem");
        fs::write(&bundle, authority.certificate.clone() + &roots::to_pem(roots))?;
        Ok(Self {
            places: vec![(bundle.clone(), bundle.clone())],
            folder,
            bundle,
            path: None,
            own_names: Vec::new(),
        })
    }

    /// Adds the rest, which only a cell can put in place.
    pub fn add_for_cell(
        &mut self,
        authority: &Authority,
        roots: &Certificates,
        hidden: &[PathBuf],
        program: &OsStr,
    ) {
        // The command may have left a link to what it must not read, and could read the copy.
        let hidden = real_paths(hidden.iter().cloned());
        let shown = |paths: Vec<PathBuf>| {
            let overlaps = |place: &Path| {
                hidden.iter().any(|path| place.starts_with(path) || path.starts_with(place))
            };
            real_paths(paths).into_iter().filter(move |place| !overlaps(place))
        };
        let Ok(ca) = CertificateDer::from_pem_slice(authority.certificate.as_bytes()) else {
            return;
        };
        let bundles =
            SYSTEM_BUNDLES.map(PathBuf::from).into_iter().chain(runtimes::certifi_bundles(program));
        for place in shown(bundles.collect()).filter(|place| place.is_file()) {
            self.add(place, |copy, place| {
                Ok(fs::write(copy, [authority.certificate.as_bytes(), &fs::read(place)?].concat())?)
            });
        }
        for place in shown(java::stores()).filter(|place| place.is_file()) {
            self.add(place, |copy, place| {
                Ok(fs::write(copy, crate::net::tls::jks::with_root(&fs::read(place)?, &ca, roots))?)
            });
        }
        for place in shown(nss::folders()).filter(|place| place.ends_with("nssdb")) {
            self.add(place, |copy, place| nss::write_with_root(copy, place, &ca));
        }
        // In a cell root's files seem to be nobody's, and ssh refuses to include those.
        if !rustix::process::geteuid().is_root() {
            for place in shown(vec![SSH_DROP_INS.into()]) {
                self.add(place, copy_as_own);
            }
        }
        let shims = self.folder.path().join("bin");
        if let Ok(Some(path)) = runtimes::write_shims(&shims, &self.bundle) {
            self.places.push((shims.clone(), shims));
            self.path = Some(path);
        }
    }

    /// In a cell the machine's name means the cell, unless a rule has it mean the host.
    pub fn add_own_name(&mut self, policy: &Policy) {
        self.own_names =
            [".localhost", "0.0.0.0", "127.0.0.0/8", "127.0.1.1", &OWN_IPV4.to_string()]
                .map(String::from)
                .into();
        let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let Some(Host::Name(name)) = name.trim().parse().ok().filter(|host| !policy.names(host))
        else {
            return;
        };
        let hosts = fs::read_to_string(HOSTS).unwrap_or_default();
        let has_name =
            |line: &&str| line.split_whitespace().any(|word| word.eq_ignore_ascii_case(&name));
        let (own, others): (Vec<_>, Vec<_>) = hosts.lines().partition(has_name);
        if own.is_empty()
            || !own.iter().all(|line| line.starts_with("127.") || line.starts_with("::1"))
        {
            let text = format!("{}\n127.0.1.1 {name}\n", others.join("\n"));
            self.add(HOSTS.into(), |copy, _| Ok(fs::write(copy, text)?));
        }
        self.own_names.push(name.to_string());
    }

    /// A store that cannot be copied stays as it is, and its clients refuse the gate's CA.
    fn add(&mut self, place: PathBuf, write: impl FnOnce(&Path, &Path) -> Result<()>) {
        let copy = self.folder.path().join(uuid::Uuid::new_v4().to_string());
        match write(&copy, &place) {
            Ok(()) => self.places.push((copy, place)),
            Err(error) => {
                tracing::debug!(event = "no_stand_in", path = %place.display(), detail = %error)
            }
        }
    }
}

/// Adds the roots that the user's clients were told to trust, such as a company's.
pub fn add_roots_of_environment(roots: &mut Certificates) {
    let mut files = real_paths(named_root_files());
    // The system's own reader has followed this one.
    files.retain(|file| env::var_os("SSL_CERT_FILE").is_none_or(|read| *file != read));
    if files.is_empty() {
        return;
    }
    let mut known: HashSet<_> = roots.iter().cloned().collect();
    let named = files.iter().filter_map(|file| CertificateDer::pem_file_iter(file).ok());
    let certificates = named.flat_map(|file| file.map_while(Result::ok));
    roots.extend(certificates.filter(|root| known.insert(root.clone()) && roots::is_usable(root)));
}

/// The files that the gate takes roots from, and that the command must therefore not change. The
/// system's bundle has a stand-in, and an update of the system should not end the command.
pub fn root_files_of_environment() -> impl Iterator<Item = PathBuf> {
    let system = real_paths(SYSTEM_BUNDLES.map(PathBuf::from));
    let own = named_root_files()
        .filter(|file| file.canonicalize().is_ok_and(|real| !system.contains(&real)));
    own.collect::<BTreeSet<_>>().into_iter()
}

fn named_root_files() -> impl Iterator<Item = PathBuf> {
    CA_VARIABLES.iter().filter_map(env::var_os).map(PathBuf::from)
}

fn real_paths(paths: impl IntoIterator<Item = PathBuf>) -> BTreeSet<PathBuf> {
    paths.into_iter().filter_map(|path| path.canonicalize().ok()).collect()
}

fn copy_as_own(copy: &Path, folder: &Path) -> Result<()> {
    fs::create_dir(copy)?;
    for entry in fs::read_dir(folder)?.flatten() {
        if let Ok(text) = fs::read(entry.path()) {
            let file = copy.join(entry.file_name());
            fs::write(&file, text)?;
            fs::set_permissions(file, Permissions::from_mode(0o600))?;
        }
    }
    Ok(())
}
