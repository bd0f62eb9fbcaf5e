//! Sends the gate's own messages down the path that the agent's requests take.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST};
use http::{HeaderMap, Method};
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_http::RequestHeader;
use serde_json::Value;

use super::report::{Fault, Outcome, is_plain_id};
use crate::atn::Time;
use crate::atn::url::Url;
use crate::decide::{self, Call, Code, Refusal};
use crate::gate::{self, Direction, Gate, RequestInfo, Source};
use crate::jose::{Digest, json};
use crate::net::{Downstream, Failure, Seat, Socket};
use crate::policy::Mandate;
use crate::store::Engagement;
use crate::wire::Protocol;
use crate::wire::commerce::{A2CN_MEDIA_TYPE, Deal, Offer, Signer, pick};

const LONGEST_REPLY: usize = 16 << 20;

/// What ties a call to the request that the agent is serving.
const TRACE_HEADERS: [&str; 3] = ["traceparent", "tracestate", "baggage"];

pub struct Courier<'a> {
    pub gate: &'a Arc<Gate>,
    pub signer: &'a Signer,
    pub mandate: &'a Mandate,
    seat: &'a Seat,
    traces: Vec<(&'static str, http::HeaderValue)>,
}

/// Where a request goes.
pub struct Address<'a> {
    pub protocol: Protocol,
    pub url: String,
    /// For A2CN's bearer token: the host's DID, and the session if there is one.
    pub audience: Option<(&'a str, Option<&'a str>)>,
}

pub struct Answer {
    pub sent: Value,
    pub body: Value,
    /// The deal that the request opened.
    deal: Option<Digest>,
}

impl Address<'_> {
    fn parsed(&self) -> Outcome<Url> {
        self.url.parse().map_err(|why| Fault::Usage(format!("the endpoint is not a URL: {why}")))
    }
}

impl<'a> Courier<'a> {
    pub fn new(gate: &'a Arc<Gate>, seat: &'a Seat, headers: &HeaderMap) -> Option<Self> {
        let traces =
            TRACE_HEADERS.iter().filter_map(|&name| Some((name, headers.get(name)?.clone())));
        let (signer, mandate) = (gate.signer.as_deref()?, gate.policy.mandate.as_ref()?);
        Some(Self { gate, signer, mandate, seat, traces: traces.collect() })
    }

    /// Asks the mandate before there is a signature. The request's path will ask again.
    pub fn check_before_signing(&self, to: &Address, offer: &Offer) -> Outcome<()> {
        self.logged(to, decide::check_mandate(&self.gate.policy, to.protocol, offer).map(drop))
    }

    pub fn check_deal_type(&self, to: &Address, deal_type: &str) -> Outcome<()> {
        self.logged(to, decide::check_deal_type(&self.gate.policy, deal_type).map(drop))
    }

    fn logged(&self, to: &Address, verdict: Result<(), Refusal>) -> Outcome<()> {
        if let Err(refusal) = &verdict {
            let mut info = RequestInfo::new(&self.gate.journal, Direction::Outbound);
            info.call = Some(Call::new(Method::POST, to.parsed()?));
            info.log_refusal("refuse", refusal);
        }
        Ok(verdict?)
    }

    pub async fn get(&self, to: &Address<'_>) -> Outcome {
        Ok(self.send(to, None).await?.body)
    }

    /// Sends the message for an `intent`. One that waits for a person, or that a host may hold, is
    /// kept for `valid_for`, and the same intent then sends the same bytes, even after a restart.
    pub async fn post(
        &self,
        to: &Address<'_>,
        intent: Value,
        valid_for: Duration,
        compose: impl FnOnce(Time) -> Outcome,
    ) -> Outcome<Answer> {
        let (store, now) = (&self.gate.store, Time::now());
        let intent = Digest::of(json::canonical(&(&self.signer.method, &to.url, intent))).hex();
        let message = match store.undelivered(&intent).await? {
            Some(kept) => kept,
            None => {
                let message = compose(now)?;
                store.keep_undelivered(&intent, &message, now + valid_for * 9 / 10).await?;
                message
            }
        };
        let answer = self.send(to, Some(&message)).await;
        let is_undecided = matches!(
            answer,
            Err(Fault::Host(..)
                | Fault::Gate(
                    Failure::Upstream(_)
                        | Failure::Refused(Refusal { code: Code::ApprovalRequired, .. })
                ))
        );
        if !is_undecided {
            store.forget_undelivered(&intent).await?;
        }
        answer
    }

