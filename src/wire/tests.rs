use std::io::Write;

use bytes::Bytes;

use super::coding::{Coding, Decoder};
use super::framing::{Framer, Framing, aws_event};

/// The payloads of a stream that arrives in two reads.
fn payloads(framing: Framing, stream: &[u8], split: usize) -> Vec<String> {
    let mut framer = Framer::new(framing);
    let (mut found, mut bytes) = (Vec::new(), Vec::new());
    for piece in [&stream[..split], &stream[split..]] {
        framer.push(piece);
        while let Some(event) = framer.next_event().unwrap() {
            found.push(String::from_utf8(framing.payload(&event).trim_ascii().to_vec()).unwrap());
            bytes.extend(event);
        }
    }
    assert_eq!([bytes, framer.rest().to_vec()].concat(), stream, "every byte comes out");
    found
}

#[test]
fn events_are_found_wherever_a_read_ends() {
    let aws = [aws_event(&[(":event-type", "a")], b"one"), aws_event(&[], b"two")].concat();
    let streams: [(Framing, &[u8]); 5] = [
        (Framing::Sse, b"event: a\ndata: one\n\n: note\ndata:two\n\ndata: unfinished"),
        (Framing::Sse, b"data: one\r\n\r\ndata: two\r\n\r\n"),
        (Framing::Sse, b"data: one\r\rdata: two\r\r"),
        (Framing::Lines, b"one\r\ntwo\nunfinished"),
        (Framing::Aws, &aws),
    ];
    for (framing, stream) in streams {
        for split in 0..=stream.len() {
            assert_eq!(payloads(framing, stream, split), ["one", "two"], "{framing:?} at {split}");
        }
    }
}

#[test]
fn an_aws_event_of_no_length_is_an_error_and_no_loop() {
    let mut framer = Framer::new(Framing::Aws);
    framer.push(&[0; 16]);
    assert!(framer.next_event().is_err());
}

fn encoded(text: &[u8]) -> [(Coding, Vec<u8>); 4] {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    let mut deflate = flate2::write::ZlibEncoder::new(Vec::new(), Default::default());
    let mut brotli = brotli::CompressorWriter::new(Vec::new(), 4096, 1, 22);
    for encoder in [&mut gzip as &mut dyn Write, &mut deflate, &mut brotli] {
        encoder.write_all(text).unwrap();
    }
    [
        (Coding::Gzip, gzip.finish().unwrap()),
        (Coding::Deflate, deflate.finish().unwrap()),
        (Coding::Brotli, brotli.into_inner()),
        (Coding::Zstd, zstd::encode_all(text, 1).unwrap()),
    ]
}

#[test]
fn every_coding_decodes_a_byte_at_a_time() {
    let text = "data: some words\n\n".repeat(3000);
    for (coding, body) in encoded(text.as_bytes()) {
        let mut decoder = Decoder::new(coding, 1 << 20).unwrap();
        let pieces: Vec<_> =
            body.iter().map(|&byte| decoder.push(vec![byte].into()).unwrap()).collect();
        assert!(pieces.concat() == text.as_bytes(), "{coding}");
    }
}

#[test]
fn no_coding_expands_past_the_limit() {
    for (coding, body) in encoded(&vec![0; 4 << 20]) {
        let error = coding.decode(Bytes::from(body), 1 << 20).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::FileTooLarge, "{coding}");
    }
}
