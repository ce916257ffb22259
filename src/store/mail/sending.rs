//! Sending mail to a stored transactor, and setting and cancelling its timers.

use std::fmt::Display;

use futures::future::BoxFuture;

use super::arguments::{Call, Writing};
use super::delivery::{Timing, send, timer_row};
use super::timer::TimerCell;
use crate::methods::{Home, Sender, When};
use crate::store::codec::check_key;
use crate::store::core::Time;
use crate::store::handle::StoredHandle;
use crate::table::Text;
use crate::{NamedTimer, Result, Storable, atomic};

impl<T: Storable> StoredHandle<T> {
    /// For mail that is sent at once.
    pub fn mail(&self) -> T::Mail {
        T::__wrap_sender(Sender { to: self.clone(), timer: None })
    }

    /// The timer whose name is the text of `name`.
    pub fn timer(&self, name: impl Display) -> NamedTimer<T> {
        NamedTimer::new(self.clone(), name)
    }

    async fn set_timer(&self, name: &Text, when: When, call: Call) -> Result<()> {
        let (store, of) = (self.store(), self.address()?);
        check_key("name", name)?;
        let (due, period, is_delay) = match when.checked(name)? {
            When::After(delay) => (Time(0).plus(delay), None, true),
            When::At(time) => (store.core.clock.interpret(time), None, false),
            When::Every(period) => (Time(0).plus(period), Some(period), true),
        };
        let timing = Timing { name: name.clone(), due, period };
        atomic(|| async {
            let (id, cell) = (store.next_timer_id(), TimerCell::find(&store.core, of, name).await?);
            cell.set(id, timer_row(of, id, &timing, &call), is_delay).await;
            Ok(())
        })
        .await
    }
}

impl<T: Storable> Home for StoredHandle<T> {
    fn cancel_timer(self, name: Text) -> BoxFuture<'static, Result<bool>> {
        Box::pin(async move {
            let (core, of) = (&self.store().core, self.address()?);
            check_key("name", &name)?;
            atomic(|| async {
                let cell = TimerCell::find(core, of, &name).await?;
                let is_pending = cell.pending().await.is_some();
                if is_pending {
                    cell.clear().await;
                }
                Ok(is_pending)
            })
            .await
        })
    }
}

impl<T: Storable> Sender<StoredHandle<T>> {
    /// Begins a letter for `method`.
    pub fn write(&self, method: &'static str) -> Writing<'_> {
        Writing::new(self.to.store(), method)
    }

    /// Has the store keep the letter, if the current block commits.
    pub fn post(&self, letter: Writing<'_>) -> impl Future<Output = Result<()>> + Send + use<T> {
        let (Self { to, timer }, call) = (self.clone(), letter.finish());
        async move {
            let (address, call) = (to.address()?, call?);
            match timer {
                None => to.store().core.write(|| [send(address, &call)]).await,
                Some((name, when)) => Box::pin(to.set_timer(&name, when, call)).await,
            }
        }
    }
}
