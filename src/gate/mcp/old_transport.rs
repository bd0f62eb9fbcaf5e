//! MCP's old transport: a GET opens a stream, which says where to POST, and carries the answers.
//! Each POST is judged as if it were sent to the stream's own address.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Method;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::atn::Capability;
use crate::atn::url::{AgentId, Url};
use crate::decide::{Call, Code, Refusal, Scope};
use crate::gate::context::RequestContext;
use crate::gate::state::{Gate, InForceGuard, OldStream};
use crate::relay::{JsonEditor, JsonFilter, SizeLimit};
use crate::wire::Protocol;
use crate::wire::rpc::Intent;

/// If the call is a message for an open stream, has it judged as one.
/// `peer` is the one that sends it, if it is for the agent.
pub fn redirect_to_stream(
    ctx: &mut RequestContext,
    call: &mut Call,
    peer: Option<&AgentId>,
) -> Result<Option<Arc<OldStream>>, Refusal> {
    let (gate, url) = (ctx.gate, &mut call.url);
    if call.method != Method::POST || gate.old_streams.is_empty() {
        return Ok(None);
    }
    // A peer is reached over TLS, whichever scheme the agent names.
    if let Some(origin) = gate.policy.peers.origin_for(&url.origin).filter(|_| peer.is_none()) {
        url.origin = origin;
    }
    let Some(stream) = gate.old_streams.at(peer.is_some(), url) else { return Ok(None) };
    // One path may serve both transports.
    if stream.endpoint.path.loosely() == stream.path.loosely() && url.query.is_none() {
        return Ok(None);
    }
    if stream.owner.as_ref() != peer || stream.endpoint.query != url.query {
        return Err(Code::OutOfScope
            .because("the caller has no MCP stream open that announced this endpoint"));
    }
    (ctx.target, url.path) = (Some(stream.endpoint.target()), stream.path.clone());
    ctx.info.call.iter_mut().for_each(|logged| logged.url.path = stream.path.clone());
    ctx.old_stream = Some(stream.clone());
    Ok(Some(stream))
}

/// For a message in a session. The stream's events answer to its capabilities' size from now on.
pub fn admit_to_stream<'a>(
    stream: &OldStream,
    call: &Call,
    under: impl Iterator<Item = &'a Capability>,
) -> Result<(), Refusal> {
    if call.rpc.as_ref().is_some_and(|rpc| rpc.may_start_task || rpc.has(&Intent::ListTasks)) {
        return Err(
            Code::OutOfScope.because("MCP's tasks need Streamable HTTP, which they came with")
        );
    }
    if let Some(size) = SizeLimit::of(under, &call.method) {
        stream.largest.fetch_min(size.limit, SeqCst);
    }
    Ok(())
}

fn hold_name(stream: &Arc<OldStream>) -> String {
    format!("the answers on {}", stream.endpoint.target())
}

fn count_answers(gate: &Gate, stream: &Arc<OldStream>, answers: usize) {
    let fewer = |count: usize| Some(count.saturating_sub(answers));
    if stream.unanswered.fetch_update(SeqCst, SeqCst, fewer).is_ok_and(|count| count <= answers) {
        gate.running.release_if(&hold_name(stream), || stream.unanswered.load(SeqCst) == 0);
    }
}

/// The agent answers a POST at once, and works on it afterwards. So its capabilities stay in force
/// until the stream has carried as many answers as were asked for. The peer chooses the ids, and
/// could have one answer pass for another's.
pub struct Unanswered(Arc<OldStream>, usize);

impl Unanswered {
    pub fn new(
        gate: &Gate,
        stream: Arc<OldStream>,
        call: &Call,
        guard: &Arc<InForceGuard>,
    ) -> Self {
        let requests = call.rpc.as_ref().map_or(0, |rpc| rpc.requests);
        stream.unanswered.fetch_add(requests, SeqCst);
        if guard.grants != 0 {
            gate.running.hold(hold_name(&stream), guard, gate.policy.max_hold);
        }
        Self(stream, requests)
    }

    /// For a POST that the agent never got, or turned down.
    pub fn withdraw(self, gate: &Gate) {
        count_answers(gate, &self.0, self.1);
    }
}

/// Learns the endpoint that a stream announces, and counts its answers.
pub struct OldStreamWatcher {
    gate: Arc<Gate>,
    url: Url,
    owner: Option<AgentId>,
    stream: Option<Arc<OldStream>>,
    events: Option<mpsc::Receiver<Bytes>>,
}

impl OldStreamWatcher {
    /// `owner` is the peer that opens it, if the server is the agent.
    pub fn of(gate: &Arc<Gate>, call: &Call, owner: Option<&AgentId>) -> Option<JsonFilter<Self>> {
        let is_stream = call.method == Method::GET && call.rpc.as_ref()?.protocol == Protocol::Mcp;
        is_stream.then(|| {
            JsonFilter::new(Self {
                gate: gate.clone(),
                url: call.url.clone(),
                owner: owner.cloned(),
                stream: None,
                events: None,
            })
        })
    }

    fn endpoint(&self, text: &[u8]) -> Option<Url> {
        let base = url::Url::parse(&self.url.to_string()).ok()?;
        let named: Url = base.join(str::from_utf8(text).ok()?).ok()?.as_str().parse().ok()?;
        // The agent may know itself by its public address.
        let scope = Scope { policy: &self.gate.policy, in_force: &[] };
        (self.owner.is_some() || scope.may_announce(&self.url, &named))
            .then(|| Url { origin: self.url.origin.clone(), ..named })
    }
}

impl JsonEditor for OldStreamWatcher {
    fn only_looks(&self) -> bool {
        self.stream.is_none()
    }

    fn poll_own(&mut self, cx: &mut Context) -> Poll<Bytes> {
        match self.events.as_mut().map(|events| events.poll_recv(cx)) {
            Some(Poll::Ready(Some(event))) => Poll::Ready(event),
            _ => Poll::Pending,
        }
    }

    fn note_event(&mut self, name: &[u8], text: &[u8]) {
        if let (b"endpoint", None, Some(endpoint)) = (name, &self.stream, self.endpoint(text)) {
            let (path, owner) = (self.url.path.clone(), self.owner.clone());
            let (events, receiver) = mpsc::channel(16);
            self.events = Some(receiver);
            let stream = OldStream {
                path,
                endpoint,
                owner,
                unanswered: 0.into(),
                largest: u64::MAX.into(),
                events,
            };
            self.gate.old_streams.add(self.stream.insert(stream.into()));
        }
    }

    async fn edit(&mut self, message: &mut Value) -> bool {
        let is_answer =
            message.get("method").is_none() && message.get("id").is_some_and(|id| !id.is_null());
        if let Some(stream) =
            self.stream.as_ref().filter(|stream| is_answer && stream.owner.is_some())
        {
            count_answers(&self.gate, stream, 1);
        }
        let largest = self
            .stream
            .as_ref()
            .map(|stream| stream.largest.load(SeqCst))
            .filter(|&size| size < u64::MAX);
        let Some(largest) = largest.filter(|&size| message.to_string().len() as u64 > size) else {
            return false;
        };
        let said = format!(
            "atn-gate: {}: the message is over the {largest} bytes agreed",
            Code::ResponseTooLarge
        );
        let id = if is_answer { message["id"].take() } else { Value::Null };
        *message = json!({"jsonrpc": "2.0", "id": id, "error": {"code": 502, "message": said}});
        true
    }
}

impl Drop for OldStreamWatcher {
    fn drop(&mut self) {
        self.stream.iter().for_each(|stream| self.gate.old_streams.remove(stream));
    }
}
