//! Tells each run which of its one-way requests have ended in `Stalled`, since no sender sees that.

use std::sync::LazyLock;

use parking_lot::Mutex;
use transactors::{DeadLetters, Error};

use crate::world::Request;

/// Every subscriber hears of the whole process, so the runs share one.
static LETTERS: LazyLock<Mutex<DeadLetters>> =
    LazyLock::new(|| Mutex::new(DeadLetters::subscribe(1 << 16)));

/// Records and drops all that have come so far, of whichever run. The first call subscribes.
pub fn collect() {
    let letters = LETTERS.lock();
    assert_eq!(letters.overflow(), 0);
    for letter in letters.receiver().try_iter() {
        if let (Some(request), Error::Stalled(..)) = (letter.message::<Request>(), letter.cause()) {
            request.recorder.note_stalled(request.id);
        }
    }
}
