//! Narrow windows between two threads, held open.

use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};
use std::thread;

use futures::FutureExt;

use crate::support::*;

#[apply(on_paused_clock)]
async fn a_server_outlives_a_block_that_drops_its_ask_and_commits() {
    let (other, give_up) = (elsewhere(), gate());
    let server = other.server();
    let impatient = start(atomic(move || async move {
        tokio::select! {
            answer = server.call(pending::<Result<()>>) => answer?,
            () = give_up.pass() => {}
        }
        // The server comes back to the block while that is in its last poll.
        Ok(other.run())
    }))
    .await;
    other.run();
    give_up.open();
    impatient.await.unwrap();
    let next = start(server.call(async || Ok(7))).await;
    other.run();
    assert_eq!(unless_stuck(next).await.expect("the server hangs").unwrap(), 7);
}

#[apply(on_both_runtimes)]
async fn a_server_outlives_many_blocks_that_drop_their_asks() {
    let (server, x) = (server().await, var(0));
    for round in 1..=1000 {
        let block = atomic(async || {
            tokio::select! { biased; sum = server.add(x, 1) => sum?, () = add(x, 1) => 0 };
            Ok(())
        });
        block.await.unwrap();
        assert_eq!(server.add(x, 1).await.unwrap(), 2 * round);
    }
}

#[apply(on_paused_clock)]
async fn a_timeout_waits_for_a_running_handler_and_so_for_its_put_backs() {
    let (other, (addr, inbox), meeting) =
        (elsewhere(), channel(), leak(std::sync::Barrier::new(2)));
    let server = other.server();
    addr.send(1).await.unwrap();
    addr.send(2).await.unwrap();
    let long_poll = move || async move {
        meeting.wait();
        meeting.wait();
        Ok(())
    };
    let block = start(Block::new().timeout(SECOND).run(move || async move {
        inbox.receive().await?;
        server.call(long_poll).await
    }))
    .await;
    let handling = thread::spawn(move || other.run());
    meeting.wait();
    sleep(2 * SECOND).await;
    assert!(block.is_waiting().await, "it has returned before its rollback");
    meeting.wait();
    handling.join().unwrap();
    assert_fails!(block.await, Error::Timeout);
    assert_eq!(drain(inbox).await, [1, 2]);
}

#[apply(on_paused_clock)]
async fn a_request_that_is_being_put_back_does_not_give_no_reply() {
    let (other, (front, requests), (back, forwards)) =
        (elsewhere(), channel::<Reply<u8>>(), channel());
    let asker = other.spawn(front.ask(|reply| reply));
    let forwarder = hold(move || async move {
        // The asker looks just after the forwarded reply is dropped.
        back.send((requests.receive().await?, Arc::new(OnDrop(move || other.run())))).await
    })
    .await;
    start(atomic(move || async move { forwards.receive().await.map(drop) })).await;
    forwarder.abort().await;
    requests.receive().await.unwrap().send(7);
    other.run();
    assert_eq!(asker.await.unwrap().unwrap(), 7);
}

// A block that parks is told of a stale read. One that does not must find it out as it commits.
#[apply(on_both_runtimes)]
async fn a_read_overwritten_in_a_blocks_last_poll_is_not_committed() {
    for make in [var, chained] {
        let (x, copy, runs) = (make(0), make(0), counter());
        let block = atomic(async || {
            copy.set(x.get().await).await;
            if runs.bump() == 1 {
                elsewhere().spawn(x.set(1));
            }
            Ok(())
        });
        block.await.unwrap();
        assert_eq!((copy.load(), runs.get()), (1, 2));
    }
}

#[apply(on_paused_clock)]
async fn a_follower_does_not_see_an_aborted_write_that_has_yet_to_be_undone() {
    let (other, chain, bait, (resume, look), seen) =
        (elsewhere(), chained(0), var(0), (gate(), gate()), log());
    let runs = counter();
    let owner = start(atomic(move || async move {
        if runs.bump() == 1 {
            bait.get().await;
            chain.set(10).await;
            resume.pass().await;
            // It is aborted while this thread has its log, so its write stays for now.
            other.spawn(bait.set(1));
            look.open();
            other.run();
        }
        Ok(())
    }))
    .await;
    other.spawn(atomic(move || async move {
        chain.apply(|value| *value += 1).await;
        look.pass().await;
        Ok(seen.push(chain.get().await))
    }));
    resume.open();
    owner.await.unwrap();
    assert_eq!((seen.entries(), chain.load()), (vec![1], 1));
}

#[apply(on_paused_clock)]
async fn a_read_is_stale_once_a_writer_has_begun_to_commit() {
    let (other, x, copy, runs) = (elsewhere(), var(0), var(0), counter());
    let (has_begun, may_finish) = leak((std::sync::Barrier::new(2), std::sync::Barrier::new(2)));
    let writer = leak(std::sync::Mutex::new(None));
    let block = atomic(async || {
        if runs.bump() == 2 {
            may_finish.wait();
        }
        copy.set(x.get().await + 1).await;
        if runs.get() == 1 {
            // A call outside a block is past aborting while its closure runs.
            let slowly = move |x: &mut i64| *x = (has_begun.wait(), may_finish.wait(), 10).2;
            *writer.lock().unwrap() = Some(thread::spawn(move || other.spawn(x.update(slowly))));
            has_begun.wait();
        }
        Ok(())
    });
    block.await.unwrap();
    assert_eq!((copy.load(), runs.get()), (11, 2));
    writer.lock().unwrap().take().unwrap().join().unwrap();
}

/// A message that calls its hook each time that it is cloned.
struct Tick(&'static (dyn Fn() + Sync));

impl Clone for Tick {
    fn clone(&self) -> Self {
        (self.0)();
        Self(self.0)
    }
}

/// Records the length of a mailbox each time that it is woken.
struct Gauge(&'static Mailbox<Tick>, &'static Log<usize>);

impl Wake for Gauge {
    fn wake(self: Arc<Self>) {
        self.1.push(self.0.len());
    }
}

#[apply(on_paused_clock)]
async fn a_tick_that_loses_to_cancel_counts_in_the_length_for_a_moment_and_never_comes() {
    let ((addr, inbox), timer, lengths) = (channel(), leak(OnceLock::<Scheduled>::new()), log());
    // The tick's block clones its message between finding the timer armed and sending.
    let cancel_from_another_thread = move || {
        let actions = counter();
        on_commit(move || _ = actions.bump());
        let is_in_block = actions.get() == 0;
        if is_in_block {
            let cancel = || atomic_blocking(async || Ok(timer.wait().cancel().await));
            assert!(thread::scope(|scope| scope.spawn(cancel).join()).unwrap().unwrap());
        }
    };
    timer.set(addr.send_every(SECOND, Tick(leak(cancel_from_another_thread)))).unwrap();
    let waker = Waker::from(Arc::new(Gauge(inbox, lengths)));
    let mut receiver = Box::pin(atomic(|| inbox.receive()));
    assert!(receiver.poll_unpin(&mut std::task::Context::from_waker(&waker)).is_pending());
    sleep(HOUR).await;
    // Whoever waited for as many messages as `len` showed after the `cancel` would hang.
    assert_eq!((lengths.entries(), inbox.len()), (vec![1], 0));
    assert!(unless_stuck(receiver).await.is_none());
}
