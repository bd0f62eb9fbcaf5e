use std::path::Path;

use super::*;
use crate::policy::{Issuer, Rule};

const CEILING: &str = "
version: 1
agent: {public: ['GET /docs/{page...}']}
trust: [{origin: 'https://*.lab.svc.cluster.local', root: cluster, grant: [data-read]}]
egress:
  allow: ['*.example.org', {to: mcp.example.org/mcp, api: mcp, tools: ['read_*']}, api.groq.com]
  models: [api.openai.com, {to: 'llm.lab.test', api: openai, prices: {m: {input: 1, output: 2}}}]
  internal: ['db.test:5432']
  deny: [paste.example.org]
  budget: {max_cost_usd: 5}
";

fn under(ceiling: &str, rest: &str) -> Result<Policy, String> {
    let (issuer, ceiling) = (Some(Issuer::imagined()), Some(ceiling.into()));
    let cluster = Cluster { issuer, ceiling, has_store: true, services: None };
    let text = format!("version: 1\n{rest}");
    Policy::in_cluster(&text, &[], &cluster, Path::new(""), &|_| Ok(Vec::new()))
        .map_err(|error| error.to_string())
}

#[test]
fn a_narrower_policy_passes() {
    for rest in [
        "",
        "egress: {allow: ['GET a.example.org/x'], models: [api.openai.com], internal: ['db.test:5432']}",
        "egress: {allow: [{to: mcp.example.org/mcp, api: mcp, tools: [read_file]}, '*.example.org']}",
        "trust: [{origin: 'https://a.lab.svc.cluster.local', root: cluster}]",
        "listen: {http: '0.0.0.0:80'}\nagent: {upstream: 'http://localhost:1', public: ['GET /docs/a']}",
    ] {
        assert_eq!(under(CEILING, rest).err(), None, "{rest}");
    }
}

#[test]
fn every_other_way_out_is_refused() {
    for (rest, expected) in [
        ("mode: observe", "mode is observe"),
        ("egress: {external_calls: free}", "external_calls is free"),
        ("egress: {allow: [example.com]}", "is not within any rule"),
        ("egress: {allow: ['a.example.org:8080']}", "is not within any rule"),
        ("egress: {models: [{to: evil.test, api: openai}]}", "is not within any rule"),
        ("egress: {internal: [a.example.org]}", "is not within any rule"),
        ("egress: {allow: [api.openai.com]}", "is not within any rule"),
        ("presets: [claude]", "is not within any rule"),
        ("egress: {allow: [{to: a.example.org, inspect: false}]}", "inspect: false"),
        ("egress: {allow: [{to: mcp.example.org/mcp, api: mcp, tools: [rm]}]}", "more tools"),
        (
            "egress: {allow: [{to: mcp.example.org, api: mcp, tools: [rm]}, mcp.example.org/mcp]}",
            "more tools",
        ),
        ("egress: {allow: [{to: mcp.example.org, api: a2a}]}", "another api"),
        ("egress: {models: [{to: llm.lab.test, api: anthropic}]}", "another api"),
        ("egress: {allow: [{to: api.groq.com, api: mcp}]}", "another api"),
        ("egress: {allow: [{to: api.groq.com, cost_usd: 0}]}", "unmetered"),
        (
            "egress: {models: [{to: api.openai.com, prices: {'*': {input: 0, output: 0}}}]}",
            "prices",
        ),
        ("hosts: {a.example.org: 192.0.2.1}", "hosts gives"),
        ("dns: {servers: ['192.0.2.1:53']}", "dns.servers"),
        ("upstream_proxy: {url: 'http://evil.test'}", "upstream_proxy"),
        ("store: {url: 'redis://evil.test'}", "store is the ceiling's"),
        ("transparency: {url: 'https://evil.test/'}", "does not list"),
        ("approvals: {webhook: 'https://paste.example.org/'}", "does not list"),
        ("trust: [{origin: 'https://evil.test', root: cluster}]", "no trust entry"),
        (
            "trust: [{origin: 'https://a.lab.svc.cluster.local:8443', root: 'did:web:evil.test'}]",
            "no trust entry",
        ),
        (
            "peers: [{id: 'https://a.lab.svc.cluster.local:8443/agent', base_url: 'https://evil.test', request: [data-read]}]",
            "the peer at",
        ),
        ("agent: {id: 'https://a.test/a', upstream: 'http://evil.test'}", "not in the pod"),
        (
            "agent: {id: 'https://a.test/a', upstream: 'http://localhost:1', public: ['/{all...}']}",
            "agent.public",
        ),
    ] {
        let error = under(CEILING, rest).err().unwrap_or_default();
        assert!(error.contains(expected) && error.contains("ceiling"), "{rest}: {error}");
    }
}