    async fn send(&self, to: &Address<'_>, message: Option<&Value>) -> Outcome<Answer> {
        let (url, body) = (to.parsed()?, message.map(Value::to_string).unwrap_or_default());
        let token =
            to.audience.map(|(host, session)| self.signer.token(host, session, Time::now()));
        let head = self.head(to, &url, message, body.len(), token.as_deref());
        let head =
            head.map_err(|_| Fault::Usage("the endpoint cannot stand in a request".into()))?;

        // Under a policy without this mandate's key, the message might not be judged as a negotiation's.
        let gate = self.gate.latest();
        if gate.signer.as_ref().is_none_or(|latest| latest.key.public() != self.signer.key.public())
        {
            return Err(Code::MandateExceeded.because("mandate.key has just changed").into());
        }
        let (near, far) = tokio::io::duplex(64 << 10);
        let outcome = Arc::new(gate::Outcome::default());
        let source = Source::Negotiator(url.origin, outcome.clone());
        let socket = |end| Socket::new(end, BytesMut::new());
        let (reply, ()) = tokio::join!(
            exchange(socket(near), head, body),
            self.pass_on(&gate, socket(far), source)
        );

        let gate::Outcome { deal, failure } = Arc::into_inner(outcome).unwrap_or_default();
        if let Some(failure) = failure.into_inner() {
            return Err(Fault::Gate(failure));
        }
        let (status, mut text) = reply
            .ok_or_else(|| Fault::Gate(Failure::Upstream("the host's reply broke off".into())))?;
        // A host may quote the request.
        if let Some(token) = token {
            text = text.replace(&token, "[token]");
        }
        let body = json::parse(text.as_bytes()).unwrap_or_default();
        if !status.is_success() {
            let said = match &body["error"] {
                Value::Null => pick(&body, &["code", "detail"]),
                error @ Value::Object(_) => pick(error, &["code", "message"]),
                other => other.clone(),
            };
            return Err(Fault::Host(format!("the host answered {}", status.as_u16()), said));
        }
        Ok(Answer { sent: message.cloned().unwrap_or_default(), body, deal: deal.into_inner() })
    }

    fn head(
        &self,
        to: &Address,
        url: &Url,
        message: Option<&Value>,
        length: usize,
        token: Option<&str>,
    ) -> pingora_core::Result<RequestHeader> {
        let method = if message.is_some() { Method::POST } else { Method::GET };
        let media_type =
            if to.protocol == Protocol::A2cn { A2CN_MEDIA_TYPE } else { "application/json" };
        let mut head = RequestHeader::build(method, url.target().as_bytes(), None)?;
        head.insert_header(HOST, url.origin.authority())?;
        head.insert_header(ACCEPT, media_type)?;
        if let Some(message) = message {
            head.insert_header(CONTENT_TYPE, media_type)?;
            head.insert_header(CONTENT_LENGTH, length)?;
            if let Some(id) = message["message_id"].as_str() {
                head.insert_header("Idempotency-Key", id)?;
            }
        }
        if let Some(token) = token {
            head.insert_header(AUTHORIZATION, format!("Bearer {token}"))?;
        }
        self.traces.iter().try_for_each(|(name, value)| head.insert_header(*name, value))?;
        Ok(head)
    }

    async fn pass_on(&self, gate: &Arc<Gate>, socket: Socket, source: Source) {
        let cork = socket.cork.clone();
        let mut session = ServerSession::new_http1(Box::new(socket));
        if let Ok(true) = session.read_request().await {
            let client = Downstream::new(&mut session, &cork, self.seat);
            if let gate::Next::KeepAlive = Box::pin(gate::handle(gate, client, &source)).await {
                let _ = session.finish().await;
            }
        }
    }

    /// Remembers the negotiation that an answer has opened. `member` holds its id.
    pub async fn engage(
        &self,
        protocol: Protocol,
        base: String,
        answer: Answer,
        member: &str,
    ) -> Outcome<Engagement> {
        let unusable = |why: &str| Fault::Host(why.into(), pick(&answer.body, &[member]));
        let id = answer.body[member].as_str().filter(|id| is_plain_id(id));
        let (id, deal) = id
            .zip(answer.deal)
            .ok_or_else(|| unusable("the host gave the negotiation no usable id"))?;
        let engagement = Engagement { protocol, id: id.into(), base, deal };
        match self.gate.store.engage(&engagement).await? {
            true => Ok(engagement),
            false => Err(unusable("the host gave the negotiation the id of another")),
        }
    }

    pub async fn find(&self, protocol: Protocol, id: &str) -> Outcome<Engagement> {
        let found = self.gate.store.engagement(protocol, id).await?;
        found.ok_or_else(|| {
            Fault::Usage(format!("these tools have opened no {protocol} negotiation {id:?}"))
        })
    }

    /// The deal, as the request's path has left it.
    pub async fn deal(&self, engagement: &Engagement) -> Outcome<Deal> {
        let found = self.gate.store.deal(engagement.deal).await?;
        found.ok_or_else(|| {
            Fault::Usage("this negotiation is too old, and has been forgotten".into())
        })
    }
}

async fn exchange(
    socket: Socket,
    head: RequestHeader,
    body: String,
) -> Option<(http::StatusCode, String)> {
    let mut session = HttpSession::new(Box::new(socket));
    session.write_request_header(Box::new(head)).await.ok()?;
    if !body.is_empty() {
        session.write_body(body.as_bytes()).await.ok()?;
    }
    session.finish_body().await.ok()?;
    session.read_response().await.ok()?;
    while session.get_status()?.is_informational() {
        session.read_response().await.ok()?;
    }
    let mut reply = Vec::new();
    while let Some(piece) = session.read_body_ref().await.ok()? {
        reply.extend_from_slice(piece);
        if reply.len() > LONGEST_REPLY {
            return None;
        }
    }
    Some((session.get_status()?, String::from_utf8_lossy(&reply).into_owned()))
}
