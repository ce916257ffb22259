//! Actions that wait for the commit.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;

use crate::support::*;

#[apply(on_both_runtimes)]
async fn actions_run_in_order_after_the_commit_and_before_the_block_returns() {
    let (x, done) = (var(0), log());
    let note = |step| on_commit(move || done.push((step, x.load())));
    let block = atomic(|| async {
        note(1);
        atomic(async || Ok(note(2))).await?;
        note(3);
        x.set(7).await;
        assert_eq!(done.entries(), []);
        Ok(())
    });
    block.await.unwrap();
    assert_eq!(done.entries(), [(1, 7), (2, 7), (3, 7)]);
}

#[apply(on_both_runtimes)]
async fn each_member_of_a_cluster_has_run_its_actions_when_it_returns() {
    let barrier = leak(Barrier::new(3));
    let members = [(); 3].map(|()| {
        task(async move {
            let actions = counter();
            for round in 1..=300 {
                let member = atomic(|| async {
                    on_commit(move || _ = actions.bump());
                    barrier.wait().await
                });
                member.await.unwrap();
                assert_eq!(actions.get(), round);
            }
        })
    });
    join_all(members).await;
}

#[apply(on_both_runtimes)]
async fn actions_run_although_the_future_is_dropped_after_the_commit() {
    let (actions, barrier) = (counter(), leak(Barrier::new(2)));
    let partner = hold(|| barrier.wait()).await;
    let mut block = Box::pin(atomic(|| async {
        on_commit(move || _ = actions.bump());
        barrier.wait().await
    }));
    assert!(unless_stuck(&mut block).await.is_none());
    assert_eq!(actions.get(), 0);
    partner.commit().await;
    drop(block);
    assert_eq!(actions.get(), 1);
}

#[test]
fn outside_a_block_an_action_runs_at_once() {
    let actions = counter();
    on_commit(move || _ = actions.bump());
    assert_eq!(actions.get(), 1);
}

#[apply(on_both_runtimes)]
async fn a_panicking_action_harms_neither_the_commit_nor_a_partner() {
    let (x, barrier) = (var(0), leak(Barrier::new(2)));
    let partner = hold(|| barrier.wait()).await;
    let block = atomic(move || async move {
        x.set(1).await;
        on_commit(|| _ = crash());
        barrier.wait().await
    });
    let block = start(AssertUnwindSafe(block).catch_unwind()).await;
    partner.commit().await;
    let _ = block.await;
    assert_eq!(x.get().await, 1);
}

#[apply(on_both_runtimes)]
async fn a_handlers_actions_wait_for_the_askers_commit() {
    let (server, done) = (server().await, log());
    let asker = hold(move || async move {
        on_commit(|| done.push(1));
        server.call(async || Ok(on_commit(|| done.push(2)))).await?;
        on_commit(|| done.push(3));
        Ok(())
    })
    .await;
    assert!(done.entries().is_empty());
    asker.commit().await;
    assert_eq!(done.entries(), [1, 2, 3]);
}

#[apply(on_both_runtimes)]
async fn a_handlers_panicking_action_does_not_stop_the_server() {
    let (server, x) = (server().await, var(0));
    let handler = move || async move {
        add(x, 1).await;
        on_commit(|| _ = crash());
        Ok(())
    };
    server.tell(handler).await.unwrap();
    assert_eq!(server.add(x, 10).await.unwrap(), 11);
}
