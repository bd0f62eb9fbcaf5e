//! Escapes the raw characters in an HTTP/2 request's `:path`, for which `h2` would reset it.

use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use httlib_huffman::DecoderSpeed;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::poll_read_buf;

use super::socket::Socket;
use crate::wire::target::escape_raw;

const PREFACE: usize = 24;
const FRAME_HEAD: usize = 9;
const MAX_FRAME: usize = 1 << 14;

struct Escaping<R> {
    from: R,
    buffer: BytesMut,
    /// How many of the bytes to come may pass as they are.
    cleared: usize,
}

pub fn escaping_paths(socket: Socket) -> Socket {
    let mut socket = Socket::new(
        Escaping { from: socket, buffer: BytesMut::new(), cleared: PREFACE },
        BytesMut::new(),
    );
    socket.speaks_h2 = true;
    socket
}

impl<R> Escaping<R> {
    /// Clears the frame at the start of the buffer, if enough of it is there.
    fn clear_frame(&mut self) {
        const HEADERS: u8 = 1;
        let Some(&[a, b, c, kind, ..]) = self.buffer.first_chunk::<FRAME_HEAD>() else { return };
        let length = FRAME_HEAD + u32::from_be_bytes([0, a, b, c]) as usize;
        if kind != HEADERS || length > FRAME_HEAD + MAX_FRAME {
            self.cleared = length;
        } else if let Some(frame) = self.buffer.get(..length) {
            self.cleared = length;
            if let Some(frame) = with_escaped_path(frame) {
                self.cleared = frame.len();
                self.buffer = [&frame, &self.buffer[length..]].concat().as_slice().into();
            }
        }
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for Escaping<R> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        out: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), out.filled().len());
        loop {
            if this.cleared == 0 {
                this.clear_frame();
            }
            let length = this.cleared.min(this.buffer.len()).min(out.remaining());
            if length > 0 {
                out.put_slice(&this.buffer[..length]);
                this.buffer.advance(length);
                this.cleared -= length;
            } else if out.filled().len() > before || out.remaining() == 0 {
                return Poll::Ready(Ok(()));
            } else {
                this.buffer.reserve(MAX_FRAME / 2);
                if ready!(poll_read_buf(Pin::new(&mut this.from), cx, &mut this.buffer))? == 0 {
                    return Poll::Ready(Ok(()));
                }
            }
        }
    }
}

impl<W: AsyncWrite + Unpin> AsyncWrite for Escaping<W> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.from).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.from).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.from.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.from).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.from).poll_shutdown(cx)
    }
}

/// A HEADERS frame with its path escaped, if that needs it.
fn with_escaped_path(frame: &[u8]) -> Option<Vec<u8>> {
    let (has_padding, has_priority) = (frame[4] & 0x08 != 0, frame[4] & 0x20 != 0);
    let fields = FRAME_HEAD + usize::from(has_padding) + 5 * usize::from(has_priority);
    let Text { at, bytes, is_huffman } = find_path(frame, fields)?;
    let mut decoded = Vec::new();
    if is_huffman {
        httlib_huffman::decode(bytes, &mut decoded, DecoderSpeed::FourBits).ok()?;
    }
    let path = escape_raw(if is_huffman { &decoded } else { bytes })?;

    let mut edited = frame[..at.start].to_vec();
    edited.put_u8(path.len().min(0x7f) as u8);
    if let Some(mut rest) = path.len().checked_sub(0x7f) {
        while rest > 0x7f {
            edited.put_u8(rest as u8 | 0x80);
            rest >>= 7;
        }
        edited.put_u8(rest as u8);
    }
    edited.extend([&path, &frame[at.end..]].concat());
    let length = Some(edited.len() - FRAME_HEAD).filter(|&length| length <= MAX_FRAME)?;
    edited[..3].copy_from_slice(&(length as u32).to_be_bytes()[1..]);
    Some(edited)
}

/// RFC 7541 §5.2.
struct Text<'a> {
    at: Range<usize>,
    bytes: &'a [u8],
    is_huffman: bool,
}

/// RFC 7541 §6. The pseudo-headers come first, perhaps after changes to the table's size.
fn find_path(frame: &[u8], mut at: usize) -> Option<Text<'_>> {
    for _ in 0..7 {
        let (bits, has_value) = match frame.get(at)? {
            0x80.. => (7, false),
            0x40.. => (6, true),
            0x20.. => (5, false),
            _ => (4, true),
        };
        let name = integer(frame, &mut at, bits)?;
        if has_value {
            if name == 0 {
                text(frame, &mut at)?;
            }
            let value = text(frame, &mut at)?;
            if matches!(name, 4 | 5) {
                return Some(value);
            }
        }
    }
    None
}

fn text<'a>(frame: &'a [u8], at: &mut usize) -> Option<Text<'a>> {
    let (start, is_huffman) = (*at, frame.get(*at)? & 0x80 != 0);
    let length = integer(frame, at, 7)?;
    let bytes = frame.get(*at..*at + length)?;
    *at += length;
    Some(Text { at: start..*at, bytes, is_huffman })
}

/// RFC 7541 §5.1.
fn integer(frame: &[u8], at: &mut usize, bits: u8) -> Option<usize> {
    let mut next = || frame.get(*at).map(|&byte| usize::from(byte)).inspect(|_| *at += 1);
    let most = (1 << bits) - 1;
    let mut value = next()? & most;
    if value < most {
        return Some(value);
    }
    for shift in [0, 7, 14] {
        let byte = next()?;
        value += (byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(flags: u8, block: &[u8]) -> Vec<u8> {
        [&[0, 0, block.len() as u8, 1, flags, 0, 0, 0, 1], block].concat()
    }

    #[test]
    fn only_the_path_changes() {
        let long = [&b"\x04\x2e/?"[..], &[b'>'; 44]].concat();
        let longer = [&b"\x04\x7f\x07/?"[..], &b"%3E".repeat(44)].concat();
        for (flags, block, edited) in [
            (4, &b"\x82\x04\x03/?>\x87"[..], Some(&b"\x82\x04\x05/?%3E\x87"[..])),
            (4, b"\x41\x01>\x45\x02/<", Some(b"\x41\x01>\x45\x04/%3C")),
            (0x2c, b"\x01\0\0\0\0\0\x04\x02/<\0", Some(b"\x01\0\0\0\0\0\x04\x04/%3C\0")),
            (4, &long, Some(&longer)),
            (4, b"\x82\x04\x02/a", None),
            (4, b"\x82\x04\x09/>", None),
            (4, b"\x04\x7f\xff\xff\xff\xff", None),
            (0x2c, b"", None),
        ] {
            let expected = edited.map(|block| frame(flags, block));
            assert_eq!(with_escaped_path(&frame(flags, block)), expected);
        }
    }
}
