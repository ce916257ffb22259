//! Crowds, long chains and large numbers.

use crate::fixtures::*;
use crate::support::*;

#[apply(on_both_runtimes)]
async fn thousands_of_tasks_share_one_transactor() {
    let account = account(0);
    let client = |number| async move {
        match number % 4 {
            0 => account.write(1, yielding()).await,
            1 => account.mail().deposit(1).await,
            2 => account.timer(number).after(Duration::ZERO).deposit(1).await,
            _ => account.read(yielding()).await.and(account.deposit(1).await),
        }
    };
    try_join_all((0..4000).map(|number| task(client(number)))).await.unwrap();
    atomic(|| async { wait_until(account.balance().await? == 4000).await }).await.unwrap();
}

#[apply(on_both_runtimes)]
async fn no_audit_sees_half_a_payment_among_a_crowd_that_crosses() {
    let accounts = leak([(); 5].map(|()| account(1000)));
    let audit = || atomic(|| try_join_all(accounts.map(|account| account.balance())));
    let client = move |number: usize| async move {
        let (from, to) = (accounts[number % 5], accounts[(number + 1 + number / 5 % 4) % 5]);
        let slowly = job(move || to.write(1, yielding()));
        from.write(-1, slowly).await.unwrap();
        if number.is_multiple_of(20) {
            assert_eq!(audit().await.unwrap().iter().sum::<i64>(), 5000);
        }
    };
    join_all((0..2000).map(|number| task(client(number)))).await;
    assert_eq!(audit().await.unwrap(), [1000; 5]);
}

#[apply(on_paused_clock)]
async fn one_transactor_keeps_twenty_thousand_timers() {
    let account = account(0);
    for number in 0..20_000 {
        account.timer(number).after(HOUR).deposit(1).await.unwrap();
    }
    for number in (0..20_000).step_by(2) {
        assert!(account.timer(number).cancel().await.unwrap());
    }
    sleep(2 * HOUR).await;
    assert_eq!(balance(account).await, 10_000);
}

#[derive(Clone)]
struct Link {
    visits: u32,
    next: Option<LinkRef>,
}

#[transactor]
impl Link {
    /// Returns the sum of the visits from here on.
    pub async fn visit(&mut self, at_the_end: Gate) -> Result<u32> {
        self.visits += 1;
        let Some(next) = &self.next else {
            at_the_end.pass().await;
            return Ok(self.visits);
        };
        Ok(next.visit(at_the_end).await? + self.visits)
    }

    pub fn visits(&self) -> u32 {
        self.visits
    }
}

fn chain(length: u32) -> LinkRef {
    let link = |next| LinkRef::new(Link { visits: 0, next });
    (1..length).fold(link(None), |next, _| link(Some(next)))
}

#[apply(on_both_runtimes)]
async fn a_deep_chain_of_calls_commits_or_is_dropped_whole() {
    let (first, go) = (leak(chain(500)), gate());
    start(first.visit(go)).await.cancel().await;
    let visit = start(first.visit(go)).await;
    go.open();
    assert_eq!(visit.await.unwrap(), 500);
}

#[apply(on_paused_clock)]
async fn a_chain_too_deep_for_the_stack_is_refused_and_can_be_dropped() {
    let first = chain(100_000);
    let error = first.visit(gate()).await.unwrap_err();
    assert!(matches!(error, Error::Misuse(_)) && error.to_string().contains("too deep"), "{error}");
    assert_eq!(first.visits().await.unwrap(), 0);
}

#[apply(on_paused_clock)]
async fn the_deepest_chain_that_is_allowed_can_be_dropped_while_it_waits() {
    let (mut allowed, mut refused) = (1, 16_384);
    while refused - allowed > 1 {
        let length = u32::midpoint(allowed, refused);
        match unless_stuck(chain(length).visit(gate())).await {
            None => allowed = length,
            Some(_) => refused = length,
        }
    }
    assert!(allowed >= 500, "{allowed}");
}
