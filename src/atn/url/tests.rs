use http::Method;

use super::*;

fn settled(url: &str) -> String {
    url.parse::<Url>().unwrap().to_string()
}

fn matches(pattern: &str, request: &str) -> bool {
    let (method, url) = request.split_once(' ').unwrap();
    pattern.parse::<Destination>().unwrap().matches(&method.parse().unwrap(), &url.parse().unwrap())
}

#[test]
fn every_spelling_of_an_address_settles_to_one() {
    for (spelling, expected) in [
        ("HTTPS://Example.COM.:443", "https://example.com/"),
        ("http://bücher.example/", "http://xn--bcher-kva.example/"),
        ("http://example。com/", "http://example.com/"),
        ("http://2130706433/", "http://127.0.0.1/"),
        ("http://0x7f.1/", "http://127.0.0.1/"),
        ("http://0177.0.0.01./", "http://127.0.0.1/"),
        ("http://[::ffff:7f00:1]:81/", "http://127.0.0.1:81/"),
        ("http://[0:0::1]/", "http://[::1]/"),
        ("http://a.example/x/./y/../%7Ez%2fw/é", "http://a.example/x/~z%2Fw/%C3%A9"),
        ("http://a.example/x/%2e%2E/y", "http://a.example/y"),
        ("http://a.example/../x/..", "http://a.example/"),
        ("http://a.example/.well-known//x?secret#f", "http://a.example/.well-known//x"),
    ] {
        assert_eq!(settled(spelling), expected);
        assert_eq!(settled(expected), expected);
    }
}

#[test]
fn an_ambiguous_address_is_refused() {
    for url in [
        "http://good.example@evil.example/",
        "http://evil.example\\.good.example/",
        "http://a..example/",
        "http://a.example../",
        "http://a.example:0/",
        "http://a.example:+80/",
        "http://a.example:65536/",
        "http://::1/",
        "http:///x",
        "ftp://a.example/",
        "http://a.example/%zz",
        "http://a.example/x/..%2fy",
        "http://a.example/x/..%5Cy",
        "http://a.example/x/..\\y",
        "http://a.example/x/..;/y",
        "http://a.example/x/%252e%252e/y",
    ] {
        assert!(url.parse::<Url>().is_err(), "{url}");
    }
}

#[test]
fn a_pattern_matches_what_the_grammar_says() {
    for (pattern, request, expected) in [
        ("a.example", "GET http://a.example/", true),
        ("A.example.", "POST https://a.example/x", true),
        ("a.example", "GET https://a.example:8443/", false),
        ("a.example", "GET https://b.a.example/", false),
        ("*.a.example", "GET https://c.b.a.example/", true),
        ("*.a.example", "GET https://a.example/", false),
        ("*.a.example", "GET https://evila.example/", false),
        ("https://a.example", "GET http://a.example:443/", false),
        ("GET a.example/docs/*", "GET https://a.example/docs/x?y", true),
        ("GET a.example/docs/*", "PUT https://a.example/docs/x", false),
        ("a.example/docs/*", "GET https://a.example/docs/../admin", false),
        ("a.example/docs", "GET https://a.example/docs/", false),
        ("10.0.0.0/8", "GET http://10.1.2.3/", true),
        ("10.0.0.0/8:5432", "GET http://10.1.2.3/", false),
        ("10.0.0.0/8:81/x", "GET http://[::ffff:10.1.2.3]:81/x", true),
        ("::ffff:10.0.0.0/104", "GET http://10.1.2.3/", true),
        ("fd00::/8", "GET http://[fd00::1]/", true),
        ("[::1]:81", "GET http://[0::1]:81/", true),
        ("::1", "GET http://[::1]/", true),
    ] {
        assert_eq!(matches(pattern, request), expected, "{pattern} on {request}");
    }
}

#[test]
fn a_pattern_that_could_be_misread_is_refused() {
    for pattern in [
        "",
        "*",
        "a.*.example",
        "*a.example",
        "get a.example",
        "a.example/*/x",
        "a.example/x?y",
        "10.0.0.0/33",
    ] {
        assert!(pattern.parse::<Destination>().is_err(), "{pattern:?}");
    }
}

#[test]
fn a_loose_match_sees_through_respelled_paths() {
    let pattern: Destination = "a.example/admin/*".parse().unwrap();
    let denies = |path| {
        pattern.matches_loosely(&Method::GET, &format!("http://a.example{path}").parse().unwrap())
    };
    for path in ["/admin/x", "//admin/x", "/ADMIN/x", "/admin%2Fx", "/admin;y/x", "/admin"] {
        assert!(denies(path), "{path}");
    }
    assert!(!denies("/administration"));
}
