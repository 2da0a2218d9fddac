//! The allocator, and how soon it gives freed memory back.

use lakelift_crds::quantity::MIB;
use lakelift_crds::task::{Task, Work};
use lakelift_worker::Context;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, in milliseconds. The bindings do not name it.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
/// The allocator's own default.
const LONGEST_DELAY: i64 = 1000;
/// A dump reuses a batch's blocks well within this. A row group's would wait until the next one's end.
const DUMP_DELAY: i64 = 100;

/// Call it while no work runs.
pub(crate) fn suit(task: &Task, context: &Context) {
    // A dump's merge runs on the engine.
    match task.work {
        Work::Dump(_) if !task.builds_on_itself() => set_purge_delay(DUMP_DELAY),
        _ => suit_the_engine(context),
    }
}

/// The engine frees blocks of many sizes, about half a MiB each millisecond on each core. What waits
/// to be given back stays near a tenth of memory, and what is reused meanwhile costs no page faults.
pub(crate) fn suit_the_engine(context: &Context) {
    let milliseconds = context.memory / MIB / 5 / context.cores as u64;
    set_purge_delay((milliseconds as i64).clamp(10, LONGEST_DELAY));
}

#[allow(unsafe_code)]
fn set_purge_delay(milliseconds: i64) {
    if std::env::var_os("MIMALLOC_PURGE_DELAY").is_some() {
        return;
    }
    // SAFETY: this stores one integer, and the callers have no other thread at work.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, milliseconds) }
}

#[cfg(test)]
mod tests {
    #[test]
    #[allow(unsafe_code)]
    fn the_option_still_has_its_number() {
        // SAFETY: this reads one integer.
        assert_eq!(
            unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) },
            super::LONGEST_DELAY
        );
    }
}
