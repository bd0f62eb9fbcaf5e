use super::*;
use crate::policy::tests::parse;

fn call(request: &str) -> Call {
    let (method, url) = request.split_once(' ').unwrap();
    Call::new(method.parse().unwrap(), url.parse().unwrap())
}

/// What the guard says when the request's host resolves to `ip`.
fn guard(egress: &str, request: &str, ip: &str) -> Result<(), Code> {
    let policy = parse(&format!("egress: {egress}")).unwrap();
    let clearance = Scope { policy: &policy, in_force: &[] }.outbound(call(request)).unwrap();
    clearance.check_address(ip.parse().unwrap()).map_err(|refusal| refusal.code)
}

#[test]
fn special_purpose_addresses_are_not_public_in_any_disguise() {
    let private = "0.0.0.0 10.1.2.3 100.100.100.200 127.8.8.8 168.63.129.16 169.254.169.254 172.31.0.1 \
                   192.0.0.192 192.168.1.1 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 ::7f00:1 ::ffff:10.0.0.1 \
                   64:ff9b::a9fe:a9fe 64:ff9b:1::1 2001::1 2002:7f00:1:: fd00:ec2::254 fe80::1 fec0::1 ff02::1";
    for ip in private.split(' ') {
        assert!(!is_public(ip.parse().unwrap()), "{ip}");
    }
    for ip in
        "1.1.1.1 172.32.0.1 100.128.0.1 2606:4700::1 ::ffff:1.1.1.1 64:ff9b::101:101".split(' ')
    {
        assert!(is_public(ip.parse().unwrap()), "{ip}");
    }
}

#[test]
fn a_private_address_needs_a_rule_that_names_or_covers_it() {
    let refused = Err(Code::PrivateAddress);
    for (egress, expected) in [
        ("{external_calls: free}", refused),
        ("{allow: ['*.corp.example']}", refused),
        ("{allow: ['*.corp.example', '10.0.0.0/8:22']}", refused),
        ("{allow: ['*.corp.example', 'POST db.corp.example']}", refused),
        ("{allow: ['*.corp.example', db.corp.example]}", Ok(())),
        ("{allow: ['*.corp.example', 10.0.0.0/8]}", Ok(())),
        ("{internal: ['*.corp.example']}", Ok(())),
        ("{allow: [db.corp.example], deny: [10.0.0.0/8]}", Err(Code::DestinationNotListed)),
    ] {
        assert_eq!(guard(egress, "GET https://db.corp.example/", "10.0.0.1"), expected, "{egress}");
    }
    assert_eq!(guard("{external_calls: free}", "GET https://a.example/", "1.1.1.1"), Ok(()));
    assert_eq!(guard("{allow: [a.example]}", "GET https://a.example/", "0.0.0.0"), refused);
}

#[test]
fn a_secret_leaves_in_the_clear_for_loopback_only() {
    let egress = "{allow: [{to: a.example, secret: {env: KEY}}]}";
    assert_eq!(guard(egress, "GET http://a.example/", "127.0.0.1"), Ok(()));
    assert_eq!(guard(egress, "GET https://a.example/", "1.1.1.1"), Ok(()));
    for ip in ["1.1.1.1", "10.0.0.1"] {
        assert_eq!(guard(egress, "GET http://a.example/", ip), Err(Code::DestinationNotListed));
    }
}

#[test]
fn a_url_that_a_peer_names_may_be_private_only_if_the_policy_names_its_origin() {
    let root = crate::jose::did::of(&crate::jose::PrivateKey::generate().public());
    let trust = format!(
        "trust: [{{origin: 'https://*.corp.example', root: '{root}'}}, {{origin: 'https://b.example', root: '{root}'}}]"
    );
    let policy = parse(&trust).unwrap();
    let may_dial =
        |url| Clearance::fetch(&policy, call(url)).check_address([10, 0, 0, 1].into()).is_ok();
    assert!(may_dial("GET https://b.example/x"));
    assert!(!may_dial("GET https://b.example:6379/x"));
    assert!(!may_dial("GET https://a.corp.example/x"));
}

#[test]
fn a_tunnel_stays_closed_to_view_only_if_no_rule_needs_to_see_inside() {
    let tunnel = |egress| {
        Tunnel::to(
            &parse(&format!("egress: {egress}")).unwrap(),
            &"https://a.example".parse().unwrap(),
        )
    };
    assert_eq!(tunnel("{allow: [{to: a.example, inspect: false}]}"), Tunnel::Opaque);
    assert_eq!(tunnel("{internal: [a.example]}"), Tunnel::Internal);
    for egress in [
        "{allow: [a.example]}",
        "{allow: [{to: a.example, inspect: false}], deny: [a.example/admin]}",
        "{internal: [a.example], models: [{to: a.example, api: openai}]}",
    ] {
        assert_eq!(tunnel(egress), Tunnel::Inspect, "{egress}");
    }
}
