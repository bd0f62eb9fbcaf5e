//! The admin port: the console's page, and an API that needs the token.
//!
//! The agent can reach this port, so where a request comes from counts for nothing.

use std::sync::Arc;

use ::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use ::http::{HeaderValue, Request, Response, StatusCode};
use anyhow::Result;
use bytes::Bytes;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::{console, http, status};
use crate::decide::Refusal;
use crate::gate::{Core, Gate, approval};
use crate::jose::{self, Digest};
use crate::server::accept;
use crate::store::state_dir::{self, SECRET, StateDir};

/// Files in `state_dir`, by which the commands find the gate.
pub const TOKEN_FILE: &str = "admin.token";
pub const ADDRESS_FILE: &str = "admin.address";

const MAX_RECEIPT: usize = 64 << 10;

pub struct Api {
    core: Arc<Core>,
    token: Digest,
}

impl Api {
    pub fn start(core: Arc<Core>, state: &StateDir, listener: TcpListener) -> Result<()> {
        let token = state.read_or_create(TOKEN_FILE, SECRET, || Ok(jose::random_text() + "\n"))?;
        anyhow::ensure!(
            token.trim().len() >= 16,
            "{} is too short; remove it",
            state.path(TOKEN_FILE).display()
        );
        let mut address = listener.local_addr()?;
        if address.ip().is_unspecified() {
            address.set_ip([127, 0, 0, 1].into());
        }
        state_dir::replace(
            &state.path(ADDRESS_FILE),
            SECRET,
            format!("http://{address}\n").as_bytes(),
        )?;
        let api = Arc::new(Self { core, token: Digest::of(token.trim()) });
        tokio::spawn(accept(listener, api.core.shares.admin.clone(), move |accepted| {
            let api = api.clone();
            http::answer(accepted.into_socket().0, MAX_RECEIPT, move |request| async move {
                api.answer(request).await
            })
        }));
        Ok(())
    }

    async fn answer(&self, request: Request<Bytes>) -> Response<Bytes> {
        if request.uri().path() == "/" {
            return console::page();
        }
        // Digests are compared, so the time taken says nothing about the token.
        let given = request
            .headers()
            .get(AUTHORIZATION)
            .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
        if given.map(Digest::of) != Some(self.token) {
            let mut reply = error(
                StatusCode::UNAUTHORIZED,
                "this needs the token in the state_dir's admin.token",
            );
            reply.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            return reply;
        }
        match route(&self.core.latest(), &request).await {
            Ok(Some(body)) => http::json(StatusCode::OK, &body),
            Ok(None) => error(StatusCode::NOT_FOUND, "the gate knows of no such thing"),
            Err(refusal) => error(refusal.status, &refusal.detail),
        }
    }
}

fn error(status: StatusCode, detail: &str) -> Response<Bytes> {
    http::json(status, &json!({"status": status.as_u16(), "detail": detail}))
}

async fn route(gate: &Gate, request: &Request<Bytes>) -> Result<Option<Value>, Refusal> {
    let Some(path) = request.uri().path().strip_prefix("/api/") else { return Ok(None) };
    let (kind, id) = path.split_once('/').unwrap_or((path, ""));
    let id = percent_encoding::percent_decode_str(id).decode_utf8_lossy();
    Ok(match (request.method().as_str(), kind) {
        ("GET", "status") => Some(status::report(gate).await),
        ("DELETE", "sessions") => end(gate, &id).await?.then(|| json!({"ended": id})),
        ("GET", "approvals") => gate.store.approval(&id).await?.map(|approval| json!(approval)),
        ("POST", "approvals") => {
            let Some(approval) = gate.store.approval(&id).await? else { return Ok(None) };
            let receipt = jose::json::parse(request.body())
                .map_err(|why| crate::decide::Code::Malformed.because(why))?;
            Some(json!({"decision": approval::settle(gate, &approval, &receipt).await?}))
        }
        _ => None,
    })
}

async fn end(gate: &Gate, id: &str) -> Result<bool, Refusal> {
    let opened = gate.opened.live().find(|session| session.agreement.session_id == id);
    if let Some(session) = &opened {
        session.end("operator", "an operator has ended the session");
    }
    let served = gate.store.session_by_id(&gate.policy, id, crate::atn::Time::now()).await?;
    if let Some(session) = &served {
        gate.store.dismiss(session).await?;
    }
    // A task may hold its session's scope in force long after that has expired.
    let had_tasks = gate.running.release_session(id);
    let is_known = opened.is_some() || served.is_some() || had_tasks;
    if is_known {
        gate.journal.record("end", json!({"session_id": id}));
    }
    Ok(is_known)
}
