//! How long `atn-gate run -- true` takes, from its start to its exit.

use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};

const RUNS: usize = 100;

fn main() -> Result<()> {
    let state = tempfile::tempdir()?;
    let (home, project) = (state.path().join("home"), state.path().join("home/project"));
    std::fs::create_dir_all(&project)?;
    ensure!(
        Command::new("git").args(["init", "-q"]).current_dir(&project).status()?.success(),
        "git failed"
    );
    for name in ["", "--preset=workspace", "--preset=claude", "--preset=codex", "--no-confine"] {
        let mut times = Vec::new();
        for _ in 0..RUNS {
            let mut run = Command::new(env!("CARGO_BIN_EXE_atn-gate"));
            run.arg("run").args(name.split_whitespace()).args(["--", "true"]);
            run.env("XDG_STATE_HOME", state.path())
                .env("HOME", &home)
                .current_dir(&project)
                .stderr(Stdio::null());
            let started = Instant::now();
            ensure!(run.status()?.success(), "`run` failed; try it by hand to see why");
            times.push(started.elapsed());
        }
        times.sort_unstable();
        let (median, slowest) = (times[RUNS / 2], times[RUNS - 1]);
        println!("run {name}: median {median:.1?}, slowest {slowest:.1?}");
    }
    Ok(())
}
