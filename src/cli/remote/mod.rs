//! The commands that talk to a running gate.

pub mod approve;
pub mod status;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};

use super::files::{PolicyArg, read_text};
use super::text::one_line;
use super::verdict::Verdict;
use crate::admin::api::{ADDRESS_FILE, TOKEN_FILE};

const TOKEN_VARIABLE: &str = "ATN_GATE_ADMIN_TOKEN";

#[derive(clap::Args)]
pub struct Remote {
    #[command(flatten)]
    policy: PolicyArg,
    /// The gate's admin port, with the token in ATN_GATE_ADMIN_TOKEN [default: as its state_dir says]
    #[arg(long, value_name = "URL", env = "ATN_GATE_ADMIN")]
    admin: Option<String>,
}

/// What the gate said: a result, or why not.
type Answer = Result<Value, String>;

impl Remote {
    /// The policy need not be valid: finding out what is wrong with it is one use of `status`.
    fn state_dir(&self) -> PathBuf {
        self.policy.state_dir.clone().unwrap_or_else(|| {
            let text = read_text(&self.policy.policy).unwrap_or_default();
            crate::policy::state_dir_in(&text, self.policy.folder())
        })
    }

    fn read(&self, name: &str) -> Result<String> {
        let text = read_text(&self.state_dir().join(name));
        Ok(text
            .context("no gate has run with this policy; name its policy with -p, or use --admin")?
            .trim()
            .into())
    }

    fn url(&self) -> Result<String> {
        let url = self.admin.clone().map_or_else(|| self.read(ADDRESS_FILE), Ok)?;
        let scheme = if url.contains("://") { "" } else { "http://" };
        Ok(format!("{scheme}{}", url.trim_end_matches('/')))
    }

    fn token(&self) -> Result<String> {
        let token = std::env::var(TOKEN_VARIABLE).map(|text| text.trim().to_owned());
        token
            .or_else(|_| self.read(TOKEN_FILE))
            .with_context(|| format!("{TOKEN_VARIABLE} is not set"))
    }

    fn call(&self, method: Method, kind: &str, id: &str, body: Option<&Value>) -> Result<Answer> {
        crate::net::tls::provider();
        let (url, id) = (self.url()?, utf8_percent_encode(id, NON_ALPHANUMERIC));
        let client = reqwest::blocking::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none());
        let client = match url.starts_with("https://") {
            true => client,
            // Loading the system's roots takes time, and fails where there are none.
            false => client.tls_certs_only([]),
        };
        let request = client
            .build()?
            .request(method, format!("{url}/api/{kind}/{id}"))
            .bearer_auth(self.token()?);
        let reply = request.body(body.map(Value::to_string).unwrap_or_default()).send();
        let reply = reply.map_err(|error| {
            anyhow!("no gate answers at {url}: {}", anyhow!(error).root_cause())
        })?;
        let status = reply.status();
        let body: Value = serde_json::from_slice(&reply.bytes()?)
            .with_context(|| format!("{url} is no gate's admin port"))?;
        let detail = || body["detail"].as_str().unwrap_or_default().to_owned();
        match status {
            StatusCode::OK => Ok(Ok(body)),
            StatusCode::FORBIDDEN | StatusCode::NOT_FOUND | StatusCode::CONFLICT => {
                Ok(Err(detail()))
            }
            _ => Err(anyhow!("{url} answered {status}: {}", detail())),
        }
    }
}

fn decline(why: &str) -> Result<Verdict> {
    eprintln!("{}", one_line(why));
    Ok(Verdict::Negative)
}

/// End a session, and cut its streams
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate end 3f2b8c1e-5d4a-4c7e-9b1a-2e6f8d0c7a55\n\n\
                        The peer can shake hands again. To keep it out, remove its trust entry.")]
pub struct End {
    #[command(flatten)]
    remote: Remote,
    /// Its id, as `status` shows it
    session: String,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn end(args: &End) -> Result<Verdict> {
    if args.remote.call(Method::DELETE, "sessions", &args.session, None)?.is_err() {
        return decline(&format!("the gate has no live session {}", args.session));
    }
    match args.json {
        true => say!("{}", json!({"ended": args.session}))?,
        false => say!("ended {}", one_line(&args.session))?,
    }
    Ok(Verdict::Fine)
}
