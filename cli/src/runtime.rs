//! The threads on which a step runs, and the signals that stop it.

use lakelift_crds::report::{Failure, Reason};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Runs work on `cores` threads. The first SIGINT or SIGTERM cancels `stop`, and the second ends
/// the process, which the ledger makes safe too.
pub(crate) fn block_on<T>(
    cores: usize,
    stop: &CancellationToken,
    work: impl Future<Output = T>,
) -> Result<T, Failure> {
    let runtime = start(cores, stop.clone());
    let runtime =
        runtime.map_err(|error| Reason::Internal.because(format!("cannot start: {error}")))?;
    let value = runtime.block_on(work);
    // A name lookup or an interrupted SQLite query may still hold a blocking thread.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    Ok(value)
}

fn start(cores: usize, stop: CancellationToken) -> std::io::Result<Runtime> {
    let runtime = Builder::new_multi_thread().worker_threads(cores).enable_all().build()?;
    let _entered = runtime.enter();
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    runtime.spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if stop.is_cancelled() {
                std::process::exit(lakelift_crds::driver::EXIT_INTERRUPTED.into());
            }
            stop.cancel();
        }
    });
    Ok(runtime)
}

/// Whole threads for a share of cores, or for all that the process may use.
pub(crate) fn threads(millicores: Option<u64>) -> usize {
    const MOST: u64 = 1024;
    let all = || std::thread::available_parallelism().map_or(1, usize::from);
    millicores.map_or_else(all, |millicores| millicores.div_ceil(1000).min(MOST) as usize)
}
