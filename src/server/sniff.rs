//! Tells from a client's first bytes which protocol it speaks, without consuming them.

use std::io;
use std::time::Duration;

use rustls::server::Acceptor;
use tokio::time::timeout;

use crate::atn::url::Host;
use crate::net::Socket;

/// How long to wait for the rest of what may be the start of an HTTP request.
const SPLIT_WRITE: Duration = Duration::from_millis(200);

/// What a client's first bytes are.
pub enum Opening {
    /// With the server name that it asks for, if any.
    Tls(Option<Host>),
    Http,
    /// Some other protocol, or nothing at all.
    Raw,
}

pub async fn read_opening(socket: &mut Socket) -> io::Result<Opening> {
    let invalid = |why: String| io::Error::new(io::ErrorKind::InvalidData, why);
    let mut seen = socket.peek_beyond(0).await?;
    // Any TLS record counts, so that a ClientHello cannot hide behind one of another type.
    if !(20..=24).contains(&seen[0]) {
        // An HTTP request starts with a method in capitals, a space and a target.
        let method = |seen: &[u8]| {
            seen.iter().take_while(|byte| byte.is_ascii_uppercase() || **byte == b'-').count()
        };
        while seen.len() < 32 && matches!(seen[method(seen)..], [] | [b' ']) {
            let length = seen.len();
            match timeout(SPLIT_WRITE, socket.peek_beyond(length)).await {
                Ok(Ok(_)) => seen = socket.peek_beyond(length).await?,
                _ => return Ok(Opening::Raw),
            }
        }
        let is_http = matches!(seen[method(seen)..], [b' ', b'/' | b'*' | b'h', ..]);
        socket.speaks_h2 = seen.starts_with(b"PRI *");
        return Ok(if is_http { Opening::Http } else { Opening::Raw });
    }

    const MAX_HELLO: usize = 64 << 10;
    let (mut acceptor, mut fed) = (Acceptor::default(), 0);
    while fed < MAX_HELLO {
        let mut unread = &socket.peek_beyond(fed).await?[fed..];
        fed += acceptor.read_tls(&mut unread)?;
        if let Some(accepted) =
            acceptor.accept().map_err(|(error, _)| invalid(error.to_string()))?
        {
            let name = accepted.client_hello().server_name().map(str::parse).transpose();
            return name.map(Opening::Tls).map_err(invalid);
        }
    }
    Err(invalid(format!("the ClientHello is over {MAX_HELLO} bytes")))
}
