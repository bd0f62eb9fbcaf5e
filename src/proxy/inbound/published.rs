//! What the gate serves in the agent's name: its Index, its artifacts and the handshake.

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Response, StatusCode};

use super::desk;
use crate::atn::handshake::TOKEN_HEADER;
use crate::atn::url::Path;
use crate::atn::{HANDSHAKE_PATH, INDEX_PATH};
use crate::decide::Code;
use crate::peering::{Channel, MAX_DOCUMENT, Peering};
use crate::proxy::reply::{document, problem};
use crate::proxy::visit::{Failure, Visit};

const JOSE: &str = "application/jose";

/// The reply, if the path is the gate's own.
pub async fn answer(
    visit: &mut Visit<'_>,
    peering: &Arc<Peering>,
    path: &Path,
    channel: &Channel,
) -> Result<Option<Response<Bytes>>, Failure> {
    let head = visit.head();
    let is_read = matches!(head.method, Method::GET | Method::HEAD);
    let own_id = visit.gate.policy.agent.id.as_ref();
    // Inside a session, the id's path is the agent's like any other.
    if is_read
        && own_id.is_some_and(|id| id.url().path == *path)
        && !head.headers.contains_key(TOKEN_HEADER)
    {
        let description = peering.publication().await?.description();
        return Ok(Some(document(StatusCode::OK, "application/json", description.to_string())));
    }

    Ok(Some(match path.as_str().strip_prefix(INDEX_PATH) {
        Some(_) if path.as_str() == HANDSHAKE_PATH => handshake(visit, peering, channel).await?,
        Some("") if is_read => {
            let index = peering.publication().await?.index.flattened();
            document(StatusCode::OK, "application/jose+json", index.to_string())
        }
        Some(rest) if rest.is_empty() || rest.starts_with('/') => {
            match peering.artifact_at(path.as_str()).await? {
                Some(artifact) if is_read => document(StatusCode::OK, JOSE, artifact.to_string()),
                _ => {
                    let detail =
                        format!("nothing is published here; GET {INDEX_PATH} lists what is");
                    problem(StatusCode::NOT_FOUND, "not_found", &detail, None)
                }
            }
        }
        _ => return Ok(None),
    }))
}

async fn handshake(
    visit: &mut Visit<'_>,
    peering: &Arc<Peering>,
    channel: &Channel,
) -> Result<Response<Bytes>, Failure> {
    if visit.head().method != Method::POST {
        return Err(Code::Malformed.because("a handshake message is sent with POST").into());
    }
    let body = visit.read_body(MAX_DOCUMENT).await?;
    let (peering, channel) = (peering.clone(), channel.clone());
    let answer = desk::run(async move { peering.answer(&body, &channel).await }).await??;
    let mut response = document(answer.status, JOSE, answer.message.to_string());
    if let Some(Ok(mut token)) = answer.token.map(http::HeaderValue::try_from) {
        token.set_sensitive(true);
        response.headers_mut().insert(TOKEN_HEADER, token);
    }
    Ok(response)
}
