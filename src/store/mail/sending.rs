//! Sending mail to a stored transactor, and setting and cancelling its timers.

use std::fmt::Display;

use futures::future::BoxFuture;

use super::arguments::Writing;
use super::dial::Dial;
use crate::change::{Call, Change, Due, Setting, Text};
use crate::methods::{Home, Sender, When};
use crate::store::codec::check_key;
use crate::store::handle::StoredHandle;
use crate::{NamedTimer, Result, Stored, atomic};

impl<T: Stored> StoredHandle<T> {
    /// For mail that is sent at once.
    pub fn mail(&self) -> T::Mail {
        T::__wrap_sender(Sender { to: self.clone(), timer: None })
    }

    /// The timer whose name is the text of `name`.
    pub fn timer(&self, name: impl Display) -> NamedTimer<T> {
        NamedTimer::new(self.clone(), name)
    }

    async fn set_timer(&self, name: &Text, when: When, call: Call) -> Result<()> {
        let (core, of) = (self.core(), self.address()?);
        check_key("name", name)?;
        let (due, period) = match when.checked(name)? {
            When::After(delay) => (Due::After(delay), None),
            When::At(time) => (Due::At(time.into()), None),
            When::Every(period) => (Due::After(period), Some(period)),
        };
        atomic(|| async {
            let setting = Setting { id: core.next_setting(), due, period, call: call.clone() };
            Dial::find(core, of, name).await?.set(Some(setting)).await;
            Ok(())
        })
        .await
    }
}

impl<T: Stored> Home for StoredHandle<T> {
    fn cancel_timer(self, name: Text) -> BoxFuture<'static, Result<bool>> {
        Box::pin(async move {
            let (core, of) = (self.core(), self.address()?);
            check_key("name", &name)?;
            atomic(|| async {
                let dial = Dial::find(core, of, &name).await?;
                let is_pending = dial.pending().await.is_some();
                if is_pending {
                    dial.set(None).await;
                }
                Ok(is_pending)
            })
            .await
        })
    }
}

impl<T: Stored> Sender<StoredHandle<T>> {
    /// Begins a letter for `method`.
    pub fn write(&self, method: &'static str) -> Writing<'_> {
        Writing::new(self.to.core(), method)
    }

    /// Has the store keep the letter, if the current block commits.
    pub fn post(&self, letter: Writing<'_>) -> impl Future<Output = Result<()>> + Send + use<T> {
        let (Self { to, timer }, call) = (self.clone(), letter.finish());
        async move {
            let (address, call) = (to.address()?, call?);
            match timer {
                None => to.core().change(|| Change::Send(address.clone(), call.clone())).await,
                Some((name, when)) => Box::pin(to.set_timer(&name, when, call)).await,
            }
        }
    }
}
