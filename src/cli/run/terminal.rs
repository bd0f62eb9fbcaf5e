//! Takes the terminal back from a confined shell, which cannot name the process group that had it.

use std::fs::File;

use nix::sys::signal::{SigSet, Signal};
use rustix::process::{getpgrp, test_kill_process_group};
use rustix::termios::{tcgetpgrp, tcsetpgrp};

/// Dropping it restores the foreground, if that was left to a group that has ended.
pub struct Foreground(File);

impl Foreground {
    pub fn note() -> Option<Self> {
        let terminal = File::open("/dev/tty").ok()?;
        (tcgetpgrp(&terminal).ok()? == getpgrp()).then(|| Self(terminal))
    }
}

impl Drop for Foreground {
    fn drop(&mut self) {
        let is_abandoned = tcgetpgrp(&self.0).and_then(test_kill_process_group).is_err();
        // From the background, the request would otherwise stop this process.
        if is_abandoned && SigSet::from(Signal::SIGTTOU).thread_block().is_ok() {
            let _ = tcsetpgrp(&self.0, getpgrp());
        }
    }
}
