//! What a cell or a fence is asked to be.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The hidden command by which the binary runs itself to build a cell.
pub const HELPER: &str = "confine-helper";

/// A cell's address, besides loopback.
pub const OWN_IPV4: Ipv4Addr = Ipv4Addr::new(198, 19, 255, 254);

/// What a cell must keep from its command, and what it must let it reach.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    /// The gate's state. It is hidden, and must be a folder.
    pub state: PathBuf,
    /// Other files and folders that the command must not read.
    pub hidden: Vec<PathBuf>,
    /// Files that it must not change or replace.
    pub read_only: Vec<PathBuf>,
    /// Files that it sees with this text in place of their own, and cannot change.
    pub replaced: Vec<(PathBuf, String)>,
    /// If there are any, all else is read-only.
    pub writable: Vec<PathBuf>,
    /// Files and folders of the gate's making, each with the place where the command finds it.
    pub stand_ins: Vec<(PathBuf, PathBuf)>,
    pub workspace: Workspace,
    /// Loopback ports that lead to the host's, by way of the gate.
    pub host_ports: Vec<u16>,
    /// When the cell ends by itself, even if the gate has been stopped.
    pub lifetime: Option<Duration>,
}

impl Plan {
    /// The files and folders that are mounted over.
    pub fn guarded(&self) -> impl Iterator<Item = &PathBuf> {
        self.hidden.iter().chain(&self.read_only).chain(self.replaced.iter().map(|(path, _)| path))
    }
}

/// Guards on files that their owner goes on using, and may replace while the command runs. All but
/// `pinned` are real paths.
#[derive(Default, Serialize, Deserialize)]
pub struct Workspace {
    pub hidden: Vec<PathBuf>,
    pub read_only: Vec<PathBuf>,
    /// Folders that are covered with an empty one, which the command may write in.
    pub scratch: Vec<PathBuf>,
    /// Files of the gate's, each alone in its folder, with the file that the command takes it for.
    pub copies: Vec<(PathBuf, PathBuf)>,
    /// What would be read-only if it existed. If it does at the end, it is set aside.
    pub absent: Vec<PathBuf>,
    /// Paths on which no folder or link may be replaced.
    pub pinned: Vec<PathBuf>,
    /// If git is guarded, the git folders that the lists above cover. Others are disarmed at the end.
    pub repositories: Option<Vec<PathBuf>>,
}

/// The gate's sockets inside a cell.
pub struct CellSockets {
    pub proxy: TcpListener,
    pub transparent: Vec<TcpListener>,
    pub dns: Vec<UdpSocket>,
}

/// Packet rules for a network namespace.
#[derive(Default)]
pub struct Fence {
    /// The user whose packets leave freely. A cell has none: its gate is outside.
    pub gate_uid: Option<u32>,
    /// The group that must send them too, since an image can choose any user.
    pub gate_gid: Option<u32>,
    pub transparent_port: u16,
    pub dns_port: u16,
    /// Loopback ports that are captured too, such as a local model's.
    pub local_ports: Vec<u16>,
    /// The only TCP ports that take connections from outside.
    pub inbound_ports: Vec<u16>,
    /// Ports of the agent's own that take them too, and may answer.
    pub open_ports: Vec<u16>,
    /// Connections from outside to each first port go to the second.
    pub redirects: Vec<(u16, u16)>,
}
