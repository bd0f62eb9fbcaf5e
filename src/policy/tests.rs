use http::Method;

use super::*;
use crate::atn::Effect;

pub fn parse(rest: &str) -> Result<Policy, String> {
    let no_files = |_: &Path| Err(std::io::ErrorKind::NotFound.into());
    Policy::parse(&format!("version: 1\n{rest}"), Path::new(""), &no_files)
        .map_err(|error| error.to_string())
}

const READER: &str = "
agent: {id: 'https://a.example/x', upstream: 'http://127.0.0.1:1'}
capabilities: [{id: data-read, actions: [read], resources: ['dataset:public/*']}]
";

fn route(pattern: &str, rest: &str) -> String {
    format!("{READER}routes: [{{match: '{pattern}', capability: data-read, {rest}}}]")
}

#[test]
fn an_unknown_key_is_given_with_its_place_and_the_nearest_known_one() {
    for (text, expected) in [
        (
            "egres: {}",
            r#"line 2, column 1: unknown key "egres"; the nearest known key is "egress""#,
        ),
        (
            "egress:\n  allow:\n    - {to: a.example, regoin: eu}",
            r#"line 4, column 23: unknown key "regoin"; the nearest known key is "region""#,
        ),
    ] {
        assert_eq!(parse(text).err().unwrap(), expected);
    }
}

#[test]
fn a_mistake_is_an_error_that_names_it() {
    let capability = |rest| {
        format!("capabilities: [{{id: data-read, actions: [read], resources: [x], {rest}}}]")
    };
    for (text, expected) in [
        ("egress: {rate_limit: fast}".into(), "not a rate"),
        ("egress: {rate_limit: }".into(), "line 2"),
        ("egress: {budget: {max_tokens: 5, max_cost_usd: }}".into(), "line 2"),
        ("egress: {budget: {max_cost_usd: -1}}".into(), "not an amount"),
        ("egress: {budget: {per: 1h}}".into(), "needs max_tokens or max_cost_usd"),
        ("egress: {allow: ['*']}".into(), "wildcard"),
        ("egress: {allow: [a.example]}\negress: {}".into(), "duplicate"),
        ("egress: {models: [{to: m.example}]}".into(), "needs an api"),
        ("egress: {allow: [{to: a.example/x, inspect: false}]}".into(), "rules out"),
        ("egress: {allow: [{to: '*.a.example', secret: {env: K}}]}".into(), "one host only"),
        ("egress: {allow: [{to: a.example, secret: {value: hunter2}}]}".into(), "unknown key"),
        ("trust: [{origin: 'https://a.example'}]".into(), "thumbprint or a root"),
        ("trust: [{origin: 'http://a.example', root: x}]".into(), "https://"),
        ("peers: [{id: 'https://b.example/', request: [data-read]}]".into(), "agent.id"),
        ("mandate: {currency: USD}".into(), "max_commitment"),
        ("capabilities: [{id: x-own, actions: [a], resources: [b]}]".into(), "needs a schema"),
        (capability("conditions: {rate_limt: 5/s}"), "nearest known key is \"rate_limit\""),
        (capability("resource_bounds: {max_tokens: 1.5}"), "whole number"),
        (capability("conditions: {tasks: []}"), "allows nothing"),
        (capability("effects: some"), "read_only"),
        (route("/{a}", "action: read, resource: 'x:{b}'"), "does not capture"),
        (route("/a/*", "action: read, resource: x"), "{x...}"),
        (
            route("/a", "action: read, resource: x")
                .replace("capability: data-read", "capability: data-write"),
            "not declared",
        ),
    ] {
        let error = parse(&text).err().unwrap_or_else(|| panic!("{text} was accepted"));
        assert!(error.contains(expected), "{text}: {error}");
    }
}

#[test]
fn a_route_that_no_request_could_pass_earns_a_warning() {
    let warnings = |pattern, rest| parse(&route(pattern, rest)).unwrap().warnings;
    assert!(warnings("GET /d/{n...}", "action: read, resource: 'dataset:{n}'").is_empty());
    for (pattern, rest) in [
        ("GET /d/{n}", "action: list, resource: 'dataset:{n}'"),
        ("GET /d/{n}", "action: read, resource: 'dataset:private/{n}'"),
        ("POST /d/{n}", "action: read, resource: 'dataset:{n}'"),
        (
            "/{n...}",
            "action: read, resource: 'dataset:{n}'}, {match: /a, capability: data-read, action: read, resource: 'dataset:public/a'",
        ),
    ] {
        assert!(warnings(pattern, rest)[0].starts_with("no request can pass"), "{pattern} {rest}");
    }
}

#[test]
fn a_route_captures_decoded_text_and_no_ambiguous_path() {
    let policy = parse(&route("GET /d/{a}/{b...}", "action: read, resource: '{a}:{b}'")).unwrap();
    let resource = |path: &str| {
        policy.routes.classify(&Method::GET, &path.parse().unwrap(), None).ok()?.remove(0).resource
    };
    assert_eq!(resource("/d/%7Bb%7D/y/z%20z").unwrap(), "{b}:y/z z");
    for path in ["/d/x", "/d//y", "/d/x%2Fy/z", "/d/x/y%00", "/d/x;y/z", "/d/x/%FF", "/e/x/y"] {
        assert_eq!(resource(path), None, "{path}");
    }
}

#[test]
fn a_peers_routes_cannot_lower_the_effect_of_a_method() {
    let declared =
        parse(&route("POST /q", "action: read, resource: 'dataset:public/q', effect: read_only"))
            .unwrap()
            .routes;
    let claimed = Routes::claimed(declared.published().as_array().unwrap());
    let effect = |routes: &Routes| {
        routes.classify(&Method::POST, &"/q".parse().unwrap(), None).unwrap()[0].effect
    };
    assert_eq!((effect(&declared), effect(&claimed)), (Effect::ReadOnly, Effect::Mutating));
}

#[test]
fn no_syntax_error_shows_the_parsers_internals() {
    for (text, said) in [
        ("egress: {allow: [], allow: []}", r#"duplicate key "allow"; merge the two"#),
        ("mode: enforce\n---\nmode: observe", "a second YAML document"),
        ("egress: {allow: a.test}", "expected a list"),
        ("egress: [a]", "expected keys and values"),
        ("egress:\n  allow:\n    - *.a.test", "needs quotes"),
        ("egress:\nallow: []", "check its indentation"),
        ("listen: {outbound: 14001}", "an IP address and a port"),
        ("transparency: [{url: 'https://a.test', publsh: hashes}]", "nearest known key"),
    ] {
        let error = parse(text).err().expect(text).to_string();
        assert!(error.contains(said), "{text}: {error}");
    }
}
