//! Waits for the whole head of an HTTP/1 request, within its share, before pingora parses it.

use bytes::{Buf, BytesMut};
use memchr::memchr_iter;

use super::failure::Failure;
use super::shares::Room;
use super::socket::Socket;
use crate::decide::Code;
use crate::wire::target::escape_raw;

/// Pingora's own limit.
const MAX_HEAD: usize = (1 << 20) - 1;

/// Leaves the head unread in the socket.
pub async fn await_head(socket: &mut Socket, room: &mut Room<'_>) -> Result<(), Failure> {
    let invalid = |why| Code::Malformed.because(format!("this is not a valid HTTP request: {why}"));
    let (mut seen, mut line_end) = (0, None);
    loop {
        socket.peek_beyond(seen).await.map_err(|_| Failure::ClientGone)?;
        let ahead = &mut socket.ahead;
        if seen == 0 {
            ahead.advance(ahead.iter().take_while(|byte| b"\r\n".contains(byte)).count());
        }
        if line_end.is_none() {
            line_end = end_of_line(ahead, seen).map_err(invalid)?;
        }
        let fresh = &ahead[seen.saturating_sub(2)..];
        let is_last = |at: usize| matches!(fresh[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]);
        if let Some(end) = line_end.filter(|_| memchr_iter(b'\n', fresh).any(is_last)) {
            escape_target(ahead, end);
            return Ok(());
        }
        seen = ahead.len();
        if seen > MAX_HEAD {
            return Err(invalid("its head is larger than 1 MiB").into());
        }
        // Pingora makes a copy.
        room.extend(2 * seen).await?;
    }
}

/// Where the request line ends, if it has. What is not HTTP at all is turned away at once.
fn end_of_line(text: &[u8], seen: usize) -> Result<Option<usize>, &'static str> {
    let is_odd = |byte: &u8| byte.is_ascii_control() && *byte != b'\r';
    match text[seen..].iter().position(is_odd).map(|at| seen + at) {
        None => Ok(None),
        Some(end) => match text[..=end].strip_suffix(b"\n").map(<[u8]>::trim_ascii_end) {
            Some([.., b'H', b'T', b'T', b'P', b'/', b'1', b'.', _]) => Ok(Some(end)),
            _ => Err("it does not start with a request line of HTTP/1"),
        },
    }
}

fn escape_target(head: &mut BytesMut, line_end: usize) {
    if let Some(line) = escape_raw(&head[..line_end]) {
        *head = [&line, &head[line_end..]].concat().as_slice().into();
    }
}
