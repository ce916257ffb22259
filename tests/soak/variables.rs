//! Blocks on plain and chained variables alone.

use transactors::{Result, TVar, atomic};

use crate::crew::{Crew, Tally, dawdle, leak, risky};

pub struct Variables {
    /// They add up to zero.
    plain: [TVar<i64>; 8],
    expected: [Tally; 8],
    /// Each counts the moves.
    chained: [TVar<i64>; 2],
    moves: Tally,
}

pub fn start(crew: &mut Crew) -> &'static Variables {
    let (plain, expected, moves) = Default::default();
    let chained = ["first counter", "second counter"].map(|name| TVar::chained(0).named(name));
    let variables = leak(Variables { plain, expected, chained, moves });
    crew.hire("move", 4, |_| variables.shift());
    crew.hire("sum", 1, |_| variables.audit());
    variables
}

impl Variables {
    async fn shift(&'static self) -> Result<Option<()>> {
        let (from, to) = (fastrand::usize(..8), fastrand::usize(..8));
        // Sometimes in the opposite order.
        let first = usize::from(fastrand::u8(..8) == 0);
        risky(|| async {
            for (index, amount) in [(from, -1), (to, 1)] {
                self.plain[index].update(|value| *value += amount).await;
                self.expected[index].add(amount);
            }
            self.chained[first].apply(|count| *count += 1).await;
            dawdle().await;
            self.chained[1 - first].update(|count| *count += 1).await;
            self.moves.add(1);
            Ok(())
        })
        .await
    }

    async fn audit(&self) -> Result<Option<()>> {
        let counts = atomic(|| async {
            let mut sum = 0;
            for variable in &self.plain {
                sum += variable.get().await;
            }
            assert_eq!(sum, 0, "an attempt saw half a move");
            Ok((self.chained[0].get().await, self.chained[1].get().await))
        });
        // Chained variables agree only in the attempt that commits.
        counts.await.map(|(first, second)| {
            assert_eq!(first, second);
            Some(())
        })
    }

    pub async fn check(&self) -> Result<()> {
        assert_eq!(
            self.plain.each_ref().map(TVar::load),
            self.expected.each_ref().map(Tally::total)
        );
        assert_eq!(self.chained.each_ref().map(TVar::load), [self.moves.total(); 2]);
        self.audit().await.map(drop)
    }
}
