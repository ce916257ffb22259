//! Sending mail to a stored transactor, and setting and cancelling its timers.

use std::fmt::Display;
use std::time::SystemTime;

use futures::future::BoxFuture;

use super::arguments::{Call, Writing};
use super::delivery::{Repeat, Timing, send, timer_row};
use super::timer::{Due, TimerCell, cancel_timer};
use crate::methods::{Home, Sender, TimerRequest, When};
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

    async fn set_timer(&self, request: &TimerRequest, call: Call) -> Result<()> {
        let (store, of, name) = (self.store(), self.address()?, &request.name);
        let clock = &store.core.clock;
        check_key("name", name)?;
        request.check(clock.now().into())?;
        let (due, repeat) = match &request.when {
            When::After(delay) => (Due::After(*delay), Repeat::Never),
            When::At(time) => (Due::At(clock.interpret(*time)), Repeat::Never),
            When::Every(period) => (Due::After(*period), Repeat::Every(*period)),
            When::Cron(cron) => {
                (Due::At(cron.next_after(clock.now().into())?.into()), Repeat::Cron(cron.clone()))
            }
        };
        let column = match due {
            Due::At(time) => time,
            Due::After(delay) => Time(0).plus(delay),
        };
        let timing = Timing { name: name.clone(), due: column, repeat };
        atomic(|| async {
            let (id, cell) = (store.next_timer_id(), TimerCell::find(&store.core, of, name).await?);
            if !request.if_absent || cell.pending().await.is_none() {
                cell.set(id, due, timer_row(of, id, &timing, &call)).await;
            }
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
            atomic(|| cancel_timer(core, of, &name)).await
        })
    }

    fn timer_due(self, name: Text) -> BoxFuture<'static, Result<Option<SystemTime>>> {
        Box::pin(async move {
            let (core, of) = (&self.store().core, self.address()?);
            check_key("name", &name)?;
            core.clock.note_seen();
            let due = atomic(|| async { TimerCell::find(core, of, &name).await?.due(core).await });
            Ok(due.await?.map(SystemTime::from))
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
            let (core, address, call) = (&to.store().core, to.address()?, call?);
            match timer {
                None => core.write(|| [send(address, &call, core.clock.now())]).await,
                Some(request) => Box::pin(to.set_timer(&request, call)).await,
            }
        }
    }
}
