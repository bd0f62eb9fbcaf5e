//! The copy of the audit log on stdout. The file is the record, so a slow reader loses lines
//! rather than hold it up.

use std::io::Write;
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};
use std::time::Duration;

const BATCHES: usize = 64;

pub struct Echo {
    batches: SyncSender<Vec<u8>>,
    ended: Receiver<()>,
}

impl Echo {
    pub fn start() -> Self {
        let ((batches, queue), (end, ended)) = (sync_channel::<Vec<u8>>(BATCHES), channel());
        std::thread::spawn(move || {
            let _ = queue.iter().try_for_each(|lines| std::io::stdout().write_all(&lines));
            drop(end);
        });
        Self { batches, ended }
    }

    pub fn print(&self, lines: &[u8]) {
        let _ = self.batches.try_send(lines.into());
    }

    pub fn finish(self) {
        drop(self.batches);
        let _ = self.ended.recv_timeout(Duration::from_secs(1));
    }
}
