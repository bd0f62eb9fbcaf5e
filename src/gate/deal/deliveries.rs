//! Attests that a deal has failed when its delivery window passes with no word of a delivery.

use std::sync::Arc;
use std::time::Duration;

use super::evidence::DealLog;
use crate::atn::Time;
use crate::decide::Refusal;
use crate::gate::state::{Core, Gate};
use crate::wire::Protocol;
use crate::wire::commerce::{Deal, Evidence};

const EVERY: Duration = Duration::from_secs(2);

/// Runs for as long as the gate does.
pub async fn watch_deliveries(core: Arc<Core>) {
    loop {
        tokio::time::sleep(EVERY).await;
        let gate = core.latest();
        // A store that is down is reported elsewhere, and what is due stays due.
        if gate.policy.mandate.is_some() && gate.journal.check().is_ok() {
            let _ = attest_missed(&gate).await;
        }
    }
}

async fn attest_missed(gate: &Gate) -> Result<(), Refusal> {
    let (store, now) = (&gate.store, Time::now());
    for delivery in store.deliveries_due(now).await? {
        let _lock = store.lock(&delivery.deal.hex()).await?;
        if let Some(Deal::A2cn(mut session)) = store.deal(delivery.deal).await?
            && let Some(failure) = session.miss_delivery(now)
        {
            let id = session.table.id.clone();
            store.save_deal(delivery.deal, &Deal::A2cn(session)).await?;
            let (protocol, counterpart) = (Protocol::A2cn, &delivery.counterpart);
            DealLog { gate, protocol, counterpart, is_host: false }
                .record(&id, &Evidence::Outcome(failure));
        }
        store.change_deliveries(|all| all.retain(|other| other.deal != delivery.deal)).await?;
    }
    Ok(())
}
