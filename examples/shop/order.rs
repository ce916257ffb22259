//! An order, which holds a lamp until it is paid or its timer fires.

use std::time::Duration;

use transactors::{Context, Result, atomic, transactor, wait_until};

use crate::stock::StockRef;
use crate::wallet::WalletRef;

const EXPIRY: &str = "expiry";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Unpaid,
    Paid,
    Expired,
}

#[derive(Clone)]
pub struct Order {
    status: Status,
    price: u64,
    stock: StockRef,
}

impl OrderRef {
    /// Takes the lamp and sets the timer, or does neither.
    pub async fn place(stock: &StockRef, price: u64, expiry: Duration) -> Result<Self> {
        atomic(|| async {
            stock.take().await?;
            let order = Self::new(Order { status: Status::Unpaid, price, stock: stock.clone() });
            order.timer(EXPIRY).after(expiry).expire().await?;
            Ok(order)
        })
        .await
    }
}

#[transactor]
impl Order {
    /// Does nothing if it is too late. If the withdrawal fails, that undoes the cancellation too.
    pub async fn pay(
        &mut self,
        cx: &Context<Self>,
        from: &WalletRef,
        to: &WalletRef,
    ) -> Result<()> {
        if cx.me().timer(EXPIRY).cancel().await? {
            self.status = Status::Paid;
            from.withdraw(self.price).await?;
            to.deposit(self.price).await?;
        }
        Ok(())
    }

    /// Waits until it is paid or has expired.
    pub async fn outcome(&self) -> Result<Status> {
        wait_until(self.status != Status::Unpaid).await?;
        Ok(self.status)
    }

    #[mail]
    async fn expire(&mut self) -> Result<()> {
        self.status = Status::Expired;
        self.stock.put_back().await
    }
}
