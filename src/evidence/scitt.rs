//! SCITT signed statements (RFC 9943), and the receipts that prove them logged (RFC 9942).

use crate::jose::cose::{self, Cbor, Sign1, get, number};
use crate::jose::{Digest, PrivateKey, PublicKey, did};

const CONTENT_TYPE: i64 = 3;
const KID: i64 = 4;
const CWT_CLAIMS: i64 = 15;
const RECEIPTS: i64 = 394;
const TREE_KIND: i64 = 395;
const PROOFS: i64 = 396;
const INCLUSION: i64 = -1;
const RFC_9162_SHA256: i64 = 1;

pub struct Statement(Sign1);

impl Statement {
    /// The issuer is the key's DID, which names no agent and lets anyone check the signature.
    pub fn sign(key: &PrivateKey, subject: &str, content_type: &str, payload: String) -> Self {
        let claims = cose::map([(1, did::of(&key.public()).into()), (2, subject.into())]);
        let kid = key.public().thumbprint().into_bytes();
        let header =
            vec![(CONTENT_TYPE, content_type.into()), (KID, kid.into()), (CWT_CLAIMS, claims)];
        Self(Sign1::sign(key, header, payload.into()))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        Sign1::parse(bytes).map(Self).map_err(|error| error.to_string())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    pub fn into_payload(self) -> Vec<u8> {
        self.0.payload.unwrap_or_default()
    }

    pub fn issuer(&self) -> Option<&str> {
        get(get(&self.0.protected, CWT_CLAIMS)?, 1)?.as_text()
    }

    pub fn verify(&self, key: &PublicKey) -> Result<(), String> {
        let payload = self.0.payload.as_deref().ok_or("its payload is detached")?;
        self.0.verify(key, payload).map_err(|error| error.to_string())
    }

    pub fn attach(&mut self, receipt: Vec<u8>) {
        self.0.unprotected = cose::map([(RECEIPTS, Cbor::Array(vec![receipt.into()]))]);
    }

    /// Leaves the statement as it was when it was submitted.
    pub fn detach(&mut self) -> Option<Vec<u8>> {
        let unprotected = std::mem::replace(&mut self.0.unprotected, cose::map([]));
        get(&unprotected, RECEIPTS)?.as_array()?.first()?.as_bytes().cloned()
    }

    /// Checks that one of `keys` signed a tree that holds this statement.
    pub fn check_receipt(&self, receipt: &[u8], keys: &[PublicKey]) -> Result<(), String> {
        let receipt = Sign1::parse(receipt).map_err(|error| error.to_string())?;
        if get(&receipt.protected, TREE_KIND).and_then(number) != Some(RFC_9162_SHA256) {
            return Err("its tree is not of RFC 9162's kind".into());
        }
        let proof = Proof::read(&receipt.unprotected).ok_or("it has no inclusion proof")?;
        // Services differ in whether an entry is the statement or its digest. Either one binds it.
        let whole = self.to_bytes();
        let entries = [Digest::of(&whole).as_bytes().to_vec(), whole];
        let is_signed =
            |root: Digest| keys.iter().any(|key| receipt.verify(key, root.as_bytes()).is_ok());
        (entries.iter().filter_map(|entry| proof.root(entry)).any(is_signed))
            .then_some(())
            .ok_or_else(|| "no key of the service signed a tree that holds this statement".into())
    }
}

struct Proof {
    size: i64,
    index: i64,
    path: Vec<Vec<u8>>,
}

impl Proof {
    fn read(header: &Cbor) -> Option<Self> {
        let proof = get(get(header, PROOFS)?, INCLUSION)?.as_array()?.first()?;
        let [size, index, path] =
            cose::decode(proof.as_bytes()?).ok()?.into_array().ok()?.try_into().ok()?;
        let hash = |item: Cbor| item.into_bytes().ok().filter(|bytes| bytes.len() == 32);
        let path = path.into_array().ok()?.into_iter().map(hash).collect::<Option<_>>()?;
        let proof = Self { size: number(&size)?, index: number(&index)?, path };
        (0..proof.size).contains(&proof.index).then_some(proof)
    }

    fn root(&self, entry: &[u8]) -> Option<Digest> {
        let (mut node, mut path) = (Digest::of([&[0], entry].concat()), self.path.iter());
        let (mut index, mut last) = (self.index, self.size - 1);
        while last > 0 {
            // The last node of a level has no sibling when it is a left one.
            if index % 2 == 1 {
                node = Digest::of([&[1][..], path.next()?, node.as_bytes()].concat());
            } else if index < last {
                node = Digest::of([&[1][..], node.as_bytes(), path.next()?].concat());
            }
            (index, last) = (index / 2, last / 2);
        }
        path.next().is_none().then_some(node)
    }
}
