//! The server behind every proxy. The request's `x-reply` header chooses its answer.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use serde::Deserialize;
use tokio::net::TcpSocket;
use tokio_rustls::TlsAcceptor;

use crate::wire::{Framing, Wire, header};
use crate::{Result, monotonic_nanos, tls};

#[derive(Deserialize)]
pub struct Settings {
    plain: SocketAddr,
    tls: SocketAddr,
    cert: String,
    key: String,
}

/// Comes before the time at which an event was sent.
pub const STAMP: &str = "sent-at-";

const USAGE: &str = r#""usage":{"prompt_tokens":9,"completion_tokens":9,"total_tokens":18}"#;
const STREAM_HEAD: &[u8] =
    b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n";

/// A chat completion of 1 KiB, so that one reply serves metered and unmetered calls alike.
static COMPLETION: LazyLock<String> = LazyLock::new(|| {
    let body = |content: &str| {
        let choice = format!(r#"{{"index":0,"message":{{"content":"{content}"}}}}"#);
        format!(r#"{{"object":"chat.completion","choices":[{choice}],{USAGE}}}"#)
    };
    let body = body(&"x".repeat(1024 - body("").len()));
    sized_head("application/json", body.len()) + &body
});

pub async fn serve(settings: Settings) -> Result<()> {
    let acceptor = tls::acceptor(&settings.cert, &settings.key)?;
    let secure = tokio::spawn(listen(settings.tls, Some(acceptor)));
    listen(settings.plain, None).await?;
    secure.await?
}

async fn listen(address: SocketAddr, acceptor: Option<TlsAcceptor>) -> Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.bind(address)?;
    let listener = socket.listen(4096)?;
    loop {
        let (stream, _) = listener.accept().await?;
        let acceptor = acceptor.clone();
        // A failure here reaches the client, which reports it.
        tokio::spawn(async move {
            stream.set_nodelay(true)?;
            match acceptor {
                Some(acceptor) => answer(Wire::new(acceptor.accept(stream).await?)).await,
                None => answer(Wire::new(stream)).await,
            }
        });
    }
}

async fn answer(mut wire: Wire) -> Result<()> {
    loop {
        let (framing, wish) = read_request(wire.head().await?)?;
        wire.body(framing, |_| ()).await?;
        match wish.split_once(' ').unwrap_or((&wish, "")) {
            ("events", count) => events(&mut wire, count.parse()?).await?,
            ("mebibytes", count) => download(&mut wire, count.parse()?).await?,
            // The next read lasts until the proxy hangs up.
            ("hold", _) => wire.send(&[STREAM_HEAD, event("{}").as_bytes()].concat()).await?,
            _ => wire.send(COMPLETION.as_bytes()).await?,
        }
    }
}

fn read_request(head: &[u8]) -> Result<(Framing, String)> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut request = httparse::Request::new(&mut headers);
    request.parse(head)?;
    let wish = header(request.headers, "x-reply").unwrap_or_default();
    Ok((Framing::of(request.headers)?, wish.to_owned()))
}

fn sized_head(kind: &str, length: usize) -> String {
    format!("HTTP/1.1 200 OK\r\ncontent-type: {kind}\r\ncontent-length: {length}\r\n\r\n")
}

fn event(data: &str) -> String {
    let event = format!("data: {data}\n\n");
    format!("{:x}\r\n{event}\r\n", event.len())
}

async fn events(wire: &mut Wire, count: usize) -> Result<()> {
    const CHOICES: &str = r#""choices":[{"index":0,"delta":{"content":"word"}}]"#;
    wire.send(STREAM_HEAD).await?;
    let mut ticks = tokio::time::interval(Duration::from_millis(1));
    for _ in 0..count {
        ticks.tick().await;
        let data = format!(r#"{{"id":"{STAMP}{}",{CHOICES}}}"#, monotonic_nanos());
        wire.send(event(&data).as_bytes()).await?;
    }
    let end = event(&format!(r#"{{"choices":[],{USAGE}}}"#)) + &event("[DONE]") + "0\r\n\r\n";
    wire.send(end.as_bytes()).await
}

async fn download(wire: &mut Wire, mebibytes: usize) -> Result<()> {
    wire.send(sized_head("application/octet-stream", mebibytes << 20).as_bytes()).await?;
    let block = vec![b'x'; 1 << 20];
    for _ in 0..mebibytes {
        wire.send(&block).await?;
    }
    Ok(())
}
