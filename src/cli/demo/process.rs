//! A gate in a process of its own.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Makes the key for an agent that keeps its state in `folder/name`, and returns its thumbprint.
pub fn make_identity(binary: &Path, folder: &Path, name: &str) -> Result<String> {
    let policy = folder.join(format!("{name}.yaml"));
    fs::write(
        &policy,
        format!("{{version: 1, state_dir: {name}, agent: {{id: 'https://{name}.test/'}}}}"),
    )?;
    let output = Command::new(binary).arg("identity").arg("-p").arg(policy).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let identity: Value = serde_json::from_slice(&output.stdout)?;
    Ok(identity["thumbprint"].as_str().context("identity printed no thumbprint")?.to_owned())
}

/// It is killed when this is dropped.
pub struct GateProcess {
    child: Child,
    log: PathBuf,
    pub proxy: SocketAddr,
}

impl GateProcess {
    /// Starts a gate with this policy, and waits until it is ready.
    pub fn start(binary: &Path, folder: &Path, name: &str, policy: &str) -> Result<Self> {
        let (path, log) = (folder.join(format!("{name}.yaml")), folder.join(format!("{name}.log")));
        fs::write(&path, policy)?;
        let child = (Command::new(binary)
            .args(["serve", "--log-format=json", "--log-level=info", "-p"])
            .arg(path))
        .stdin(Stdio::null())
        .stderr(File::create(&log)?)
        .spawn()?;
        let mut gate = Self { child, log, proxy: ([127, 0, 0, 1], 0).into() };
        let deadline = Instant::now() + Duration::from_secs(30);
        while gate.child.try_wait()?.is_none() && Instant::now() < deadline {
            if let Some(ready) = gate.events("ready")?.first() {
                gate.proxy = ready["outbound"].as_str().unwrap_or_default().parse()?;
                return Ok(gate);
            }
            sleep(Duration::from_millis(5));
        }
        bail!("the {name} gate did not start: {}", fs::read_to_string(&gate.log)?)
    }

    /// The events of one kind that it has logged so far.
    pub fn events(&self, kind: &str) -> Result<Vec<Value>> {
        let log = fs::read_to_string(&self.log)?;
        let events = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        Ok(events.filter(|event| event["event"] == kind).collect())
    }
}

impl Drop for GateProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
