//! `atn-gate explain`: what a request would get, from the code that judges real ones.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Error, Result, anyhow};
use http::{HeaderMap, Method};
use serde_json::{Value, json};

use super::files::{DEFAULT_POLICY, PolicyArg, read_text};
use super::scope_flags::{ScopeFlags, flags_for};
use super::text::printable;
use super::verdict::Verdict;
use crate::atn::Time;
use crate::atn::url::{AgentId, Url, parse_method};
use crate::decide::{
    self, Call, Clearance, Code, Grant, Lane, ModelCall, Refusal, RequestTraits, Scope, Terms,
    Tunnel,
};
use crate::policy::Policy;
use crate::wire::Protocol;
use crate::wire::model::ModelRequest;
use crate::wire::rpc::Rpc;

/// Say what a request would get, and from which rule
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate explain GET https://api.github.com/user\n\n\
    Nothing is sent or looked up. The exit code is 1 if the request would be refused.")]
pub struct Args {
    #[command(flatten)]
    policy: PolicyArg,
    #[command(flatten)]
    scope: ScopeFlags,
    method: String,
    /// What the agent calls; or a path, for a peer's request to the agent
    url: String,
    /// Judge the call as one made while the agent serves this capability
    #[arg(long, value_name = "CAPABILITY")]
    under: Vec<String>,
    /// The request's body, where a rule or a route has an api that reads it
    #[arg(long, value_name = "JSON")]
    data: Option<String>,
    /// Print the verdict as JSON
    #[arg(long)]
    json: bool,
}

struct Allowed {
    verdict: &'static str,
    rule: String,
    notes: Vec<String>,
}

pub fn run(args: &Args) -> Result<Verdict> {
    // Like `run`, it needs no policy. One that was asked for by name must be there.
    let is_usual = args.policy.policy == Path::new(DEFAULT_POLICY);
    let (presets, read) = (args.scope.presets()?, |path: &Path| std::fs::read(path));
    let mut policy = match is_usual && !args.policy.policy.exists() {
        true => {
            eprintln!(
                "note: there is no {DEFAULT_POLICY}, so only the flags and the environment count"
            );
            Policy::with_presets("version: 1", &presets, Path::new(""), &read)?
        }
        false => args.policy.parse_with(&read_text(&args.policy.policy)?, &presets, &read)?,
    };
    args.scope.load_env_file()?;
    args.scope.widen(&mut policy)?;
    args.scope.add_limits(&mut policy, uuid::Uuid::nil());
    let method = parse_method(&args.method.to_uppercase()).map_err(Error::msg)?;
    let body = args.data.as_deref().unwrap_or_default();
    let outcome = if args.url.starts_with('/') {
        let upstream =
            policy.agent.upstream.clone().context(
                "a path is a request to the agent, and the policy has no agent.upstream",
            )?;
        inbound(
            &policy,
            Call::new(method, Url::join(upstream, &args.url).map_err(Error::msg)?),
            body,
        )
    } else {
        let call = Call::new(method, args.url.parse().map_err(Error::msg)?);
        let in_force =
            args.under.iter().map(|id| grant(&policy, id)).collect::<Result<Vec<_>>>()?;
        outbound(Scope { policy: &policy, in_force: &in_force }, call, body)
    };

    let (report, text): (Value, _) = match &outcome {
        Ok(Allowed { verdict, rule, notes }) => (
            json!({"verdict": verdict, "rule": rule, "notes": notes}),
            notes
                .iter()
                .fold(format!("allowed by {rule}"), |text, note| format!("{text}\n  {note}")),
        ),
        Err(Refusal { code, status, detail, remedies, .. }) => {
            let advice = flags_for(remedies).map(|flags| format!("\n  to allow it, add {flags}"));
            (
                json!({"verdict": "refuse", "status": status.as_u16(), "code": code, "detail": detail, "remedies": remedies}),
                format!(
                    "refused with {} {code}\n  {detail}{}",
                    status.as_u16(),
                    advice.unwrap_or_default()
                ),
            )
        }
    };
    say!("{}", if args.json { format!("{report:#}") } else { printable(&text) })?;
    Ok(if outcome.is_ok() { Verdict::Fine } else { Verdict::Negative })
}

/// The capability as the policy declares it, which is the most that a peer could be granted.
fn grant(policy: &Policy, id: &str) -> Result<Arc<Grant>> {
    let capability = policy
        .declared
        .serves(id)
        .ok_or_else(|| anyhow!("--under: the policy has no capability {id:?}"))?;
    let terms = Terms::new(usize::MAX, capability, &policy.declared.schemas);
    let peer: AgentId = "https://peer.example/agent".parse().map_err(Error::msg)?;
    Ok(Arc::new(Grant::new(policy, "", &peer, Time::now(), capability, &terms)))
}

fn read_rpc(call: &mut Call, protocol: Option<Protocol>, body: &str) -> Result<(), Refusal> {
    let Some(protocol) = protocol else { return Ok(()) };
    let path =
        call.url.path.segments().ok_or_else(|| Code::Malformed.because("the path is ambiguous"))?;
    let rpc = Rpc::parse(protocol, &call.method, &path, &HeaderMap::new(), body.as_bytes());
    let blame = |why| match body {
        "" if call.method == Method::POST => {
            format!("{protocol} is judged by its body; give one with --data")
        }
        _ => why,
    };
    call.rpc = Some(Arc::new(rpc.map_err(|why| Code::Malformed.because(blame(why)))?));
    Ok(())
}

