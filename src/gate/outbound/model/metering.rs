//! Reads a model's reply as it passes, and cuts a stream that outruns its reservation.

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use pingora_http::ResponseHeader;

use crate::decide::{Code, Refusal};
use crate::relay::{Filter, Passed};
use crate::wire::coding::{Coding, Decoder, MAX_EXPANSION};
use crate::wire::framing::{Framer, Framing};
use crate::wire::model::{Format, Meter};

const MAX_ERROR: usize = 1 << 20;

pub struct Metering {
    pub meter: Meter,
    output_limit: Option<u64>,
    body: Body,
}

enum Body {
    /// Passed on as it is, and not read.
    Unread,
    /// The provider turned the call down. What it says may tell whether it bills all the same.
    Error { status: u16, coding: Option<Coding>, start: Vec<u8>, is_whole: bool },
    /// Passed on as it is, and read at its end.
    Whole(Decoder),
    /// Decoded and passed on event by event, so that one can be left out or added.
    Events(Decoder, Framer),
}

impl Metering {
    pub fn new(format: Format, hides_usage: bool, output_limit: Option<u64>) -> Self {
        Self { meter: Meter::new(format, hides_usage), output_limit, body: Body::Unread }
    }

    /// The status of an error, and its body if all of that could be read.
    pub fn error(&self) -> Option<(u16, Option<Bytes>)> {
        let Body::Error { status, coding, start, is_whole } = &self.body else { return None };
        let decode = |coding: Coding| coding.decode(start.clone().into(), MAX_ERROR).ok();
        Some((*status, coding.filter(|_| *is_whole).and_then(decode)))
    }

    fn pass_events(&mut self, piece: Bytes, passed: &mut BytesMut) -> Result<(), Refusal> {
        let Body::Events(decoder, framer) = &mut self.body else {
            return Ok(());
        };
        let unreadable =
            |why: String| Code::Unmeterable.because(format!("the stream cannot be read: {why}"));
        framer.push(&decoder.push(piece).map_err(|error| unreadable(error.to_string()))?);
        while let Some(event) = framer.next_event().map_err(unreadable)? {
            let is_wanted = self.meter.event(&framer.framing().payload(&event));
            if let Some(limit) = self.output_limit
                && self.meter.least_output() > limit
                && !self.meter.is_over()
            {
                let detail =
                    format!("the model went past the {limit} output tokens that were reserved");
                return Err(Code::BudgetExhausted.because(detail));
            }
            if is_wanted {
                passed.extend_from_slice(&event);
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Filter for Metering {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        let coding = Coding::of(&head.headers).ok();
        if !head.status.is_success() {
            self.body = Body::Error {
                status: head.status.as_u16(),
                coding,
                start: Vec::new(),
                is_whole: false,
            };
            return Ok(());
        }
        self.meter.head(&head.headers);
        let Some(coding) = coding else { return Ok(()) };
        self.body = match (Framing::of(&head.headers), Decoder::new(coding, MAX_EXPANSION)) {
            (Some(framing), Ok(decoder)) => {
                head.remove_header(&CONTENT_ENCODING);
                head.remove_header(&CONTENT_LENGTH);
                Body::Events(decoder, Framer::new(framing))
            }
            (None, Ok(decoder)) => Body::Whole(decoder),
            (_, Err(_)) => Body::Unread,
        };
        Ok(())
    }

    async fn body(&mut self, piece: Bytes) -> Passed {
        match &mut self.body {
            Body::Error { start, .. } if start.len() <= MAX_ERROR => {
                start.extend_from_slice(&piece)
            }
            Body::Unread | Body::Error { .. } => {}
            Body::Whole(decoder) => match decoder.push(piece.clone()) {
                Ok(text) => self.meter.piece(&text),
                Err(_) => self.body = Body::Unread,
            },
            Body::Events(..) => {
                let mut passed = BytesMut::new();
                let cut = self.pass_events(piece, &mut passed).err();
                return Passed { piece: passed.freeze(), cut };
            }
        }
        piece.into()
    }

    fn held(&self) -> usize {
        match &self.body {
            Body::Error { start, .. } => start.len(),
            Body::Events(_, framer) => framer.held(),
            _ => self.meter.held(),
        }
    }

    async fn end(&mut self) -> Bytes {
        let rest = match &mut self.body {
            Body::Unread => return Bytes::new(),
            Body::Error { start, is_whole, .. } => {
                *is_whole = start.len() <= MAX_ERROR;
                return Bytes::new();
            }
            Body::Whole(_) => Bytes::new(),
            Body::Events(_, framer) => {
                let rest = framer.rest();
                let is_wanted = self.meter.event(&framer.framing().payload(&rest));
                if is_wanted { rest } else { Bytes::new() }
            }
        };
        self.meter.end();
        rest
    }
}
