//! Every kind of effect at once, to check that all of them happen or none.

use transactors::{Addr, Mailbox, Result, TVar, on_commit};

use super::{Counter, add, chained, channel, counter, drain, var};

#[derive(Clone, Copy)]
pub struct Effects {
    vars: [&'static TVar<i64>; 2],
    outgoing: (&'static Addr<i32>, &'static Mailbox<i32>),
    incoming: &'static Mailbox<i32>,
    actions: Counter,
}

impl Effects {
    pub fn new() -> Self {
        let (addr, incoming) = channel();
        addr.try_send(1).unwrap();
        Self { vars: [var(0), chained(0)], outgoing: channel(), incoming, actions: counter() }
    }

    pub async fn cause(self) -> Result<()> {
        for var in self.vars {
            var.set(1).await;
            add(var, 1).await;
            var.apply(|n| *n += 1).await;
        }
        self.outgoing.0.send(self.incoming.receive().await?).await?;
        on_commit(move || _ = self.actions.bump());
        Ok(())
    }

    pub async fn assert_none(self) {
        self.assert(0, &[1], &[], 0).await;
    }

    pub async fn assert_once(self) {
        self.assert(3, &[], &[1], 1).await;
    }

    async fn assert(self, value: i64, incoming: &[i32], outgoing: &[i32], actions: usize) {
        for var in self.vars {
            assert_eq!((var.load(), var.get().await), (value, value));
        }
        assert_eq!(drain(self.incoming).await, incoming);
        assert_eq!(drain(self.outgoing.1).await, outgoing);
        assert_eq!(self.actions.get(), actions);
    }
}
