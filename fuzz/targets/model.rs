//! A model request. Once it is rewritten, its cap must hold.
#![no_main]

use atn_gate::wire::model::{Format, ModelRequest, PROVIDERS, Provider, Target};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    use Format::*;
    for format in [Chat, Completions, Responses, Messages, Gemini, CodeAssist, Converse, Ollama] {
        for provider in [&PROVIDERS[0], &Provider::RELAY] {
            let parse = |body| ModelRequest::parse(&Target { format, model: None, provider }, body);
            let Ok(request) = parse(bytes.to_vec().into()) else { continue };
            request.prompt("").whole().text_bound();
            let Ok(rewritten) = request.rewritten(Some(20)) else { continue };
            let sent = rewritten.map_or(request, |body| parse(body).unwrap());
            assert!(!sent.lacks_usage);
            assert!(!sent.takes_cap() || sent.sure_cap().is_some_and(|cap| cap <= 20));
        }
    }
});
