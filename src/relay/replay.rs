//! What has been sent of a request's body, for as long as it may have to be sent again.

use bytes::Bytes;

use super::filter::join;
use crate::net::{Lapse, SMALL};

/// Of a body that was read whole, and so has its memory set aside.
const MOST_KEPT: usize = 1 << 20;
const MOST_REPEATS: u8 = 3;

pub struct Replay {
    /// `None` once there is too much of it.
    sent: Option<Bytes>,
    repeats: u8,
}

impl Replay {
    pub fn of(whole: Option<&Bytes>) -> Self {
        let sent = Some(whole.cloned().unwrap_or_default()).filter(|body| body.len() <= MOST_KEPT);
        Self { sent, repeats: 0 }
    }

    pub fn lost() -> Self {
        Self { sent: None, repeats: 0 }
    }

    pub fn is_lost(&self) -> bool {
        self.sent.is_none()
    }

    pub fn add(&mut self, piece: &Bytes) {
        let sent = self.sent.take().filter(|sent| sent.len() + piece.len() <= SMALL);
        self.sent = sent.map(|sent| join(sent, piece.clone()));
    }

    /// The body so far, if the request is to be sent again.
    pub fn after(&mut self, lapse: Option<Lapse>, is_repeatable: bool) -> Option<Bytes> {
        let is_safe = lapse? == Lapse::Unprocessed || is_repeatable;
        self.repeats += 1;
        self.sent.clone().filter(|_| is_safe && self.repeats <= MOST_REPEATS)
    }
}