const MANDATE_NOTE: &str = "the negotiation's history and the mandate then decide";

fn negotiation_note(call: &Call) -> Option<String> {
    call.rpc.as_ref().filter(|rpc| rpc.protocol.is_commerce()).map(|_| MANDATE_NOTE.into())
}

fn outbound(scope: Scope, mut call: Call, body: &str) -> Result<Allowed, Refusal> {
    let mut notes = Vec::new();
    if Tunnel::to(scope.policy, &call.url.origin) == Tunnel::Opaque {
        notes.push("the gate sees only the name of this host".into());
        call = Call::tunnel(&call.url.origin);
    }
    let protocol = scope.rpc_rule(&call).and_then(|rule| rule.protocol);
    read_rpc(&mut call, protocol, body)?;
    let mut clearance = scope.outbound(call)?;
    if let Some(ip) = scope.policy.known_address(&clearance.call.url.origin.host) {
        clearance.check_address(ip)?;
    }
    match clearance.lane.clone() {
        Lane::Peer(peer) => notes.push(format!(
            "it needs a session with {}, whose agreed scope then decides",
            peer.name
        )),
        Lane::Model(call) => notes.extend(model_note(scope, &mut clearance, &call, body)?),
        Lane::Plain | Lane::Unknown => {}
    }
    notes.extend(clearance.notices.iter().map(|notice| notice.detail.clone()));
    if clearance.rule.starts_with("the provider") {
        notes.push(
            "`run` finds this provider in the environment; `serve` does not look there".into(),
        );
    }
    if clearance.secret.is_none() && !clearance.held_keys().is_empty() {
        notes.push("the gate puts the key in its placeholder's place".into());
    }
    notes.extend(
        scope
            .approval_rule(&clearance.call)
            .map(|rule| format!("it waits for an approver, by {}", rule.name)),
    );
    notes.extend(negotiation_note(&clearance.call));
    notes.extend(clearance.fee.map(|fee| format!("it costs {fee}")));
    notes.extend(clearance.budgets.iter().map(|budget| format!("it must fit {}", budget.name)));
    notes.extend(
        clearance
            .throttles
            .iter()
            .map(|throttle| format!("it counts against {} ({})", throttle.name, throttle.rate)),
    );
    notes.extend(
        clearance.secret.map(|secret| format!("the gate adds a secret in {}", secret.header)),
    );
    Ok(match &clearance.waived {
        Some(refusal) => {
            notes.insert(0, format!("under enforce it would get {refusal}"));
            Allowed { verdict: "observe", rule: "mode: observe".into(), notes }
        }
        None => Allowed { verdict: "allow", rule: clearance.rule.into(), notes },
    })
}

/// With a body, a model call is priced as the first of its budgets' period would be.
fn model_note(
    scope: Scope,
    clearance: &mut Clearance,
    call: &ModelCall,
    body: &str,
) -> Result<Option<String>, Refusal> {
    let text = body.to_owned().into();
    let request = match (body, call.is_guess) {
        ("", _) if call.is_free => return Ok(None),
        ("", false) => return Ok(Some("it is metered as a model call".into())),
        ("", true) => return Ok(Some("it is metered if its body is that of a model call".into())),
        (_, true) => ModelRequest::recognise(&call.target, text),
        (_, false) => ModelRequest::parse(&call.target, text).map(Some),
    };
    let Some(request) = request.map_err(|why| Code::Malformed.because(why))? else {
        return Ok(None);
    };
    if call.is_free {
        return call.check_reach(scope, clearance, &request.inventory.content).map(|()| None);
    }
    let quote =
        call.quote(scope, clearance, &request, &RequestTraits::plain(&request, Time::now()))?;
    Ok(Some(format!("it is metered as a model call, of at most {}", quote.amount(quote.most))))
}

fn inbound(policy: &Policy, mut call: Call, body: &str) -> Result<Allowed, Refusal> {
    if let Some(public) = Clearance::public(policy, &call) {
        return Ok(Allowed {
            verdict: "allow",
            rule: public.rule.into(),
            notes: ["it needs no session".into()]
                .into_iter()
                .chain(
                    policy
                        .routes
                        .negotiation(&call.method, &call.url.path)
                        .map(|_| MANDATE_NOTE.into()),
                )
                .collect(),
        });
    }
    let protocol = policy.routes.protocol(&call.method, &call.url.path);
    read_rpc(&mut call, protocol, body)?;
    let fit = decide::fit(policy.declared.served.iter(), Some(&policy.routes), &call, Time::now())?;
    let needs = fit.acts.iter().map(|act| {
        let deed: Vec<_> = act.action.iter().chain(&act.resource).map(String::as_str).collect();
        format!("the session must include {}: {} ({})", act.capability, deed.join(" "), act.effect)
    });
    let notes = ["it needs a session".into()]
        .into_iter()
        .chain(needs)
        .chain(negotiation_note(&call))
        .collect();
    Ok(Allowed { verdict: "allow", rule: "routes".into(), notes })
}
