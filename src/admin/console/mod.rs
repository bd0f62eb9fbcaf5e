//! The console: one page that holds its own style and script, and no data.

use base64::prelude::*;
use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use http::{HeaderValue, Response, StatusCode};

use crate::gate::document;
use crate::jose::Digest;

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");

pub fn page() -> Response<Bytes> {
    let html = include_str!("page.html").replace("/*style*/", STYLE).replace("/*script*/", SCRIPT);
    let [style, script] =
        [STYLE, SCRIPT].map(|source| BASE64_STANDARD.encode(Digest::of(source).as_bytes()));
    let policy = format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'"
    );
    let mut page = document(StatusCode::OK, "text/html; charset=utf-8", html);
    let headers = page.headers_mut();
    headers.insert(CONTENT_SECURITY_POLICY, policy.try_into().expect("base64 fits a header"));
    headers.insert(REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    page
}
