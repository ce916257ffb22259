//! A customer, who is renewed by a timer and told how each charge has ended.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use transactors::outbox::Failure;
use transactors::{Context, Outbox, Result, Store, transactor, wait_until};

use crate::export::Renewal;
use crate::invoices;

const PRICE_IN_CENTS: i64 = 999;
/// Every second. A real service would have `0 3 1 * *`.
const MONTHLY: &str = "* * * * * *";

#[derive(Clone, Serialize, Deserialize)]
pub struct Customer {
    email: String,
    card: u32,
    /// How long the subscription lasts.
    months: u32,
    renewed_months: u32,
    /// The cents that have been paid for each month whose charge has ended.
    payments: BTreeMap<u32, i64>,
}

/// A job for the worker.
#[derive(Clone, Serialize, Deserialize)]
pub struct Charge {
    pub customer: CustomerRef,
    pub month: u32,
    pub card: u32,
    pub cents: i64,
}

impl Charge {
    pub fn outbox(store: &Store) -> Outbox<Self> {
        store.outbox("charges")
    }
}

#[transactor(stored = "customer", must_exist)]
impl Customer {
    pub fn new(email: String, card: u32, months: u32) -> Self {
        Self { email, card, months, renewed_months: 0, payments: BTreeMap::new() }
    }

    #[index(unique)]
    pub fn by_email(&self) -> String {
        self.email.to_lowercase()
    }

    pub async fn subscribe(&self, cx: &Context<Self>) -> Result<()> {
        cx.me().timer("renewal").cron(MONTHLY, "Europe/Berlin").renew().await
    }

    #[mail]
    async fn renew(&mut self, cx: &Context<Self>) -> Result<()> {
        self.renewed_months += 1;
        if self.renewed_months == self.months {
            cx.me().timer("renewal").cancel().await?;
        }
        let (customer, month) = (cx.me().clone(), self.renewed_months);
        let charge = Charge { customer, month, card: self.card, cents: PRICE_IN_CENTS };
        Charge::outbox(cx.store()).push(charge).await
    }

    /// Records how a charge has ended: here, in the invoices and in the feed, all in one commit.
    pub async fn settle(
        &mut self,
        cx: &Context<Self>,
        charge_id: String,
        month: u32,
        answer: Result<i64, Failure>,
    ) -> Result<()> {
        let cents = match answer {
            Ok(cents) => cents,
            Err(declined) if declined.is_permanent() => 0,
            // The card may have been charged. A dead letter keeps the job for someone to look into.
            Err(unknown) => return Err(unknown.into()),
        };
        self.payments.insert(month, cents);
        if cents > 0 {
            invoices::add(cx.store(), &charge_id, &self.email, month, cents).await?;
        }
        Renewal::feed(cx.store()).append(Renewal { email: self.email.clone(), month, cents }).await
    }

    /// Waits until the charge for `month` has ended, and gives what was paid. `None` if the
    /// subscription is shorter.
    pub async fn settled(&self, month: u32) -> Result<Option<i64>> {
        wait_until(month > self.months || self.payments.contains_key(&month)).await?;
        Ok(self.payments.get(&month).copied())
    }
}