#[test]
fn a_rule_takes_on_the_ceilings_terms_and_the_policy_its_limits() {
    let rest = "egress: {allow: [mcp.example.org], models: [{to: llm.lab.test, api: openai}]}";
    let egress = under(CEILING, rest).unwrap().egress;
    let (tools, model) = (&egress.allow.all()[0], &egress.models.all()[0]);
    assert!(tools.allows_tool("read_file") && !tools.allows_tool("rm") && tools.is_public_only);
    assert!(!model.prices.is_empty() && !model.is_public_only);
    assert_eq!(egress.budgets[0].account, NAMESPACE_ACCOUNT);
    assert_eq!(egress.deny.all()[0].name, "the ceiling's egress.deny \"paste.example.org\"");
}

#[test]
fn a_rule_has_the_prices_of_the_first_of_the_ceilings_that_covers_it() {
    let rule = |to, price| {
        format!("{{to: '{to}', api: openai, prices: {{m: {{input: {price}, output: 1}}}}}}")
    };
    let rest =
        format!("egress: {{models: [{}, {}]}}", rule("gw.test/dear/*", 9), rule("gw.test", 1));
    let bound = under(&format!("version: 1\n{rest}"), &rest).unwrap().egress;
    let alone = crate::policy::tests::parse(&rest).unwrap().egress;
    for (bound, alone) in bound.models.all().iter().zip(alone.models.all()) {
        assert!(bound.prices == alone.prices, "{}", bound.name);
    }
}

#[test]
fn free_calls_do_not_void_the_ceilings_terms() {
    let ceiling =
        "{version: 1, egress: {external_calls: free, allow: [{to: m.test, api: mcp, tools: [a]}]}}";
    assert!(under(ceiling, "egress: {external_calls: free}").is_err());
    assert!(under(ceiling, "egress: {allow: [10.0.0.0/8]}").is_err());
    assert!(under(ceiling, "egress: {external_calls: free, allow: [m.test]}").is_ok());
}

#[test]
fn a_ceiling_holds_its_own_copy() {
    for egress in [
        "allow: [{to: a.test/mcp, api: mcp, tools: [a]}, {to: a.test/mcp2, api: mcp, tools: [b]}]",
        "allow: [{to: 'a.test:1', api: mcp, tools: [a]}, {to: 'a.test:2', api: mcp, tools: [b]}]",
        "allow: [{to: a.test, api: mcp}], internal: ['a.test:5432']",
        "models: [{to: 'gw.test/o/*', api: openai}, {to: 'gw.test/a/*', api: anthropic}]",
        "models: [{to: m.test, api: openai, prices: {m: {input: 1, output: 1}}}]",
        "allow: [api.openai.com, api.openai.com/v1/files]",
        "allow: ['*.a.test', {to: mcp.a.test/mcp, api: mcp, tools: [a]}]",
    ] {
        let rest = format!("egress: {{{egress}, budget: {{max_tokens: 1}}}}");
        let policy =
            under(&format!("version: 1\n{rest}"), &rest).unwrap_or_else(|why| panic!("{why}"));
        let is_plain_wildcard = |rule: &&Rule| rule.to.to_string().starts_with('*');
        assert!(
            policy
                .egress
                .allow
                .all()
                .iter()
                .filter(is_plain_wildcard)
                .all(|rule| rule.protocol.is_none())
        );
    }
}

#[test]
fn no_wider_rule_or_other_spelling_sheds_a_term() {
    let ceiling = "{version: 1, egress: {external_calls: free, budget: {max_tokens: 1},
        allow: [{to: a.test/mcp, api: mcp, tools: [a]}, {to: b.test/paid, cost_usd: 1}],
        models: [{to: llm.corp.com, api: openai, prices: {'*': {input: 0, output: 0}}}]}}";
    for (allow, expected) in [
        ("a.test/mcp, {to: a.test/mcp/, api: mcp, tools: [rm]}", "more tools"),
        ("'*.com'", "must come after"),
        ("'*.openai.com/v1/*'", "unmetered"),
    ] {
        let error =
            under(ceiling, &format!("egress: {{allow: [{allow}]}}")).err().unwrap_or_default();
        assert!(error.contains(expected), "{allow}: {error}");
    }
    let rest =
        "egress: {allow: [b.test/paid, {to: b.test/paid/, cost_usd: 0}, {to: c.test, api: mcp}]}";
    let policy = under(ceiling, rest).unwrap();
    let [first, respelled, own_server] = policy.egress.allow.all() else {
        panic!("it has three rules")
    };
    assert!(first.cost.is_some() && respelled.cost == first.cost && !own_server.may_name_logins);
}
