//! COSE_Sign1 and COSE keys (RFC 9052).

pub use ciborium::Value as Cbor;

use super::{Algorithm, Error, PrivateKey, PublicKey};

const SIGN1_TAG: u64 = 18;
const ALG: i64 = 1;
const CRIT: i64 = 2;

/// The first number of each is the one that we write.
const ALGORITHMS: [(i64, Algorithm); 7] = [
    (-8, Algorithm::EdDsa),
    (-19, Algorithm::EdDsa),
    (-7, Algorithm::Es256),
    (-9, Algorithm::Es256),
    (-48, Algorithm::MlDsa44),
    (-49, Algorithm::MlDsa65),
    (-50, Algorithm::MlDsa87),
];

pub fn decode(bytes: &[u8]) -> Result<Cbor, Error> {
    ciborium::de::from_reader_with_recursion_limit(bytes, 16)
        .map_err(|_| Error::new("it is not CBOR"))
}

fn encode(value: &Cbor) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("memory takes any value");
    bytes
}

pub fn map(entries: impl IntoIterator<Item = (i64, Cbor)>) -> Cbor {
    Cbor::Map(entries.into_iter().map(|(label, value)| (label.into(), value)).collect())
}

/// The value at `label`, if there is just one.
pub fn get(map: &Cbor, label: i64) -> Option<&Cbor> {
    let mut found = map.as_map()?.iter().filter(|(key, _)| *key == label.into());
    found.next().filter(|_| found.next().is_none()).map(|(_, value)| value)
}

pub fn number(value: &Cbor) -> Option<i64> {
    value.as_integer()?.try_into().ok()
}

fn algorithm(value: &Cbor) -> Option<Algorithm> {
    ALGORITHMS
        .iter()
        .find(|(label, _)| Some(*label) == number(value))
        .map(|(_, algorithm)| *algorithm)
}

/// Those keys of a COSE Key Set that we can use.
pub fn key_set(bytes: &[u8]) -> Result<Vec<PublicKey>, Error> {
    let read = |key: &Cbor| {
        let (integer, bytes) =
            (|label| number(get(key, label)?), |label| get(key, label)?.as_bytes());
        let (algorithm, bytes) = match (integer(1)?, integer(-1)) {
            (1, Some(6)) => (Algorithm::EdDsa, bytes(-2)?.clone()),
            (2, Some(1)) => (Algorithm::Es256, [&[4][..], bytes(-2)?, bytes(-3)?].concat()),
            (7, None) => (algorithm(get(key, 3)?)?, bytes(-1)?.clone()),
            _ => return None,
        };
        PublicKey::from_bytes(algorithm, &bytes).ok()
    };
    let keys = decode(bytes)?.into_array().map_err(|_| Error::new("it is not a COSE Key Set"))?;
    Ok(keys.iter().filter_map(read).collect())
}

pub struct Sign1 {
    protected_bytes: Vec<u8>,
    pub protected: Cbor,
    pub unprotected: Cbor,
    /// `None` if it is detached.
    pub payload: Option<Vec<u8>>,
    signature: Vec<u8>,
}

impl Sign1 {
    pub fn sign(key: &PrivateKey, header: Vec<(i64, Cbor)>, payload: Vec<u8>) -> Self {
        let alg = ALGORITHMS
            .iter()
            .find(|(_, algorithm)| *algorithm == key.public().algorithm())
            .expect("each is listed")
            .0;
        let protected = map([(ALG, alg.into())].into_iter().chain(header));
        let mut signed = Self {
            protected_bytes: encode(&protected),
            protected,
            unprotected: map([]),
            payload: None,
            signature: Vec::new(),
        };
        signed.signature = key.sign(&signed.signing_input(&payload));
        Self { payload: Some(payload), ..signed }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let body = match decode(bytes)? {
            Cbor::Tag(SIGN1_TAG, body) => *body,
            body => body,
        };
        match body.into_array().ok().and_then(|parts| <[Cbor; 4]>::try_from(parts).ok()) {
            Some([Cbor::Bytes(protected_bytes), unprotected, payload, Cbor::Bytes(signature)]) => {
                Ok(Self {
                    protected: decode(&protected_bytes)?,
                    payload: payload.into_bytes().ok(),
                    protected_bytes,
                    unprotected,
                    signature,
                })
            }
            _ => Err(Error::new("it is not a COSE_Sign1")),
        }
    }

    pub fn verify(&self, key: &PublicKey, payload: &[u8]) -> Result<(), Error> {
        // The CWT claims, and a receipt's kind of tree.
        let is_understood = |label: &Cbor| matches!(number(label), Some(ALG | 15 | 395));
        if get(&self.protected, CRIT)
            .is_some_and(|crit| !crit.as_array().is_some_and(|all| all.iter().all(is_understood)))
        {
            return Err(Error::new("it has an unknown critical header"));
        }
        let alg = get(&self.protected, ALG)
            .and_then(algorithm)
            .ok_or_else(|| Error::new("its alg is not supported"))?;
        key.verify(alg.as_str(), &self.signing_input(payload), &self.signature)
    }

    fn signing_input(&self, payload: &[u8]) -> Vec<u8> {
        encode(&Cbor::Array(vec![
            "Signature1".into(),
            self.protected_bytes.clone().into(),
            Cbor::Bytes(Vec::new()),
            payload.into(),
        ]))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let payload = self.payload.clone().map_or(Cbor::Null, Cbor::Bytes);
        let parts = vec![
            self.protected_bytes.clone().into(),
            self.unprotected.clone(),
            payload,
            self.signature.clone().into(),
        ];
        encode(&Cbor::Tag(SIGN1_TAG, Box::new(parts.into())))
    }
}
