//! Just enough HTTP/1.1 for the sample agents: whole bodies with a length, over blocking sockets.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustls::{ClientConnection, RootCertStore, StreamOwned};

use crate::net::tls::{client_builder, roots};

/// A request or a reply.
pub struct Message {
    /// The three parts of its first line.
    pub start: Vec<String>,
    headers: Vec<(String, String)>,
    pub body: String,
}

impl Message {
    fn read(stream: &mut impl BufRead) -> io::Result<Self> {
        let mut lines = stream.by_ref().lines();
        let start = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
        let mut message = Self {
            start: start.splitn(3, ' ').map(str::to_owned).collect(),
            headers: Vec::new(),
            body: String::new(),
        };
        message.start.resize(3, String::new());
        for line in lines {
            match line?.split_once(':') {
                Some((name, value)) => {
                    message.headers.push((name.to_lowercase(), value.trim().into()))
                }
                None => break,
            }
        }
        let length = message.header("content-length").and_then(|length| length.parse().ok());
        stream.take(length.unwrap_or(0)).read_to_string(&mut message.body)?;
        Ok(message)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(header, _)| header == name).map(|(_, value)| value.as_str())
    }

    pub fn status(&self) -> u16 {
        self.start[1].parse().unwrap_or_default()
    }
}

/// Serves on a free loopback port for as long as the process lives.
pub fn serve(
    answer: impl Fn(&Message) -> (u16, String) + Send + Sync + 'static,
) -> io::Result<u16> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (port, answer) = (listener.local_addr()?.port(), Arc::new(answer));
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let answer = answer.clone();
            thread::spawn(move || -> io::Result<()> {
                stream.set_nodelay(true)?;
                let mut stream = BufReader::new(stream);
                loop {
                    let (status, body) = answer(&Message::read(&mut stream)?);
                    let reply = format!(
                        "HTTP/1.1 {status} -\r\nContent-Length: {}\r\n\r\n{body}",
                        body.len()
                    );
                    stream.get_mut().write_all(reply.as_bytes())?;
                }
            });
        }
    });
    Ok(port)
}

pub struct Client<S>(BufReader<S>);

impl Client<TcpStream> {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn start_tls(
        self,
        name: &str,
        ca_file: &Path,
    ) -> anyhow::Result<Client<impl Read + Write + use<>>> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots::read_pem(ca_file)?);
        let config = client_builder().with_root_certificates(store).with_no_client_auth();
        let connection = ClientConnection::new(Arc::new(config), name.to_owned().try_into()?)?;
        Ok(Client(BufReader::new(StreamOwned::new(connection, self.0.into_inner()))))
    }
}

impl<S: Read + Write> Client<S> {
    /// `target` is a whole URL when the other end is a proxy.
    pub fn send(
        &mut self,
        method: &str,
        target: &str,
        host: &str,
        body: &str,
    ) -> io::Result<Message> {
        let length = body.len();
        let request = format!(
            "{method} {target} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {length}\r\n\r\n{body}"
        );
        self.0.get_mut().write_all(request.as_bytes())?;
        Message::read(&mut self.0)
    }

    /// Sends a request for an `http://` URL to a proxy.
    pub fn call(&mut self, method: &str, url: &str, body: &str) -> io::Result<Message> {
        self.send(method, url, url.split('/').nth(2).unwrap_or_default(), body)
    }
}
