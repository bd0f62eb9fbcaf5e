//! One bounded decoder for gzip, deflate, Brotli and Zstandard, used in both directions.

use std::io::{self, Write};

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use http::{HeaderMap, HeaderValue};

/// The largest body that is read whole, as it arrives and once it is decoded.
pub const MAX_BODY: usize = 64 << 20;

/// How much of an encoded reply is decoded at once, and the most that this may expand to.
pub const STEP: usize = 4 << 10;
pub const MAX_EXPANSION: usize = 16 << 20;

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

    /// How long a whole body is once it is decoded. None of it is kept.
    pub fn measure(self, body: Bytes, limit: usize) -> io::Result<usize> {
        let mut decoder = Decoder::to(self, Output { bytes: None, length: 0, limit })?;
        Ok(decoder.write(&body)?.map_or(body.len(), |output| output.length))
    }

    pub fn decode_measured(self, body: Bytes, length: usize) -> io::Result<Bytes> {
        let output = Output { bytes: Some(Vec::with_capacity(length)), length: 0, limit: length };
        Decoder::to(self, output)?.push(body)
    }
}

/// Decodes a body piece by piece. No piece may expand past the limit.
pub struct Decoder {
    state: State,
    is_at_start: bool,
}

enum State {
    Identity,
    Gzip(Box<flate2::write::MultiGzDecoder<Output>>),
    Deflate(Box<flate2::write::ZlibDecoder<Output>>),
    Brotli(Box<brotli::DecompressorWriter<Output>>),
    Zstd(Box<zstd::stream::write::Decoder<'static, Output>>),
}

impl Decoder {
    pub fn new(coding: Coding, limit: usize) -> io::Result<Self> {
        Self::to(coding, Output { bytes: Some(Vec::new()), length: 0, limit })
    }

    fn to(coding: Coding, output: Output) -> io::Result<Self> {
        let state = match coding {
            Coding::Identity => State::Identity,
            Coding::Gzip => State::Gzip(flate2::write::MultiGzDecoder::new(output).into()),
            Coding::Deflate => State::Deflate(flate2::write::ZlibDecoder::new(output).into()),
            Coding::Brotli => State::Brotli(brotli::DecompressorWriter::new(output, 8192).into()),
            Coding::Zstd => {
                let mut decoder = zstd::stream::write::Decoder::new(output)?;
                // RFC 9659. A decoder holds its whole window.
                decoder.window_log_max(23)?;
                State::Zstd(decoder.into())
            }
        };
        Ok(Self { state, is_at_start: true })
    }

    pub fn push(&mut self, piece: Bytes) -> io::Result<Bytes> {
        let Some(output) = self.write(&piece)? else { return Ok(piece) };
        output.length = 0;
        Ok(output.bytes.replace(Vec::new()).unwrap_or_default().into())
    }

    /// `None` if there is nothing to decode.
    fn write(&mut self, piece: &[u8]) -> io::Result<Option<&mut Output>> {
        macro_rules! through {
            ($decoder:ident) => {{
                $decoder.write_all(piece)?;
                $decoder.flush()?;
                Some($decoder.get_mut())
            }};
        }
        // An extension that is no part of `br`, with a window of up to 1 GiB.
        if let (State::Brotli(_), true, [0x11 | 0x91, ..]) = (&self.state, self.is_at_start, piece)
        {
            return Err(io::Error::other("it asks for a large window"));
        }
        self.is_at_start &= piece.is_empty();
        Ok(match &mut self.state {
            State::Identity => None,
            State::Gzip(decoder) => through!(decoder),
            State::Deflate(decoder) => through!(decoder),
            State::Brotli(decoder) => through!(decoder),
            State::Zstd(decoder) => through!(decoder),
        })
    }
}

struct Output {
    /// `None` if they are only counted.
    bytes: Option<Vec<u8>>,
    length: usize,
    limit: usize,
}

impl Write for Output {
    fn write(&mut self, decoded: &[u8]) -> io::Result<usize> {
        self.length += decoded.len();
        if self.length > self.limit {
            let problem = format!("the body expands past {} bytes", self.limit);
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, problem));
        }
        self.bytes.iter_mut().for_each(|bytes| bytes.extend_from_slice(decoded));
        Ok(decoded.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_body_chooses_a_large_window() {
        let mut zstd = zstd::Encoder::new(Vec::new(), 1).unwrap();
        zstd.window_log(27).unwrap();
        zstd.write_all(b"{}").unwrap();
        zstd.flush().unwrap();
        for (coding, body) in
            [(Coding::Zstd, zstd.finish().unwrap()), (Coding::Brotli, vec![0x11, 0xde])]
        {
            assert!(coding.measure(body.into(), MAX_BODY).is_err(), "{coding}");
        }
    }
}
