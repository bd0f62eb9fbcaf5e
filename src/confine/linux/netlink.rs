//! Writes netlink requests. The crates that speak nftables all need a C library or program.

use std::io;

use rustix::net::{
    AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with,
};

pub const CREATE: u16 = libc::NLM_F_CREATE as u16;
pub const APPEND: u16 = libc::NLM_F_APPEND as u16;
const REQUEST: u16 = libc::NLM_F_REQUEST as u16;
const ACKNOWLEDGE: u16 = libc::NLM_F_ACK as u16;
const HEADER: usize = 16;

#[derive(Clone, Default)]
pub struct Attributes(Vec<u8>);

impl Attributes {
    pub fn bytes(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend((4 + value.len() as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.bytes(kind, &[value.as_bytes(), b"\0"].concat())
    }

    /// In network byte order, as nftables has all its numbers.
    pub fn number(self, kind: u16, value: i32) -> Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    pub fn nested(self, kind: u16, inner: &Self) -> Self {
        self.bytes(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }
}

/// Messages that reach the kernel together.
#[derive(Default)]
pub struct Requests {
    bytes: Vec<u8>,
    answers: usize,
}

impl Requests {
    pub fn push(&mut self, kind: u16, flags: u16, fixed: &[u8], attributes: &Attributes) {
        self.write(kind, flags | ACKNOWLEDGE, &[fixed, &attributes.0].concat());
        self.answers += 1;
    }

    /// A message that the kernel does not answer.
    pub fn write(&mut self, kind: u16, flags: u16, payload: &[u8]) {
        self.bytes.extend(((HEADER + payload.len()) as u32).to_ne_bytes());
        self.bytes.extend(kind.to_ne_bytes());
        self.bytes.extend((flags | REQUEST).to_ne_bytes());
        self.bytes.extend([0; 8]);
        self.bytes.extend(payload);
    }

    /// Succeeds only if the kernel confirms each request. `None` is the routing protocol.
    pub fn send(self, protocol: Option<Protocol>) -> io::Result<()> {
        let socket =
            socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?;
        send(&socket, &self.bytes, SendFlags::empty())?;
        // The kernel has answered by the time that `send` returns.
        for _ in 0..self.answers {
            let mut answer = [0; HEADER + 4];
            recv(&socket, &mut answer, RecvFlags::DONTWAIT)?;
            let [.., a, b, c, d] = answer;
            if let error @ ..0 = i32::from_ne_bytes([a, b, c, d]) {
                return Err(io::Error::from_raw_os_error(-error));
            }
        }
        Ok(())
    }
}
