//! A process's mounts, as `/proc/PID/mountinfo` lists them.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub struct MountTable(Vec<Mount>);

struct Mount {
    device: Vec<u8>,
    /// The folder of the file system that is shown.
    root: PathBuf,
    point: PathBuf,
}

impl MountTable {
    pub fn of(process: &str) -> io::Result<Self> {
        Ok(Self::parse(&std::fs::read(format!("/proc/{process}/mountinfo"))?))
    }

    fn parse(table: &[u8]) -> Self {
        let mount = |row: &[u8]| {
            let mut fields = row.split(|&byte| byte == b' ').skip(2);
            let (device, root, point) = (fields.next()?, fields.next()?, fields.next()?);
            Some(Mount { device: device.into(), root: unescape(root), point: unescape(point) })
        };
        Self(table.split(|&byte| byte == b'\n').filter_map(mount).collect())
    }

    pub fn points(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().map(|mount| &*mount.point)
    }

    /// Each path by which this table reaches the file that `other` has at `path`.
    pub fn paths_to(&self, other: &Self, path: &Path) -> Vec<PathBuf> {
        let holders = other.0.iter().filter(|mount| path.starts_with(&mount.point));
        let Some(holder) = holders.max_by_key(|mount| mount.point.as_os_str().len()) else {
            return Vec::new();
        };
        let rebase = |path: &Path, from: &Path, to: &Path| {
            Some(to.iter().chain(path.strip_prefix(from).ok()?).collect::<PathBuf>())
        };
        let inner = rebase(path, &holder.point, &holder.root).unwrap_or_default();
        let alike = self.0.iter().filter(|mount| mount.device == holder.device);
        alike.filter_map(|mount| rebase(&inner, &mount.root, &mount.point)).collect()
    }
}

/// The table writes a space, a tab, a line end and a backslash in octal.
fn unescape(escaped: &[u8]) -> PathBuf {
    let mut pieces = escaped.split(|&byte| byte == b'\\');
    let mut path = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        path.push(digits.iter().fold(0, |byte, digit| byte << 3 | (digit & 7)));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_is_read_with_its_odd_characters() {
        let table = MountTable::parse(b"1 0 8:1 / / rw\n2 1 0:9 / /my\\040disk/a\\134b\\012 rw\n");
        assert_eq!(
            table.points().collect::<Vec<_>>(),
            [Path::new("/"), Path::new("/my disk/a\\b\n")]
        );
    }

    #[test]
    fn a_containers_file_is_found_by_each_of_the_hosts_paths() {
        let host = MountTable::parse(b"1 0 8:1 / / rw\n2 1 8:1 /srv /mnt rw\n3 1 8:2 / /home rw\n");
        let container = MountTable::parse(b"7 6 0:50 / / rw\n8 7 8:1 /srv/db /run/db rw\n");
        for (path, expected) in [("/run/db/s", &["/srv/db/s", "/mnt/db/s"][..]), ("/run/s", &[])] {
            let expected: Vec<_> = expected.iter().map(PathBuf::from).collect();
            assert_eq!(host.paths_to(&container, Path::new(path)), expected);
        }
    }
}
