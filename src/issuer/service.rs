//! The issuer's routes.

use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::messages::{IDENTITY_PATH, IdentityRequest, STORE_PATH, StoreRequest};
use super::root::Root;
use super::store_users::StoreUsers;
use super::token_review::{TokenReviewer, Workload};
use crate::admin::http::{json, text};
use crate::policy::agent_id;

/// Anyone in the cluster can have us ask the API server, so only so many do at once.
static REVIEWS: Semaphore = Semaphore::const_new(16);

pub struct Service {
    pub root: Root,
    pub reviewer: TokenReviewer,
    pub domain: String,
    /// How long a link and a certificate last, if it issues any.
    pub lifetime: Option<Duration>,
    pub store: Option<StoreUsers>,
}

type Denial = (StatusCode, String);

impl Service {
    pub async fn reply(&self, request: &Request<Bytes>) -> Response<Bytes> {
        let outcome = match (request.method(), request.uri().path(), self.lifetime, &self.store) {
            (&Method::POST, IDENTITY_PATH, Some(lifetime), _) => {
                self.identity(request, lifetime).await
            }
            (&Method::POST, STORE_PATH, _, Some(store)) => self.login(request, store).await,
            _ => return text(StatusCode::NOT_FOUND, "this issuer does not serve that"),
        };
        match outcome {
            Ok(body) => json(StatusCode::OK, &body),
            Err((status, detail)) => {
                tracing::warn!(event = "not_issued", status = status.as_u16(), detail);
                text(status, &detail)
            }
        }
    }

    async fn identity(
        &self,
        request: &Request<Bytes>,
        lifetime: Duration,
    ) -> Result<Value, Denial> {
        let IdentityRequest { token, key, csr } = read(request)?;
        let Workload { namespace, account, pod } = self.authenticate(&token).await?;
        let id = agent_id(&account, &namespace, &self.domain)
            .map_err(|why| (StatusCode::FORBIDDEN, why))?;
        let issued = (self.root.issue(&id, &key, &csr, lifetime))
            .map_err(|why| (StatusCode::BAD_REQUEST, format!("{why:#}")))?;
        tracing::info!(
            event = "issued",
            agent_id = id.as_str(),
            pod,
            thumbprint = key.thumbprint()
        );
        Ok(json!(issued))
    }

    async fn login(&self, request: &Request<Bytes>, store: &StoreUsers) -> Result<Value, Denial> {
        let StoreRequest { token } = read(request)?;
        let Workload { namespace, pod, .. } = self.authenticate(&token).await?;
        let login = store
            .admit(&namespace, self.root.store_password(&namespace))
            .await
            .map_err(unavailable)?;
        tracing::info!(event = "store_login", namespace, pod);
        Ok(json!(login))
    }

    async fn authenticate(&self, token: &str) -> Result<Workload, Denial> {
        let _turn = REVIEWS.acquire().await;
        let verdict = self.reviewer.review(token).await.map_err(unavailable)?;
        verdict.map_err(|why| (StatusCode::UNAUTHORIZED, why))
    }
}

/// The parser's own words could quote the token.
fn read<T: DeserializeOwned>(request: &Request<Bytes>) -> Result<T, Denial> {
    serde_json::from_slice(request.body())
        .map_err(|_| (StatusCode::BAD_REQUEST, "the body is not what this route takes".into()))
}

fn unavailable(why: anyhow::Error) -> Denial {
    (StatusCode::SERVICE_UNAVAILABLE, format!("{why:#}"))
}
