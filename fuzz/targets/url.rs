//! A URL and a destination pattern, a line each. What is settled must stay as it is.
#![no_main]

use atn_gate::atn::url::{AgentId, Destination, Url, has_dot_segment};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (url, pattern) = text.split_once('\n').unwrap_or((text, text));
    let _ = url.parse::<AgentId>();
    let pattern = pattern.parse::<Destination>().ok();
    assert!(pattern.as_ref().is_none_or(|pattern| pattern.covers(pattern)));
    let Ok(url) = url.parse::<Url>() else { return };
    let sent = format!("{}{}", url.origin, url.target());
    assert_eq!(sent.parse().as_ref(), Ok(&url));
    assert!(!has_dot_segment(url.path.as_str()));
    let _ = url.path.segments();
    if let Some(pattern) = pattern.filter(|pattern| pattern.matches(&http::Method::GET, &url)) {
        assert!(pattern.matches_loosely(&http::Method::GET, &url), "a deny would miss it");
    }
});
