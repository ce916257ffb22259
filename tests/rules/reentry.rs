//! Closures and `Drop` code that call back into the library.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;

use crate::support::*;

/// A value whose last copy runs a closure as it is dropped.
type Hook = Option<Arc<dyn Send + Sync>>;

fn hook(on_drop: impl Fn() + Send + Sync + 'static) -> Hook {
    Some(Arc::new(OnDrop(on_drop)))
}

#[apply(on_both_runtimes)]
async fn a_variables_closure_may_load_variables_send_and_register_actions() {
    for x in [var(1), chained(1)] {
        let (y, (addr, inbox)) = (var(10), channel());
        let change = move |value: &mut i64| {
            *value = x.load() + y.load();
            addr.try_send(*value).unwrap();
            on_commit(move || addr.try_send(0).unwrap());
        };
        atomic(async || Ok(x.update(change).await)).await.unwrap();
        x.update(change).await;
        assert_eq!(x.with(|value| value + x.load()).await, 42);
        assert_eq!(drain(inbox).await, [11, 0, 21, 0]);
    }
}

#[apply(on_paused_clock)]
async fn a_replayed_closure_may_load_its_own_variable() {
    let x = chained(1);
    let owner = hold(async || Ok(x.set(5).await)).await;
    let follower = hold(async || Ok(x.apply(|value| *value += x.load()).await)).await;
    owner.abort().await;
    follower.commit().await;
    assert_eq!(x.load(), 2);
}

#[apply(on_both_runtimes)]
async fn a_filter_may_send_to_its_own_mailbox() {
    for in_block in [false, true] {
        let ((addr, inbox), calls) = (channel(), counter());
        addr.send(1).await.unwrap();
        let wanted = move |message: &i32| {
            if calls.bump() == 1 {
                addr.try_send(2).unwrap();
            }
            *message == 2
        };
        let receive = || inbox.receive_if(wanted);
        let received = if in_block { atomic(receive).await } else { receive().await };
        assert_eq!((received.unwrap(), drain(inbox).await), (2, vec![1]));
    }
}

#[apply(on_both_runtimes)]
async fn a_filter_that_panics_loses_no_message() {
    let (addr, inbox) = channel();
    (1..=3).for_each(|n| addr.try_send(n).unwrap());
    let receive = || inbox.receive_if(|n| *n == 2 && crash().is_ok());
    assert!(AssertUnwindSafe(receive()).catch_unwind().await.is_err());
    assert!(AssertUnwindSafe(atomic(receive)).catch_unwind().await.is_err());
    assert_eq!(drain(inbox).await, [1, 2, 3]);
}

#[apply(on_both_runtimes)]
async fn a_message_whose_clone_panics_is_not_lost() {
    struct Brittle(Counter);
    impl Clone for Brittle {
        fn clone(&self) -> Self {
            if self.0.bump() == 1 {
                let _ = crash();
            }
            Self(self.0)
        }
    }
    let (addr, inbox) = channel();
    addr.send(Brittle(counter())).await.unwrap();
    let receive = AssertUnwindSafe(atomic(|| inbox.receive())).catch_unwind();
    assert!(receive.await.is_err());
    assert_eq!(drain(inbox).await.len(), 1);
}

#[apply(on_both_runtimes)]
async fn an_overwritten_or_undone_value_may_load_its_variable_as_it_drops() {
    for make in [TVar::<Hook>::new, TVar::chained] {
        let (x, drops) = (leak(make(None)), counter());
        let value = move || {
            hook(move || {
                x.load();
                drops.bump();
            })
        };
        x.set(value()).await;
        let block = |fails| {
            atomic(move || async move {
                x.set(value()).await;
                x.set(value()).await;
                refuse_if(fails)
            })
        };
        block(false).await.unwrap();
        assert_refused(block(true).await);
        x.set(None).await;
        assert_eq!(drops.get(), 5);
    }
}

#[apply(on_both_runtimes)]
async fn a_consumed_annihilated_or_abandoned_message_may_send_as_it_drops() {
    let ((addr, inbox), drops) = (mailbox::<Hook>(), counter());
    let addr = leak(addr);
    let message = move || {
        hook(move || {
            let _ = addr.try_send(None);
            drops.bump();
        })
    };
    addr.send(message()).await.unwrap();
    atomic(async || inbox.receive().await.map(drop)).await.unwrap();
    assert_refused(atomic(async || addr.send(message()).await.and(refuse())).await);
    addr.send(message()).await.unwrap();
    drop(inbox);
    assert_fails!(addr.send(message()).await, Error::Closed);
    assert_eq!(drops.get(), 4);
}

