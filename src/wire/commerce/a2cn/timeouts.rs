//! A round's timeout, and the notification that one has passed.

use std::time::Duration;

use serde_json::Value;

use super::{Session, is_act};
use crate::atn::Time;
use crate::wire::commerce::Violation;
use crate::wire::commerce::findings::require;

/// An act that comes this much too late still counts.
const GRACE: Duration = Duration::from_secs(30);
const LONGEST_ROUND: u64 = 90 * 86_400;
const WRONG_STATE: &str = "SESSION_WRONG_STATE";

impl Session {
    pub fn round_timeout(&self) -> Option<Duration> {
        let seconds = self.params()["round_timeout_seconds"].as_u64()?;
        Some(Duration::from_secs(seconds.min(LONGEST_ROUND)))
    }

    fn round_ends(&self) -> Option<Time> {
        Some(self.round_started? + self.round_timeout()?)
    }

    pub(super) fn check_round_timeout(&self, now: Time) -> Result<(), Violation> {
        let is_open = !self.table.is_agreed && !self.table.is_closed;
        match self.round_ends().filter(|end| is_open && now > *end + GRACE) {
            Some(end) => Err(Violation::new(WRONG_STATE, format!("the round timed out at {end}"))),
            None => Ok(()),
        }
    }

    /// It binds nobody, and the host's reply says whether it has ended the session.
    pub(super) fn check_notification(&self, message: &Value, now: Time) -> Result<(), Violation> {
        require!(
            message["session_id"] == self.table.id,
            "SESSION_ID_MISMATCH",
            "it is for another session"
        );
        require!(!is_act(message), Violation::INVALID, "a notification holds no act");
        self.table.check_open()?;
        let end = self.round_ends().map_or(self.deadline, |end| end.min(self.deadline));
        require!(now > end, WRONG_STATE, "nothing times out before {end}");
        Ok(())
    }
}
