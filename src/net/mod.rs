//! Sockets, TLS, dialling, pools, the upstream proxy, and the gate's own fetches.

mod dial;
mod downstream;
mod failure;
mod fetch;
mod pool;
mod proxy_tunnel;
mod resolver;
mod socket;
pub mod tls;
mod upstream;
mod upstream_proxy;

pub use dial::{DialOptions, Dialer};
pub use downstream::Downstream;
pub use failure::Failure;
pub use fetch::{Fetched, Fetcher, MAX_DOCUMENT, fetch_permitted};
pub use resolver::resolver_builder;
pub use socket::WRITE_TIMEOUT;
pub use socket::{Cork, Io, Socket, TlsInfo};
pub use upstream::{IDLE_TIMEOUT, Part, ReplyReader, STREAM_WINDOW, Upstream, send_some_h2};
pub use upstream_proxy::UpstreamProxies;
