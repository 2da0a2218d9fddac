//! The allocator, and how soon it gives freed memory back.

use lakelift_crds::task::{Task, Work};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, in milliseconds. The bindings do not name it.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
/// The allocator's own default. A dump reuses blocks of the same few sizes.
const DUMP_DELAY: i64 = 1000;
/// The engine frees blocks of many sizes on many threads, and a second's worth of them triples
/// its resident memory.
const ENGINE_DELAY: i64 = 10;

/// Call it while no work runs.
pub(crate) fn suit(task: &Task) {
    set_purge_delay(if matches!(task.work, Work::Dump(_)) { DUMP_DELAY } else { ENGINE_DELAY });
}

pub(crate) fn suit_the_engine() {
    set_purge_delay(ENGINE_DELAY);
}

#[allow(unsafe_code)]
fn set_purge_delay(milliseconds: i64) {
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
            super::DUMP_DELAY
        );
    }
}
