//! The gate's end of a cell.

use std::ffi::OsString;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use parking_lot::Mutex;

use super::link::{Link, Order, Report};
use super::{host_sockets, users};
use crate::confine::{CellSockets, HELPER, Plan};

const PATIENCE: Duration = Duration::from_secs(30);

/// Dropping it ends every process inside.
#[derive(Debug)]
pub struct Cell(Mutex<Link>);

impl Cell {
    /// Builds a cell in which `command` waits for [`Self::start`]. The child ends as it does.
    pub fn open(
        plan: Plan,
        command: &[OsString],
        variables: &[(OsString, OsString)],
    ) -> Result<(Self, Child, CellSockets)> {
        let (near, far) = UnixStream::pair()?;
        let mut helper = Command::new(std::env::current_exe()?)
            .args([HELPER, "--"])
            .args(command)
            .envs(variables.iter().cloned())
            .stdin(OwnedFd::from(far))
            .spawn()?;
        let link = Link(near);
        match furnish(&link, plan, helper.id()) {
            Ok(doors) => Ok((Self(Mutex::new(link)), helper, doors)),
            Err(error) => {
                drop(link);
                let _ = helper.wait();
                bail!(
                    "cannot confine the command: {error:#}\n{}\nOr pass --no-confine, to gate only the \
                     clients that obey proxy variables.",
                    advice(Path::new("/"))
                )
            }
        }
    }

    pub fn start(&self, variables: Vec<(String, String)>) -> Result<()> {
        self.0.lock().send(&Order::Start { variables }, &[])
    }

    /// Whether the command could not be run. Ask only once the child has ended.
    pub fn never_started(&self) -> bool {
        let link = self.0.lock();
        // If the child was killed, the cell's first process may still hold the other end.
        link.0.set_nonblocking(true).is_ok() && matches!(link.receive(), Ok((Report::Unstarted, _)))
    }

    pub fn signal(&self, signal: i32) {
        let _ = self.0.lock().send(&Order::Signal(signal), &[]);
    }

    /// A socket, not yet connected, that reaches `address` inside the cell.
    pub fn socket_for(&self, address: SocketAddr) -> Result<TcpStream> {
        let link = self.0.lock();
        link.send(&Order::Socket { is_ipv6: address.is_ipv6() }, &[])?;
        Ok(answer(&link)?.pop().context("no socket came")?.into())
    }
}

fn furnish(link: &Link, plan: Plan, helper: u32) -> Result<CellSockets> {
    link.0.set_read_timeout(Some(PATIENCE))?;
    answer(link)?;
    if rustix::process::geteuid().is_root() {
        users::map_all(helper);
    }
    link.send(&Order::Proceed, &[])?;
    let order = Order::Furnish { plan: plan.into(), host_sockets: host_sockets::find()? };
    // A helper that failed before it read the order has said why, so its answer is the news.
    let _ = link.send(&order, &[std::io::stdin().as_fd()]);
    let mut fds = answer(link)?.into_iter();
    let proxy = fds.next().context("no socket came")?.into();
    let mut doors = CellSockets { proxy, transparent: Vec::new(), dns: Vec::new() };
    while let (Some(transparent), Some(dns)) = (fds.next(), fds.next()) {
        doors.transparent.push(transparent.into());
        doors.dns.push(dns.into());
    }
    Ok(doors)
}

fn answer(link: &Link) -> Result<Vec<OwnedFd>> {
    match link.receive()? {
        (Report::Failed(why), _) => Err(anyhow!(why)),
        (_, fds) => Ok(fds),
    }
}

/// The likeliest way to get confinement on the system whose files are under `root`.
fn advice(root: &Path) -> &'static str {
    let is = |setting: &str, value: &str| {
        std::fs::read_to_string(root.join("proc/sys").join(setting))
            .is_ok_and(|text| text.trim() == value)
    };
    if is("user/max_user_namespaces", "0") {
        "User namespaces are turned off: `sudo sysctl user.max_user_namespaces=10000` turns them on."
    } else if [".dockerenv", "run/.containerenv", "run/secrets/kubernetes.io"]
        .iter()
        .any(|mark| root.join(mark).exists())
    {
        "This is a container. Start it with `--security-opt seccomp=unconfined --security-opt \
         apparmor=unconfined --security-opt systempaths=unconfined`, or use `atn-gate serve` and \
         `atn-gate fence` beside it."
    } else if is("kernel/apparmor_restrict_unprivileged_userns", "1") {
        "AppArmor restricts user namespaces here. Give atn-gate a profile with the rule `userns,`; \
         docs/run.md has one."
    } else if is("kernel/unprivileged_userns_clone", "0") {
        "User namespaces are for root only: `sudo sysctl kernel.unprivileged_userns_clone=1` changes that."
    } else {
        "Confinement needs Linux 5.2 or later, with unprivileged user namespaces and nftables."
    }
}

#[cfg(test)]
mod tests {
    use super::advice;

    #[test]
    fn advice_fits_the_obstacle() {
        for (file, content, expected) in [
            ("proc/sys/kernel/apparmor_restrict_unprivileged_userns", "1\n", "AppArmor restricts"),
            ("proc/sys/kernel/apparmor_restrict_unprivileged_userns", "0\n", "Linux 5.2"),
            ("proc/sys/kernel/unprivileged_userns_clone", "0\n", "root only"),
            ("proc/sys/user/max_user_namespaces", "0\n", "turned off"),
            ("run/.containerenv", "", "a container"),
        ] {
            let root = tempfile::tempdir().unwrap();
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, content).unwrap();
            assert!(advice(root.path()).contains(expected), "{file}");
        }
    }
}
