//! As much HTTP/1.1 as both ends need.

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};

use crate::Result;

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

pub struct Wire {
    stream: BufReader<Box<dyn Io>>,
    text: Vec<u8>,
}

#[derive(Clone, Copy)]
pub enum Framing {
    Length(usize),
    Chunked,
}

impl Framing {
    pub fn of(headers: &[httparse::Header]) -> Result<Self> {
        if header(headers, "transfer-encoding").is_some() {
            return Ok(Self::Chunked);
        }
        Ok(Self::Length(header(headers, "content-length").map_or(Ok(0), str::parse)?))
    }
}

pub fn header<'a>(headers: &[httparse::Header<'a>], name: &str) -> Option<&'a str> {
    let found = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
    str::from_utf8(found.value).ok()
}

impl Wire {
    pub fn new(stream: impl Io + 'static) -> Self {
        Self { stream: BufReader::with_capacity(1 << 15, Box::new(stream)), text: Vec::new() }
    }

    pub fn into_inner(self) -> Box<dyn Io> {
        self.stream.into_inner()
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<()> {
        self.stream.write_all(bytes).await?;
        Ok(self.stream.flush().await?)
    }

    pub async fn head(&mut self) -> Result<&[u8]> {
        self.read_through(b"\r\n\r\n").await
    }

    /// Hands each piece of the body to `take` as it arrives.
    pub async fn body(&mut self, framing: Framing, mut take: impl FnMut(&[u8])) -> Result<()> {
        match framing {
            Framing::Length(length) => self.read_exactly(length, &mut take).await,
            Framing::Chunked => {
                while self.chunk(&mut take).await? > 0 {}
                Ok(())
            }
        }
    }

    pub async fn chunk(&mut self, take: &mut impl FnMut(&[u8])) -> Result<usize> {
        let line = str::from_utf8(self.read_through(b"\r\n").await?)?;
        let length = usize::from_str_radix(line.trim(), 16)?;
        self.read_exactly(length, take).await?;
        self.read_through(b"\r\n").await?;
        Ok(length)
    }

    async fn read_through(&mut self, end: &[u8]) -> Result<&[u8]> {
        self.text.clear();
        while !self.text.ends_with(end) {
            if self.stream.read_until(b'\n', &mut self.text).await? == 0 {
                return Err("the connection was closed".into());
            }
        }
        Ok(&self.text)
    }

    async fn read_exactly(&mut self, mut left: usize, take: &mut impl FnMut(&[u8])) -> Result<()> {
        while left > 0 {
            let buffered = self.stream.fill_buf().await?;
            let length = buffered.len().min(left);
            if length == 0 {
                return Err("the body was cut short".into());
            }
            take(&buffered[..length]);
            self.stream.consume(length);
            left -= length;
        }
        Ok(())
    }
}
