//! Asks the API server whose token a gate has shown.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::client::tls_under;
use super::messages::AUDIENCE;
use crate::net::tls::roots;

const TIMEOUT: Duration = Duration::from_secs(4);

pub struct TokenReviewer {
    client: reqwest::Client,
    url: String,
    /// Our own. The kubelet replaces it before it expires.
    token_file: PathBuf,
}

/// A pod, as the API server vouches for it.
#[derive(Debug, PartialEq)]
pub struct Workload {
    pub namespace: String,
    pub account: String,
    pub pod: String,
}

impl TokenReviewer {
    /// `folder` holds our service account's `token` and `ca.crt`.
    pub fn in_pod(folder: &Path) -> Result<Self> {
        let variable = |name| {
            std::env::var(name)
                .with_context(|| format!("{name} is not set; the issuer runs in a pod"))
        };
        let (host, port) =
            (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let tls = tls_under(&roots::read_pem(&folder.join("ca.crt"))?);
        let client = reqwest::Client::builder().use_preconfigured_tls(tls).no_proxy();
        Ok(Self {
            client: client.redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT).build()?,
            url: format!("https://{host}:{port}/apis/authentication.k8s.io/v1/tokenreviews"),
            token_file: folder.join("token"),
        })
    }

    /// The outer error is ours, and the inner one the token's.
    pub async fn review(&self, token: &str) -> Result<Result<Workload, String>> {
        let own = std::fs::read_to_string(&self.token_file)
            .context("cannot read the issuer's own token")?;
        let review = json!({
            "apiVersion": "authentication.k8s.io/v1",
            "kind": "TokenReview",
            "spec": {"token": token, "audiences": [AUDIENCE]},
        });
        let request = self.client.post(&self.url).bearer_auth(own.trim());
        let reply = request
            .header("content-type", "application/json")
            .body(review.to_string())
            .send()
            .await?;
        ensure!(
            reply.status().is_success(),
            "the API server answered a TokenReview with {}",
            reply.status()
        );
        Ok(workload_of(&serde_json::from_slice::<Value>(&reply.bytes().await?)?["status"]))
    }
}

fn workload_of(status: &Value) -> Result<Workload, String> {
    if status["authenticated"] != true {
        let why = status["error"].as_str().unwrap_or("no reason is given");
        return Err(format!("the API server does not accept the token: {why}"));
    }
    // An authenticator that knows nothing of audiences accepts a token without naming one.
    if !status["audiences"].as_array().is_some_and(|listed| listed.contains(&AUDIENCE.into())) {
        return Err(format!("the token is not for the audience {AUDIENCE}"));
    }
    let user = &status["user"];
    let is_name = |text: &str| {
        !text.is_empty()
            && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'))
    };
    let (namespace, account) = (user["username"].as_str())
        .and_then(|name| name.strip_prefix("system:serviceaccount:")?.split_once(':'))
        .filter(|(namespace, account)| {
            is_name(namespace) && !namespace.contains('.') && is_name(account)
        })
        .ok_or("the token is not a service account's")?;
    let pod = user["extra"]["authentication.kubernetes.io/pod-name"][0].as_str();
    let pod = pod.ok_or("the token is not bound to a pod")?;
    Ok(Workload { namespace: namespace.into(), account: account.into(), pod: pod.into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_pods_token_for_our_audience_names_a_workload() {
        let good = json!({"authenticated": true, "audiences": ["atn-gate"], "user": {
            "username": "system:serviceaccount:lab:scout",
            "extra": {"authentication.kubernetes.io/pod-name": ["scout-1"]},
        }});
        let workload =
            Workload { namespace: "lab".into(), account: "scout".into(), pod: "scout-1".into() };
        assert_eq!(workload_of(&good), Ok(workload));
        for (pointer, value, expected) in [
            ("/authenticated", Value::Null, "does not accept"),
            ("/audiences", Value::Null, "audience"),
            ("/audiences/0", json!("https://kubernetes.default.svc"), "audience"),
            ("/user/username", json!("lab:scout"), "service account"),
            ("/user/username", json!("system:serviceaccount:*:scout"), "service account"),
            ("/user/username", json!("system:serviceaccount:lab:a/b"), "service account"),
            ("/user/extra", json!({}), "bound to a pod"),
        ] {
            let mut status = good.clone();
            *status.pointer_mut(pointer).unwrap() = value;
            assert!(workload_of(&status).unwrap_err().contains(expected), "{status}");
        }
    }
}
