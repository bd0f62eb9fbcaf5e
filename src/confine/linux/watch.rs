//! Notices when a guarded file loses its guard. The kernel drops the mounts on a file that is
//! replaced from outside the cell, as an editor, git or a rotation of secrets may do.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use super::mount::{bind_read_only, hide, make_scratch};
use super::mount_table::MountTable;
use crate::confine::Plan;

/// How often to look for a file that has been removed, and may come back.
const RETRY: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// Puts a guard in place again.
type Renewal = fn(&Path) -> io::Result<()>;

pub struct Watch {
    changes: File,
    guarded: Vec<(PathBuf, Option<Renewal>)>,
    /// The files of the workspace that have been without their guard.
    lapsed: Mutex<BTreeSet<PathBuf>>,
}

impl Watch {
    /// Watches those of the plan's files that are mounted over.
    pub fn new(plan: &Plan) -> io::Result<Self> {
        let (changes, table) = (File::open("/proc/self/mounts")?, MountTable::of("self")?);
        let workspace = &plan.workspace;
        let renewable = [
            (&workspace.hidden, hide as Renewal),
            (&workspace.scratch, make_scratch),
            (&workspace.read_only, bind_read_only),
        ];
        let renewable = renewable.into_iter().flat_map(|(paths, renewal)| {
            paths.iter().map(move |path| (path.clone(), Some(renewal)))
        });
        let strict = plan.guarded().filter_map(|path| Some((path.canonicalize().ok()?, None)));
        let guarded =
            strict.chain(renewable).filter(|(path, _)| table.points().any(|point| point == path));
        Ok(Self { guarded: guarded.collect(), changes, lapsed: Mutex::default() })
    }

    /// Renews the workspace's guards as they fall. Gives the path of any other that does.
    pub fn wait(&self) -> io::Result<PathBuf> {
        let mut patience = None;
        loop {
            retry_on_intr(|| poll(&mut [PollFd::new(&self.changes, PollFlags::PRI)], patience))?;
            let table = MountTable::of("self")?;
            patience = None;
            for (path, renewal) in &self.guarded {
                if table.points().any(|point| point == path) {
                    continue;
                }
                let Some(renew) = renewal else { return Ok(path.clone()) };
                self.lapsed.lock().insert(path.clone());
                match renew_soon(path, *renew) {
                    Ok(true) => {}
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {
                        patience = Some(&RETRY)
                    }
                    _ => return Ok(path.clone()),
                }
            }
        }
    }

    /// A line for the user about each guard that fell.
    pub fn report(&self) -> Vec<String> {
        let lapsed = self.lapsed.lock();
        let line = |path| {
            format!("{path:?} was replaced from outside, so the command may have had access to it")
        };
        lapsed.iter().filter(|path| path.exists()).map(line).collect()
    }
}

/// The guard falls a moment before the new file is in place.
fn renew_soon(path: &Path, renew: Renewal) -> io::Result<bool> {
    for _ in 0..1000 {
        // A link would lead the new guard elsewhere.
        if path.canonicalize()? == path && renew(path).is_ok() {
            return Ok(true);
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    Ok(false)
}
