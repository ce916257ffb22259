//! Why a transactor's mail waits, noted for operators.
//!
//! The note is about the first letter or timer, so it says nothing once that has been handled.

use std::sync::Arc;
use std::time::Duration;

use super::delivery::{Delivery, DeliveryId};
use crate::backend::Scan;
use crate::backend::format::{MAIL_BY_RECIPIENT, TIMERS_BY_OWNER};
use crate::store::address::Address;
use crate::store::core::Core;
use crate::store::notes::Note;
use crate::table::{Text, values};
use crate::{Error, Result};

const KEPT_FOR: Duration = Duration::from_secs(30 * 24 * 3600);

pub(super) async fn note_obstacle(core: &Arc<Core>, of: &Address, error: &Error) -> Result<()> {
    // The first cause stays, or processes that disagree would keep replacing each other's.
    if let Some(subject) = subject(core, of).await?
        && Note::find(core, &subject).await?.is_none()
    {
        let (note, expires) = (Note::of(Some(error)), core.clock.now().plus(KEPT_FOR));
        core.write(|| [note.put(&subject, expires)]).await?;
    }
    Ok(())
}

pub(in crate::store) async fn obstacle(core: &Core, of: &Address) -> Result<Option<Text>> {
    let Some(subject) = subject(core, of).await? else { return Ok(None) };
    Ok(Note::find(core, &subject).await?.and_then(|note| note.error))
}

async fn subject(core: &Core, of: &Address) -> Result<Option<Text>> {
    let letters =
        core.scan(Scan::new(&MAIL_BY_RECIPIENT, of.values(), values![i64::MIN], 1)).await?;
    let mut first = letters.rows.first().map(|found| Delivery::of_letter(found.row()));
    if first.is_none() {
        let timers = Scan::new(&TIMERS_BY_OWNER, of.values(), values![i64::MIN, i64::MIN], 1);
        first = core.scan(timers).await?.rows.first().map(|found| Delivery::of_timer(found.row()));
    }
    Ok(first.map(|first| match first.id {
        DeliveryId::Letter(id) => format!("letter {id}").into(),
        DeliveryId::Timer(id) => format!("timer {id}").into(),
    }))
}
