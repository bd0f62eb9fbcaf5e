//! The address guard: which of a name's addresses may be dialled.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use ipnet::IpNet;

use super::outbound::find;
use super::{Call, Clearance, Code, Kind, Reach, Refusal, Remedy, Scope};
use crate::atn::url::{Host, HostPattern, Origin, Scheme, Url};
use crate::jose::did;
use crate::policy::{Mode, Policy, Rule};

/// IANA's special-purpose ranges, and Azure's host agent, which has a public-looking address.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 168.63.129.16/32 169.254.0.0/16 172.16.0.0/12 \
     192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 \
     203.0.113.0/24 224.0.0.0/3 ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 3fff::/20"
        .split(' ')
        .map(|network| network.parse().expect("a valid network"))
        .collect()
});

pub fn is_public(ip: IpAddr) -> bool {
    let ip = match ip.to_canonical() {
        IpAddr::V6(ip) => embedded_ipv4(ip).map_or(ip.into(), IpAddr::V4),
        ip => ip,
    };
    !NOT_PUBLIC.iter().any(|network| network.contains(&ip))
}

/// The address that a NAT64 or 6to4 address stands for.
fn embedded_ipv4(ip: Ipv6Addr) -> Option<Ipv4Addr> {
    match ip.segments() {
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            Some((u32::from(high) << 16 | u32::from(low)).into())
        }
        _ => None,
    }
}

impl<'a> Clearance<'a> {
    /// Clears one of the gate's own fetches: an Index, an artifact, a schema or a handshake.
    pub fn fetch(policy: &'a Policy, call: Call) -> Self {
        let origin = &call.url.origin;
        let mut trusted = policy.anchors.iter().map(|anchor| &anchor.origin);
        let mut schemas = policy.declared.served.iter().map(|capability| &capability.schema.url);
        let roots = policy
            .anchors
            .iter()
            .filter_map(|anchor| did::web_url(anchor.root.as_ref()?)?.parse::<Url>().ok());
        let mut services =
            roots.chain(policy.transparency.iter().map(|service| service.url.clone()));
        let is_exact = |rule: &Rule| !matches!(rule.to.host(), HostPattern::Suffix(_));
        let named = services.any(|url| url.origin == *origin)
            || find(&policy.egress.internal, &call).is_some()
            || find(&policy.egress.allow, &call).is_some_and(is_exact)
            || policy.peers.origin_for(origin).as_ref() == Some(origin)
            || trusted.any(|pattern| {
                pattern.spans(origin) && !matches!(pattern.host(), HostPattern::Suffix(_))
            })
            || schemas.any(|url| url.parse().as_ref() == Ok(&call.url));
        Self::new(
            policy,
            call,
            Kind::Peer,
            "trust",
            if named { Reach::Named } else { Reach::Unnamed },
        )
    }

    /// Clears a fetch from an origin that the operator typed on the command line.
    pub fn by_operator(policy: &'a Policy, call: Call) -> Self {
        Self::new(policy, call, Kind::Peer, "the command line", Reach::Named)
    }

    /// Sends a call that names a peer's domain to the origin that the domain announces.
    pub fn move_to(&mut self, origin: &Origin) -> Result<(), Refusal> {
        self.call.url.origin = origin.clone();
        self.reach = Self::fetch(self.policy, self.call.clone()).reach;
        let denied = Scope { policy: self.policy, in_force: &[] }.check_denied(&self.call);
        self.standing(denied)
    }

    /// Judges one address that the call's host resolved to.
    pub fn check_address(&self, ip: IpAddr) -> Result<(), Refusal> {
        let (ip, origin) = (ip.to_canonical(), &self.call.url.origin);
        let host = &origin.host;
        if ip.is_unspecified() {
            return Err(
                Code::PrivateAddress.because(format!("{host} is {ip}, which is no address"))
            );
        }
        if let Some(secret) = self.secret
            && origin.scheme == Scheme::Http
            && !ip.is_loopback()
            && (is_public(ip) || !secret.allows_plain_http)
        {
            let detail = format!(
                "{} has a secret, which is sent only over https://, or under `plain_http: true` to a private address",
                self.rule
            );
            return Err(Code::DestinationNotListed.because(detail));
        }
        if self.kind == Kind::Agent {
            return Ok(());
        }

        let by_address = || {
            let mut call = self.call.clone();
            call.url.origin.host = Host::Ip(ip);
            call
        };
        let (policy, egress) = (self.policy, &self.policy.egress);
        if egress.deny.has_networks() && policy.mode == Mode::Enforce {
            let in_force = &[];
            Scope { policy, in_force }.check_denied(&by_address())?;
        }
        if self.reach == Reach::Named || is_public(ip) {
            return Ok(());
        }
        let by_address = by_address();
        // A rule with terms of its own cannot vouch for a call that escapes them by another name.
        let vouches = |rule: &Rule| {
            rule.api.is_none()
                && rule.protocol.is_none()
                && rule.cost.is_none()
                && rule.rate.is_none()
                && !rule.needs_approval
        };
        if find(&egress.internal, &by_address).is_some()
            || find(&egress.allow, &by_address).is_some_and(vouches)
        {
            return Ok(());
        }
        Err(Code::PrivateAddress
            .because(format!(
                "{host} is at a private address; to reach it, name {} exactly in egress.allow or \
             egress.internal",
                origin.authority()
            ))
            .remedied_by((self.kind == Kind::External).then(|| Remedy::allow_host(&self.call))))
    }
}
