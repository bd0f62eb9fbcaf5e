//! A model request. Once it is rewritten, its cap must hold.
#![no_main]

use atn_gate::wire::model::{Format, ModelRequest, Server};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    use Format::*;
    for format in [Chat, Responses, Messages, Gemini, Converse, Ollama, Embeddings] {
        for server in [Server::OpenAi, Server::Ollama] {
            let parse = |body| ModelRequest::parse(format, None, body, server);
            let Ok(request) = parse(bytes.to_vec().into()) else { continue };
            let Ok(rewritten) = request.rewritten(Some(20)) else { continue };
            let sent = rewritten.map_or(request, |body| parse(body).unwrap());
            assert!(!sent.lacks_usage);
            assert!(!format.generates() || sent.cap.is_some_and(|cap| cap <= 20));
        }
    }
});
