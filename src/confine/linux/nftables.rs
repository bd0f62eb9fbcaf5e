//! One nftables table, as the kernel takes it. Attribute numbers are those of `nf_tables.h`.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use super::netlink::{APPEND, Attributes, CREATE, Requests};

const TABLE: &str = "atn_gate";
const REGISTER: i32 = libc::NFT_REG_1;

/// Conditions and then an action, in the order written.
#[derive(Clone, Default)]
pub struct Rule(Attributes);

fn attributes() -> Attributes {
    Attributes::default()
}

fn data(value: &[u8]) -> Attributes {
    attributes().bytes(1, value)
}

impl Rule {
    fn then(self, expression: &str, arguments: Attributes) -> Self {
        Self(self.0.nested(1, &attributes().text(1, expression).nested(2, &arguments)))
    }

    fn compare(self, operator: i32, value: &[u8]) -> Self {
        self.then(
            "cmp",
            attributes().number(1, REGISTER).number(2, operator).nested(3, &data(value)),
        )
    }

    fn meta(self, key: i32, value: &[u8]) -> Self {
        self.then("meta", attributes().number(1, REGISTER).number(2, key))
            .compare(libc::NFT_CMP_EQ, value)
    }

    fn header(self, base: i32, offset: i32, value: &[u8]) -> Self {
        let load = attributes()
            .number(1, REGISTER)
            .number(2, base)
            .number(3, offset)
            .number(4, value.len() as i32);
        self.then("payload", load).compare(libc::NFT_CMP_EQ, value)
    }

    pub fn sent_by(self, uid: u32, gid: Option<u32>) -> Self {
        let by_user = self.meta(libc::NFT_META_SKUID, &uid.to_ne_bytes());
        gid.into_iter()
            .fold(by_user, |rule, gid| rule.meta(libc::NFT_META_SKGID, &gid.to_ne_bytes()))
    }

    /// The kernel's own packets have no sender, and do not match.
    pub fn sent_by_anyone(self) -> Self {
        self.then("meta", attributes().number(1, REGISTER).number(2, libc::NFT_META_SKUID))
    }

    pub fn arrived_on_loopback(self) -> Self {
        self.meta(libc::NFT_META_IIF, &1u32.to_ne_bytes())
    }

    pub fn protocol(self, protocol: i32) -> Self {
        self.meta(libc::NFT_META_L4PROTO, &[protocol as u8])
    }

    pub fn port(self, protocol: i32, port: u16) -> Self {
        self.protocol(protocol).header(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 2, &port.to_be_bytes())
    }

    /// Answers a TCP connection that came to `port`.
    pub fn reply_from(self, port: u16) -> Self {
        const REPLY: u8 = 1;
        self.protocol(libc::IPPROTO_TCP)
            .header(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 0, &port.to_be_bytes())
            .then("ct", attributes().number(1, REGISTER).number(2, libc::NFT_CT_DIRECTION))
            .compare(libc::NFT_CMP_EQ, &[REPLY])
    }

    pub fn exactly_to(self, ip: Ipv4Addr) -> Self {
        self.meta(libc::NFT_META_NFPROTO, &[libc::NFPROTO_IPV4 as u8]).header(
            libc::NFT_PAYLOAD_NETWORK_HEADER,
            16,
            &ip.octets(),
        )
    }

    pub fn icmpv6(self, kind: u8) -> Self {
        self.protocol(libc::IPPROTO_ICMPV6).header(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 0, &[kind])
    }

    /// An IPv4 loopback address stands for all of 127.0.0.0/8.
    pub fn destination(self, ip: IpAddr) -> Self {
        let (family, offset, prefix) = match ip {
            IpAddr::V4(ip) if ip.is_loopback() => (libc::NFPROTO_IPV4, 16, vec![127]),
            IpAddr::V4(ip) => (libc::NFPROTO_IPV4, 16, ip.octets().into()),
            IpAddr::V6(ip) => (libc::NFPROTO_IPV6, 24, ip.octets().into()),
        };
        self.meta(libc::NFT_META_NFPROTO, &[family as u8]).header(
            libc::NFT_PAYLOAD_NETWORK_HEADER,
            offset,
            &prefix,
        )
    }

