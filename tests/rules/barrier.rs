//! `Barrier`, in and out of blocks.

use crate::support::*;

async fn party(barrier: &'static Barrier, mark: &'static TVar<i64>) -> Held<()> {
    hold(move || async move {
        add(mark, 1).await;
        barrier.wait().await
    })
    .await
}

#[apply(on_both_runtimes)]
async fn parties_commit_together() {
    let (barrier, marks) = (leak(Barrier::new(3)), [0; 3].map(var));
    let [a, b, c] = [
        party(barrier, marks[0]).await,
        party(barrier, marks[1]).await,
        party(barrier, marks[2]).await,
    ];
    a.end().await;
    c.end().await;
    assert_eq!(marks.map(TVar::load), [0; 3]);
    b.commit().await;
    assert_eq!(marks.map(TVar::load), [1; 3]);
}

#[apply(on_both_runtimes)]
async fn a_party_that_fails_after_the_barrier_sends_the_others_back_to_it() {
    let (barrier, marks) = (leak(Barrier::new(2)), [0; 2].map(var));
    let loyal = party(barrier, marks[0]).await;
    let failing = party(barrier, marks[1]).await;
    loyal.end().await;
    failing.abort().await;
    assert!(loyal.is_waiting().await);
    assert_eq!(marks.map(TVar::load), [0, 0]);
    barrier.wait().await.unwrap();
    loyal.commit().await;
    assert_eq!(marks.map(TVar::load), [1, 0]);
}

#[apply(on_both_runtimes)]
async fn a_party_that_gives_up_is_forgotten() {
    let barrier = leak(Barrier::new(3));
    let patient = start(barrier.wait()).await;
    start(barrier.wait()).await.cancel().await;
    start(atomic(|| barrier.wait())).await.cancel().await;
    let second = start(barrier.wait()).await;
    assert!(patient.is_waiting().await && second.is_waiting().await);
    barrier.wait().await.unwrap();
    try_join_all([patient, second]).await.unwrap();
}

#[apply(on_both_runtimes)]
async fn a_wait_dropped_by_a_block_that_goes_on_is_forgotten() {
    let barrier = leak(Barrier::new(2));
    let moved_on = hold(move || async move {
        tokio::select! {
            biased;
            _ = barrier.wait() => unreachable!("nobody else has arrived"),
            () = yield_now() => Ok(()),
        }
    })
    .await;
    let next = start(barrier.wait()).await;
    moved_on.commit().await;
    assert!(next.is_waiting().await);
    barrier.wait().await.unwrap();
    next.await.unwrap();
}

#[apply(on_both_runtimes)]
async fn one_block_may_pass_a_barrier_twice() {
    let (barrier, arrivals) = (leak(Barrier::new(3)), counter());
    let twice = move || async move {
        barrier.wait().await?;
        arrivals.bump();
        barrier.wait().await?;
        Ok(arrivals.get())
    };
    let parties = [(); 3].map(|()| task(atomic(twice)));
    assert_eq!(try_join_all(parties).await.unwrap(), [3; 3]);
}

#[apply(on_both_runtimes)]
async fn a_barrier_is_reusable_and_keeps_its_parties_in_step() {
    let (barrier, arrivals) = (Barrier::new(4), counter());
    let parties = [true, true, false, false].map(|in_block| {
        let barrier = barrier.clone();
        task(async move {
            for round in 1..=200 {
                arrivals.bump();
                match in_block {
                    true => atomic(|| barrier.wait()).await.unwrap(),
                    false => barrier.wait().await.unwrap(),
                }
                assert!((4 * round..4 * (round + 1)).contains(&arrivals.get()));
            }
        })
    });
    join_all(parties).await;
}

#[apply(on_both_runtimes)]
async fn a_party_too_many_waits_for_the_next_round() {
    let barrier = leak(Barrier::new(2));
    let first_round = [hold(|| barrier.wait()).await, hold(|| barrier.wait()).await];
    let extra = start(barrier.wait()).await;
    join_all(first_round.map(Held::commit)).await;
    assert!(extra.is_waiting().await);
    barrier.wait().await.unwrap();
    extra.await.unwrap();
}

#[apply(on_both_runtimes)]
async fn a_wait_outside_a_block_shares_the_fate_of_its_partners() {
    let barrier = leak(Barrier::new(2));
    let plain = start(barrier.wait()).await;
    hold(|| barrier.wait()).await.abort().await;
    assert!(plain.is_waiting().await);
    let partner = hold(|| barrier.wait()).await;
    assert!(plain.is_waiting().await);
    partner.commit().await;
    plain.await.unwrap();
}

#[apply(on_both_runtimes)]
async fn two_barriers_that_share_a_party_commit_as_one() {
    let (left, right) = (leak(Barrier::new(2)), leak(Barrier::new(2)));
    let far = start(left.wait()).await;
    let middle = start(atomic(move || async move {
        left.wait().await?;
        right.wait().await
    }))
    .await;
    let last = hold(|| right.wait()).await;
    assert!(far.is_waiting().await);
    last.commit().await;
    try_join_all([far, middle]).await.unwrap();
}

#[apply(on_both_runtimes)]
async fn a_barrier_of_one_never_waits() {
    let barrier = Barrier::new(1);
    barrier.wait().await.unwrap();
    atomic(|| barrier.wait()).await.unwrap();
}

#[apply(on_both_runtimes)]
async fn undoing_either_of_a_blocks_two_seats_sends_the_partner_back() {
    for undone in 0..2 {
        let (barrier, undo, passes) = (leak(Barrier::new(3)), gate(), counter());
        let seat = move |index| {
            atomic(move || async move {
                barrier.wait().await?;
                undo.pass().await;
                refuse_if(index == undone && passes.bump() == 1)
            })
        };
        let double = start(atomic(move || async move { Ok(join_all([0, 1].map(seat)).await) }));
        let (double, partner) = (double.await, hold(move || barrier.wait()).await);
        undo.open_and_settle().await;
        assert_eq!(partner.runs().get(), 2, "seat {undone}");
        partner.commit().await;
        assert!(double.await.unwrap().iter().all(Result::is_ok));
    }
}
