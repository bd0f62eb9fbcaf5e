//! The things that can end an exchange before its server does.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use crate::decide::Refusal;

pub type Stop = Pin<Box<dyn Future<Output = Refusal> + Send>>;

/// Each is a future that yields the reason. One that has fired is taken out.
#[derive(Default)]
pub struct Stops {
    pub always: Option<Stop>,
    /// Watched while bytes flow either way, but not while a finished request waits for its reply.
    pub streaming: Option<Stop>,
    /// Watched for as long as the client can still send.
    pub uploading: Option<Stop>,
    /// Watched like `always`, but made only once an exchange proves to be a long one.
    pub long_lived: Option<Stop>,
}

impl Stops {
    pub(super) async fn fired(&mut self, is_uploading: bool, is_replying: bool) -> Refusal {
        poll_fn(|cx| {
            let all = [
                (&mut self.always, true),
                (&mut self.long_lived, true),
                (&mut self.streaming, is_uploading || is_replying),
                (&mut self.uploading, is_uploading),
            ];
            for (slot, _) in all.into_iter().filter(|(_, is_watched)| *is_watched) {
                if let Some(Poll::Ready(reason)) = slot.as_mut().map(|stop| stop.as_mut().poll(cx))
                {
                    *slot = None;
                    return Poll::Ready(reason);
                }
            }
            Poll::Pending
        })
        .await
    }
}
