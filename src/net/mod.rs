//! Sockets, TLS, dialling, pools, the upstream proxy, and the gate's own fetches.

mod connectors;
mod dial;
mod downstream;
mod failure;
mod fetch;
mod h2_paths;
mod head;
mod names;
mod pool;
mod proxy_tunnel;
mod race;
mod resolver;
mod shares;
mod socket;
pub mod tls;
mod upstream;
mod upstream_proxy;

pub use dial::{DialOptions, Dialer, Route};
pub use downstream::Downstream;
pub use failure::Failure;
pub use fetch::{Fetched, Fetcher, MAX_DOCUMENT, fetch_permitted};
pub use h2_paths::escaping_paths;
pub use head::await_head;
pub use resolver::resolver_builder;
pub use shares::{Room, SMALL, Seat, Share, Shares, Totals, raise_descriptor_limit};
pub use socket::WRITE_TIMEOUT;
pub use socket::{Cork, Io, Socket, TlsInfo};
pub use upstream::{IDLE_TIMEOUT, Lapse, Part, ReplyReader, STREAM_WINDOW, Upstream, send_some_h2};
pub use upstream_proxy::UpstreamProxies;
