//! One bounded decoder for gzip, deflate, Brotli and Zstandard, used in both directions.

use std::io::{self, Write};

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use http::{HeaderMap, HeaderValue};

/// The largest body that is read whole, as it arrives and once it is decoded.
pub const MAX_BODY: usize = 64 << 20;

vocabulary! {
    Coding {
        Identity = "identity",
        Gzip = "gzip",
        Deflate = "deflate",
        Brotli = "br",
        Zstd = "zstd",
    }
}

impl Coding {
    /// The coding of a message's body. Several stacked ones are not read.
    pub fn of(headers: &HeaderMap) -> Result<Self, String> {
        let mut values = headers.get_all(CONTENT_ENCODING).iter();
        let Some(value) = values.next() else {
            return Ok(Self::Identity);
        };
        let name = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
        (name.trim().parse().ok())
            .filter(|_| values.next().is_none())
            .ok_or_else(|| format!("the Content-Encoding {name:?} is not supported"))
    }

    /// An `Accept-Encoding` to send in place of the request's, if that one invites a coding
    /// which we could not read.
    pub fn restrict(headers: &HeaderMap) -> Option<HeaderValue> {
        let known = |item: &str| {
            let name = item.split(';').next().unwrap_or_default();
            name.trim().parse::<Self>().is_ok()
        };
        let mut values = headers.get_all(ACCEPT_ENCODING).iter();
        let readable = values.all(|value| value.to_str().is_ok_and(|v| v.split(',').all(known)));
        (!readable).then(|| HeaderValue::from_static("identity"))
    }

    /// Decodes a whole body, up to `limit` bytes of output.
    pub fn decode(self, body: Bytes, limit: usize) -> io::Result<Bytes> {
        Decoder::new(self, limit)?.push(body)
    }
}

/// Decodes a body piece by piece. No piece may expand past the limit.
pub struct Decoder(State);

enum State {
    Identity,
    Gzip(Box<flate2::write::MultiGzDecoder<Output>>),
    Deflate(Box<flate2::write::ZlibDecoder<Output>>),
    Brotli(Box<brotli::DecompressorWriter<Output>>),
    Zstd(Box<zstd::stream::write::Decoder<'static, Output>>),
}

impl Decoder {
    pub fn new(coding: Coding, limit: usize) -> io::Result<Self> {
        let bytes = Vec::new();
        let output = Output { bytes, limit };
        Ok(Self(match coding {
            Coding::Identity => State::Identity,
            Coding::Gzip => State::Gzip(flate2::write::MultiGzDecoder::new(output).into()),
            Coding::Deflate => State::Deflate(flate2::write::ZlibDecoder::new(output).into()),
            Coding::Brotli => State::Brotli(brotli::DecompressorWriter::new(output, 8192).into()),
            Coding::Zstd => State::Zstd(zstd::stream::write::Decoder::new(output)?.into()),
        }))
    }

    pub fn push(&mut self, piece: Bytes) -> io::Result<Bytes> {
        macro_rules! through {
            ($decoder:ident) => {{
                $decoder.write_all(&piece)?;
                $decoder.flush()?;
                std::mem::take(&mut $decoder.get_mut().bytes).into()
            }};
        }
        Ok(match &mut self.0 {
            State::Identity => piece,
            State::Gzip(decoder) => through!(decoder),
            State::Deflate(decoder) => through!(decoder),
            State::Brotli(decoder) => through!(decoder),
            State::Zstd(decoder) => through!(decoder),
        })
    }
}

struct Output {
    bytes: Vec<u8>,
    limit: usize,
}

impl Write for Output {
    fn write(&mut self, decoded: &[u8]) -> io::Result<usize> {
        if self.bytes.len() + decoded.len() > self.limit {
            let problem = format!("the body expands past {} bytes", self.limit);
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, problem));
        }
        self.bytes.write(decoded)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