    /// Belongs to, or reports on, a connection that has been answered.
    pub fn established(self) -> Self {
        const ESTABLISHED_OR_RELATED: u32 = 0b110;
        let mask = attributes().number(1, REGISTER).number(2, REGISTER).number(3, 4);
        let mask =
            mask.nested(4, &data(&ESTABLISHED_OR_RELATED.to_ne_bytes())).nested(5, &data(&[0; 4]));
        self.then("ct", attributes().number(1, REGISTER).number(2, libc::NFT_CT_STATE))
            .then("bitwise", mask)
            .compare(libc::NFT_CMP_NEQ, &[0; 4])
    }

    pub fn accept(self) -> Self {
        self.verdict(libc::NF_ACCEPT)
    }

    pub fn discard(self) -> Self {
        self.verdict(libc::NF_DROP)
    }

    fn verdict(self, code: i32) -> Self {
        let verdict = attributes().nested(2, &attributes().number(1, code));
        self.then("immediate", attributes().number(1, libc::NFT_REG_VERDICT).nested(2, &verdict))
    }

    /// Sends the connection to the same port on loopback.
    pub fn bring_home(self) -> Self {
        self.then("redir", attributes())
    }

    /// Sends the connection to `port` on loopback or, if it came from outside, on this machine.
    pub fn redirect(self, port: u16) -> Self {
        self.then(
            "immediate",
            attributes().number(1, REGISTER).nested(2, &data(&port.to_be_bytes())),
        )
        .then("redir", attributes().number(1, REGISTER))
    }
}

/// Where a list of rules applies. What no rule of a filter accepts is dropped.
#[derive(Clone, Copy)]
pub enum Chain {
    Capture,
    RedirectIn,
    FilterOut,
    FilterIn,
}

/// Changes that take effect together or not at all.
pub struct Transaction(Requests);

impl Transaction {
    const BRACKET: [u8; 4] = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];

    /// Starts by making the table, if it is missing.
    pub fn new() -> Self {
        let mut this = Self(Requests::default());
        this.0.write(libc::NFNL_MSG_BATCH_BEGIN as u16, 0, &Self::BRACKET);
        this.push(libc::NFT_MSG_NEWTABLE, CREATE, attributes());
        this
    }

    fn push(&mut self, kind: i32, flags: u16, rest: Attributes) {
        let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
        // Tables, chains and rules all name the table in their first attribute.
        self.0.push(kind, flags, &[libc::NFPROTO_INET as u8, 0, 0, 0], &rest.text(1, TABLE));
    }

    pub fn remove_table(&mut self) {
        self.push(libc::NFT_MSG_DELTABLE, 0, attributes());
    }

    pub fn empty_table(&mut self) {
        self.remove_table();
        self.push(libc::NFT_MSG_NEWTABLE, CREATE, attributes());
    }

    pub fn add(&mut self, chain: Chain, rules: Vec<Rule>) {
        let (name, kind, hook, priority, otherwise) = match chain {
            Chain::Capture => (
                "capture",
                "nat",
                libc::NF_INET_LOCAL_OUT,
                libc::NF_IP_PRI_NAT_DST,
                libc::NF_ACCEPT,
            ),
            Chain::RedirectIn => (
                "redirect",
                "nat",
                libc::NF_INET_PRE_ROUTING,
                libc::NF_IP_PRI_NAT_DST,
                libc::NF_ACCEPT,
            ),
            Chain::FilterOut => ("outgoing", "filter", libc::NF_INET_LOCAL_OUT, 0, libc::NF_DROP),
            Chain::FilterIn => ("incoming", "filter", libc::NF_INET_LOCAL_IN, 0, libc::NF_DROP),
        };
        let hook = attributes().number(1, hook).number(2, priority);
        let chain = attributes().text(3, name).nested(4, &hook).number(5, otherwise).text(7, kind);
        self.push(libc::NFT_MSG_NEWCHAIN, CREATE, chain);
        for Rule(expressions) in rules {
            self.push(
                libc::NFT_MSG_NEWRULE,
                CREATE | APPEND,
                attributes().text(2, name).nested(4, &expressions),
            );
        }
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.0.write(libc::NFNL_MSG_BATCH_END as u16, 0, &Self::BRACKET);
        self.0.send(Some(rustix::net::netlink::NETFILTER))
    }
}
