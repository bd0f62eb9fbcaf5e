//! What the gate serves in the agent's name: its Index, its artifacts and the handshake.

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Response, StatusCode};

use super::handshake::{self, JOSE};
use crate::atn::handshake::TOKEN_HEADER;
use crate::atn::url::Path;
use crate::atn::{HANDSHAKE_PATH, INDEX_PATH};
use crate::gate::context::RequestContext;
use crate::gate::reply::{document, problem};
use crate::net::{Failure, TlsInfo};
use crate::peering::Peering;

/// The reply, if the path is the gate's own.
pub async fn answer(
    ctx: &mut RequestContext<'_>,
    peering: &Arc<Peering>,
    path: &Path,
    tls: &TlsInfo,
) -> Result<Option<Response<Bytes>>, Failure> {
    let head = ctx.head();
    let is_read = matches!(head.method, Method::GET | Method::HEAD);
    let own_id = ctx.gate.policy.agent.id.as_ref();
    // Inside a session, the id's path is the agent's like any other.
    if is_read
        && own_id.is_some_and(|id| id.url().path == *path)
        && !head.headers.contains_key(TOKEN_HEADER)
    {
        let description = peering.publication().await?.description();
        return Ok(Some(document(StatusCode::OK, "application/json", description.to_string())));
    }

    Ok(Some(match path.as_str().strip_prefix(INDEX_PATH) {
        Some(_) if path.as_str() == HANDSHAKE_PATH => {
            handshake::answer(&mut ctx.client, peering, tls).await?
        }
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
