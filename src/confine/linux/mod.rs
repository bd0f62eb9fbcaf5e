//! Three processes make a cell. The gate starts a helper, which leaves the host's namespaces and
//! starts the cell's first process. That one furnishes the cell, hands the gate its sockets, gives
//! up all privilege and starts the command.

mod cell;
mod helper;
mod host_sockets;
mod leftovers;
mod link;
mod mount;
mod mount_table;
mod netlink;
mod network;
mod nftables;
mod private_copy;
mod privileges;
mod rules;
mod users;
mod view;
mod watch;
mod writes;

pub use cell::Cell;
pub use helper::enter;
pub use rules::{fence, fence_at, unfence};
