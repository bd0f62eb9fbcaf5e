//! A streamed reply. However it is cut into reads, it must give the same events and lose no byte.
#![no_main]

use atn_gate::wire::framing::{Framer, Framing};
use atn_gate::wire::model::{Format, Meter};

fn events(framing: Framing, bytes: &[u8], read_size: usize) -> Option<Vec<Vec<u8>>> {
    let (mut framer, mut events) = (Framer::new(framing), Vec::new());
    for piece in bytes.chunks(read_size) {
        framer.push(piece);
        while let Some(event) = framer.next_event().ok()? {
            events.push(event);
        }
    }
    events.push(framer.rest());
    assert_eq!(events.concat(), bytes);
    let payloads = events.iter().map(|event| framing.payload(event).into_owned());
    Some(payloads.filter(|payload| !payload.is_empty()).collect())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    use Format::*;
    for framing in [Framing::Sse, Framing::Lines, Framing::Aws] {
        framing.ends_an_event(bytes);
        let whole = events(framing, bytes, usize::MAX);
        assert_eq!(whole, events(framing, bytes, 1 + bytes.len() % 5));
        for format in [Chat, Responses, Messages, Gemini, Converse, Ollama] {
            let mut meter = Meter::new(format, true);
            for event in whole.iter().flatten() {
                meter.event(event);
                meter.least_output();
            }
            meter.piece(bytes);
            meter.end();
            meter.reading();
        }
    }
});
