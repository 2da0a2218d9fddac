//! Enters units in the ledger as their uploads end.

use futures::channel::mpsc::UnboundedReceiver;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};

use crate::ledger::{Ledger, Unit};
use crate::step::enter;
use crate::{Meter, Result};

const MOST_AT_ONCE: usize = 256;

pub(super) type Finished = UnboundedReceiver<BoxFuture<'static, Result<Unit>>>;

/// Runs until the channel closes. Units that end during one write share the next record, so a
/// thousand small tables do not cost a thousand round trips in a row.
pub(super) async fn record(finished: Finished, ledger: &mut Ledger, meter: &Meter) -> Result<()> {
    let mut ready = finished.buffer_unordered(MOST_AT_ONCE).ready_chunks(MOST_AT_ONCE);
    loop {
        let results = ledger.while_claimed(ready.next().map(Ok)).await?;
        let Some(results) = results else { return Ok(()) };
        enter(results.into_iter().collect::<Result<_>>()?, ledger, meter).await?;
    }
}
