//! Splits a streamed body into its events, wherever the reads happen to fall.

use std::borrow::Cow;

use bytes::{BufMut, Bytes, BytesMut};
use http::HeaderMap;

use super::target::has_content_type;

/// The longest event that is held while the rest of it arrives.
const MAX_EVENT: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Server-sent events.
    Sse,
    /// One JSON text on each line.
    Lines,
    /// AWS's binary event stream.
    Aws,
}

impl Framing {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let types = [
            ("text/event-stream", Self::Sse),
            ("application/x-ndjson", Self::Lines),
            ("application/vnd.amazon.eventstream", Self::Aws),
        ];
        let found = types.iter().find(|(name, _)| has_content_type(headers, name));
        found.map(|(_, framing)| *framing)
    }

    /// Whether a piece of the stream is seen to stop between two events.
    pub fn ends_an_event(self, piece: &[u8]) -> bool {
        match self {
            Self::Sse => [&b"\n\n"[..], b"\n\r\n", b"\r\r"].iter().any(|end| piece.ends_with(end)),
            Self::Lines => piece.ends_with(b"\n"),
            Self::Aws => {
                let length = |at: &usize| be32(piece, *at).filter(|&length| length > 0);
                let mut starts = std::iter::successors(Some(0), |at| Some(at + length(at)?));
                starts.any(|start| start == piece.len())
            }
        }
    }

    /// The data that a whole event carries.
    pub fn payload(self, event: &[u8]) -> Cow<'_, [u8]> {
        match self {
            Self::Lines => event.into(),
            Self::Aws => {
                let start = be32(event, 4).map_or(usize::MAX, |n| n.saturating_add(AWS_PRELUDE));
                (event.get(start..event.len().saturating_sub(4)).unwrap_or_default()).into()
            }
            Self::Sse => {
                let event = event.strip_prefix("\u{feff}".as_bytes()).unwrap_or(event);
                let lines = event.split(|byte| matches!(byte, b'\r' | b'\n'));
                let data: Vec<_> = lines.filter_map(|line| line.strip_prefix(b"data:")).collect();
                match data[..] {
                    [only] => only.trim_ascii().into(),
                    _ => data.join(&b'\n').into(),
                }
            }
        }
    }
}

/// Two lengths and a checksum.
const AWS_PRELUDE: usize = 12;

fn be32(bytes: &[u8], offset: usize) -> Option<usize> {
    Some(u32::from_be_bytes(*bytes.get(offset..)?.first_chunk()?) as usize)
}

/// One message of an AWS event stream, with string headers.
pub fn aws_event(headers: &[(&str, &str)], payload: &[u8]) -> Vec<u8> {
    const STRING: u8 = 7;
    let mut block = Vec::new();
    for (name, value) in headers {
        block.put_u8(name.len() as u8);
        block.put_slice(name.as_bytes());
        block.put_u8(STRING);
        block.put_u16(value.len() as u16);
        block.put_slice(value.as_bytes());
    }
    let put_checksum = |event: &mut Vec<u8>| {
        let mut checksum = flate2::Crc::new();
        checksum.update(event);
        event.put_u32(checksum.sum());
    };
    let mut event = Vec::new();
    event.put_u32((AWS_PRELUDE + block.len() + payload.len() + 4) as u32);
    event.put_u32(block.len() as u32);
    put_checksum(&mut event);
    event.put_slice(&block);
    event.put_slice(payload);
    put_checksum(&mut event);
    event
}

pub struct Framer {
    framing: Framing,
    buffer: BytesMut,
    /// How much of the buffer is known to hold no end of an event.
    scanned: usize,
}

impl Framer {
    pub fn new(framing: Framing) -> Self {
        Self { framing, buffer: BytesMut::new(), scanned: 0 }
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    pub fn held(&self) -> usize {
        self.buffer.len()
    }

    pub fn push(&mut self, piece: &[u8]) {
        self.buffer.extend_from_slice(piece);
    }

    /// The next whole event, with its terminator.
    pub fn next_event(&mut self) -> Result<Option<Bytes>, String> {
        let end = match self.framing {
            Framing::Sse => self.end_of_sse_event(),
            Framing::Lines => {
                memchr::memchr(b'\n', &self.buffer[self.scanned..]).map(|at| self.scanned + at + 1)
            }
            Framing::Aws => match be32(&self.buffer, 0) {
                Some(length) if length < AWS_PRELUDE + 4 => {
                    return Err("an event is shorter than its own prelude".into());
                }
                length => length.filter(|&length| length <= self.buffer.len()),
            },
        };
        if end.unwrap_or(self.buffer.len()) > MAX_EVENT {
            return Err(format!("an event is longer than {MAX_EVENT} bytes"));
        }
        self.scanned = if end.is_some() { 0 } else { self.buffer.len() };
        Ok(end.map(|end| self.buffer.split_to(end).freeze()))
    }

    /// What is left when the body ends: an event without its terminator.
    pub fn rest(&mut self) -> Bytes {
        self.scanned = 0;
        self.buffer.split().freeze()
    }

    /// An event ends at an empty line, and a line at CR, LF or CR LF.
    fn end_of_sse_event(&self) -> Option<usize> {
        let from = self.scanned.saturating_sub(2);
        let unseen = &self.buffer[from..];
        memchr::memchr2_iter(b'\r', b'\n', unseen).find_map(|at| match unseen[at..] {
            [_, b'\r', b'\n', ..] => Some(from + at + 3),
            // The LF of a final CR LF may still be on its way.
            [b'\n', b'\r'] => None,
            [b'\n', b'\n', ..] | [_, b'\r', ..] => Some(from + at + 2),
            _ => None,
        })
    }
}