#[apply(on_both_runtimes)]
async fn a_message_may_carry_the_last_address_of_its_own_mailbox() {
    #[derive(Clone)]
    struct Carrier(#[expect(dead_code, reason = "only kept alive")] Addr<Carrier>);
    let (addr, inbox) = mailbox();
    addr.send(Carrier(addr.clone())).await.unwrap();
    drop(addr);
    atomic(async || inbox.receive().await.map(drop)).await.unwrap();
    assert_fails!(inbox.receive().await.map(drop), Error::Closed);
}

#[apply(on_both_runtimes)]
async fn what_an_aborted_attempt_sends_as_it_drops_is_annihilated() {
    let (trigger, (addr, inbox), actions) = (channel(), channel(), counter());
    let block = move || async move {
        let _farewell = OnDrop(move || {
            let _ = addr.try_send(());
            on_commit(move || _ = actions.bump());
        });
        trigger.1.receive().await?;
        pending::<Result<()>>().await
    };
    let doomed = hold_send(trigger.0, ()).await;
    let dependent = start(atomic(block)).await;
    doomed.abort().await;
    settle().await;
    dependent.cancel().await;
    assert_fails!(Block::new().timeout(MS).run(block).await, Error::Timeout);
    let inner = atomic(async || Ok(Block::new().timeout(MS).run(block).await));
    assert_fails!(inner.await.unwrap(), Error::Timeout);
    assert_eq!((drain(inbox).await, actions.get()), (vec![], 0));
}

#[apply(on_both_runtimes)]
async fn an_action_runs_outside_any_block_and_may_start_one() {
    let (x, (addr, inbox)) = (var(0), channel());
    let block = atomic(|| async {
        x.set(1).await;
        on_commit(move || {
            on_commit(move || addr.try_send(x.load()).unwrap());
            let helper = std::thread::spawn(|| atomic_blocking(async || Ok(add(x, 1).await)));
            helper.join().unwrap().unwrap();
            addr.try_send(x.load()).unwrap();
        });
        Ok(())
    });
    block.await.unwrap();
    assert_eq!(drain(inbox).await, [1, 2]);
}

#[apply(on_both_runtimes)]
async fn an_action_is_not_swept_into_the_block_that_drops_its_future() {
    let ((addr, inbox), barrier) = (channel(), leak(Barrier::new(2)));
    let partner = hold(|| barrier.wait()).await;
    let mut committed = Box::pin(atomic(|| async {
        on_commit(|| addr.try_send(1).unwrap());
        barrier.wait().await
    }));
    assert!(unless_stuck(&mut committed).await.is_none());
    partner.commit().await;
    let committed = std::sync::Mutex::new(Some(committed));
    let dropper = atomic(|| async {
        drop(committed.lock().unwrap().take());
        refuse()
    });
    assert_refused(dropper.await);
    assert_eq!(drain(inbox).await, [1]);
}

#[apply(on_both_runtimes)]
async fn a_value_that_panics_as_it_drops_leaves_its_variable_usable() {
    for make in [TVar::<Hook>::new, TVar::chained] {
        let x = make(hook(|| _ = crash()));
        let overwrite = AssertUnwindSafe(atomic(async || Ok(x.set(None).await)));
        let _ = overwrite.catch_unwind().await;
        assert!(x.update(Option::take).await.is_none());
    }
}

#[apply(on_both_runtimes)]
async fn an_answer_that_nobody_took_may_send_as_its_request_is_received() {
    for filtered in [false, true] {
        let (addr, inbox) = channel();
        let ask = addr.ask(|reply| {
            reply.send(hook(move || addr.try_send(2).unwrap()));
            1
        });
        // Once the asker has left, only the queued request keeps the answer alive.
        assert!(ask.now_or_never().is_none());
        let request = match filtered {
            true => inbox.receive_if(|_| true).await,
            false => inbox.receive().await,
        };
        assert_eq!((request.unwrap(), drain(inbox).await), (1, vec![2]));
    }
}
