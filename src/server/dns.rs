//! Answers the agent's DNS queries, so that a query cannot carry data out.
//!
//! Every name gets a fake address, listed or not: a client must be able to connect before it
//! can be told why it is refused. Only a name under `egress.internal` is looked up first, and only
//! such a name has SRV and TXT records.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use hickory_proto::op::{Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::{RData, Record, RecordType};
use tokio::net::UdpSocket;
use tokio::sync::Semaphore;

use super::fake_ips::FakeIps;
use crate::atn::url::{Host, search_list};
use crate::gate::{Core, Gate};
use crate::net::resolver_builder;
use crate::policy::Policy;

const TTL_SECONDS: u32 = 30;
const MAX_IN_FLIGHT: usize = 256;

pub async fn serve(core: Arc<Core>, fake_ips: Arc<FakeIps>, socket: UdpSocket) {
    let (socket, slots) = (Arc::new(socket), Arc::new(Semaphore::new(MAX_IN_FLIGHT)));
    let search: Arc<[String]> =
        search_list(&std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default()).into();
    let mut packet = [0; 1500];
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((length, client)) = socket.recv_from(&mut packet).await else { continue };
        let Ok(question) = Message::from_vec(&packet[..length]) else { continue };
        let (gate, socket, search) = (core.latest(), socket.clone(), search.clone());
        let fake_ips = fake_ips.clone();
        tokio::spawn(async move {
            if let Some(answer) = answer(&gate, &fake_ips, &search, &question).await {
                let _ = socket.send_to(&answer, client).await;
            }
            drop(slot);
        });
    }
}

async fn answer(
    gate: &Gate,
    fake_ips: &FakeIps,
    search: &[String],
    question: &Message,
) -> Option<Vec<u8>> {
    let (header, [query]) = (&question.metadata, &question.queries[..]) else {
        return None;
    };
    if header.message_type != MessageType::Query || header.op_code != OpCode::Query {
        return None;
    }
    let mut answer = Message::response(header.id, OpCode::Query);
    answer.metadata.recursion_desired = header.recursion_desired;
    answer.metadata.recursion_available = true;
    answer.add_query(query.clone());

    if is_passed_on(&gate.policy, query) {
        match Box::pin(look_up(&gate.policy, query)).await {
            Ok(records) => answer.answers = records,
            Err(code) => answer.metadata.response_code = code,
        }
        return answer.to_vec().ok();
    }
    let data = match (addresses(gate, fake_ips, search, query).await, query.query_type) {
        (Some((ip, _)), RecordType::A) => Some(RData::A(ip.into())),
        (Some((_, ip)), RecordType::AAAA) => Some(RData::AAAA(ip.into())),
        (Some(_), _) => None,
        (None, _) => {
            answer.metadata.response_code = ResponseCode::NXDomain;
            None
        }
    };
    answer.add_answers(data.map(|data| Record::from_rdata(query.name.clone(), TTL_SECONDS, data)));
    answer.to_vec().ok()
}

/// A service's records stand under two more labels, as in `_mongodb._tcp.db.example`.
fn is_passed_on(policy: &Policy, query: &Query) -> bool {
    /// RFC 6335 §5.1, with the underscore.
    const LONGEST_SERVICE: usize = 16;
    let name = query.name.to_ascii().to_lowercase();
    let split = name.split_once("._tcp.").or(name.split_once("._udp."));
    let domain = split.filter(|(service, _)| {
        service.starts_with('_') && !service.contains('.') && service.len() <= LONGEST_SERVICE
    });
    let is_internal = |name: &str| {
        name.parse().is_ok_and(|host| policy.egress.internal.first(&host, |_| true).is_some())
    };
    matches!(query.query_type, RecordType::SRV | RecordType::TXT)
        && (is_internal(&name) || domain.is_some_and(|(_, domain)| is_internal(domain)))
}

async fn look_up(policy: &Policy, query: &Query) -> Result<Vec<Record>, ResponseCode> {
    let resolver = resolver_builder(policy).ok().and_then(|builder| builder.build().ok());
    match resolver.ok_or(ResponseCode::ServFail)?.lookup(query.name.clone(), query.query_type).await
    {
        Ok(found) => Ok(found.answers().into()),
        Err(error) if error.is_nx_domain() => Err(ResponseCode::NXDomain),
        Err(error) if error.is_no_records_found() => Ok(Vec::new()),
        Err(_) => Err(ResponseCode::ServFail),
    }
}

async fn addresses(
    gate: &Gate,
    fake_ips: &FakeIps,
    search: &[String],
    query: &Query,
) -> Option<(Ipv4Addr, Ipv6Addr)> {
    let host: Host = query.name.to_ascii().parse().ok()?;
    let Host::Name(name) = &host else {
        return None;
    };
    if &**name == "localhost" || (name.ends_with(".localhost") && !gate.policy.names(&host)) {
        return Some((Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST));
    }
    if gate.is_own(&host) {
        return Some(fake_ips.addresses_of(name, false));
    }
    // A resolver tries its search domains first, and moves on only when told that there is no
    // such name. Raw TCP is known by its address alone, so that address must be the right name's.
    let (policy, names) = (&gate.policy, &gate.dialer.names);
    let host = names.full_name(&host).await.unwrap_or(host.clone());
    let is_internal = policy.egress.internal.first(&host, |_| true).is_some();
    // In a cluster a rule may name a Service that does not exist, by a wildcard or a short name.
    let is_guess = search.iter().any(|domain| name.ends_with(domain))
        && (policy.services.is_some() || !policy.names(&host));
    let may_look_up = policy.could_allow(&host) || policy.hosts.contains_key(&host);
    let exists = !(is_internal || is_guess) || (may_look_up && names.resolve(&host).await.is_ok());
    (exists && !name.ends_with(".arpa")).then(|| fake_ips.addresses_of(name, is_internal))
}
