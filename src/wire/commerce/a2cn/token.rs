//! The bearer JWT of a request.

use std::time::Duration;

use crate::atn::Time;
use crate::jose::{Jws, did};
use crate::wire::commerce::findings::require;
use crate::wire::commerce::{Findings, Proof, Request, Signed, Table, Violation};

const CODE: &str = "INVALID_JWT";
const SKEW: Duration = Duration::from_secs(30);

/// A host remembers a `jti` for this long, so a token that lives longer could be used twice.
const LONGEST_LIFE: Duration = Duration::from_secs(600);

pub(super) fn read(request: &Request) -> Result<(Jws, serde_json::Value), Violation> {
    let token =
        request.bearer.as_deref().ok_or_else(|| Violation::new(CODE, "it has no bearer token"))?;
    let read = || token.parse::<Jws>().and_then(|jws| Ok((jws.clone(), jws.claims()?)));
    read().map_err(|why| Violation::new(CODE, format!("the bearer token: {why}")))
}

/// Returns the DID of its issuer.
pub(super) fn check(
    request: &Request,
    session: Option<&Table>,
    found: &mut Findings,
) -> Result<String, Violation> {
    let (jws, claims) = read(request)?;
    let instant =
        |name| claims[name].as_f64().map(|seconds| Time::from_millis((seconds * 1000.0) as i64));
    let (Some(issuer), Some(id), Some(issued), Some(expires)) =
        (claims["iss"].as_str(), claims["jti"].as_str(), instant("iat"), instant("exp"))
    else {
        return Err(Violation::new(CODE, "the bearer token needs iss, jti, iat and exp"));
    };
    require!(
        (issued - SKEW..=expires + SKEW).contains(&found.now)
            && expires.since(issued) <= LONGEST_LIFE,
        CODE,
        "the bearer token runs from {issued} to {expires}; it must be current, and live 600 s at most"
    );
    if let Some(session) = session {
        let named = &claims["session_id"];
        require!(
            claims["aud"] == session.host && (named.is_null() || *named == session.id),
            CODE,
            "the bearer token is for another host or session"
        );
    }
    let method = jws.kid().unwrap_or_default().to_owned();
    require!(
        did::without_fragment(&method) == issuer,
        CODE,
        "the token's kid is no key of its iss"
    );
    found.token = Some((format!("{issuer} {id}"), expires + SKEW));
    found.proofs.push(Proof {
        did: issuer.into(),
        method: Some(method),
        signed: Signed::Jws(jws),
        what: "the bearer token",
        code: CODE,
    });
    Ok(issuer.into())
}
