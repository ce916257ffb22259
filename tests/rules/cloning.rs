//! A message's `Clone` runs under no lock.

use std::sync::Mutex;
use std::thread;

use futures::executor::block_on;
use futures::{FutureExt, StreamExt};

use crate::support::*;

type Action = Box<dyn FnOnce() + Send>;

/// The first time that it is cloned, it has another thread do something, and waits for that.
struct Meddler(i32, &'static Mutex<Option<Action>>);

impl Clone for Meddler {
    fn clone(&self) -> Self {
        let action = self.1.lock().unwrap().take();
        if let Some(Err(panic)) = action.map(|action| thread::spawn(action).join()) {
            std::panic::resume_unwind(panic);
        }
        Self(self.0, self.1)
    }
}

fn meddler(number: i32, action: impl FnOnce() + Send + 'static) -> Meddler {
    Meddler(number, leak(Mutex::new(Some(Box::new(action)))))
}

/// Takes the process-wide lock and the mailbox's.
fn take_every_lock(addr: &'static Addr<Meddler>) {
    let barrier = Barrier::new(1);
    atomic_blocking(|| barrier.wait()).unwrap();
    assert!(addr.len() <= 1);
}

#[apply(on_both_runtimes)]
async fn others_go_on_while_a_block_clones_a_pending_or_stable_message() {
    let (addr, inbox) = channel::<Meddler>();
    for is_filtered in [false, true] {
        let receive = move || async move {
            let message =
                if is_filtered { inbox.receive_if(|_| true).await } else { inbox.receive().await };
            Ok(message?.0)
        };
        let sender = hold(move || addr.send(meddler(1, || take_every_lock(addr)))).await;
        let receiver = start(atomic(receive)).await;
        sender.commit().await;
        assert_eq!(receiver.await.unwrap(), 1);

        addr.send(meddler(2, || take_every_lock(addr))).await.unwrap();
        assert_eq!(atomic(receive).await.unwrap(), 2);
    }
}

#[apply(on_both_runtimes)]
async fn nobody_takes_a_later_message_while_a_filter_clones_an_earlier_one() {
    let (addr, inbox) = channel::<Meddler>();
    let overtake = || assert!(inbox.receive().now_or_never().is_none());
    addr.send(meddler(1, overtake)).await.unwrap();
    addr.send(meddler(2, || {})).await.unwrap();
    assert_eq!(inbox.receive_if(|message| message.0 == 2).await.unwrap().0, 2);
    assert_eq!(inbox.receive().await.unwrap().0, 1);
}

#[apply(on_both_runtimes)]
async fn a_message_whose_clone_panics_stays_in_its_place() {
    let (addr, inbox) = channel::<Meddler>();
    for is_filtered in [false, true] {
        addr.send(meddler(1, || drop(crash()))).await.unwrap();
        addr.send(meddler(2, || {})).await.unwrap();
        let receiver = tokio::spawn(atomic(move || async move {
            if is_filtered { inbox.receive_if(|_| true).await } else { inbox.receive().await }
        }));
        assert!(receiver.await.is_err_and(|error| error.is_panic()));
        assert!(drain(inbox).await.iter().map(|message| message.0).eq([1, 2]));
    }
}

#[apply(on_both_runtimes)]
async fn a_message_that_is_annihilated_while_it_is_cloned_is_not_received() {
    let (addr, inbox) = channel::<Meddler>();
    for is_filtered in [false, true] {
        let sender = leak(Mutex::new(None));
        let mut block = Box::pin(atomic(move || async move {
            addr.send(meddler(1, || drop(sender.lock().unwrap().take()))).await?;
            pending::<Result<()>>().await
        })) as std::pin::Pin<Box<dyn Future<Output = Result<()>> + Send>>;
        assert!(futures::poll!(&mut block).is_pending());
        *sender.lock().unwrap() = Some(block);
        let receiver = start(atomic(move || async move {
            if is_filtered { inbox.receive_if(|_| true).await } else { inbox.receive().await }
        }))
        .await;
        addr.send(meddler(2, || {})).await.unwrap();
        assert_eq!(receiver.await.unwrap().0, 2);
    }
}

#[apply(on_both_runtimes)]
async fn a_server_that_looks_while_a_filter_clones_loses_nothing() {
    let ((addr, inbox), served) = (channel::<Meddler>(), counter());
    let serve = inbox.serve(move |_| async move { Ok(_ = served.bump()) });
    let server = leak(Mutex::new(serve.boxed()));
    let poll_server = || assert!(server.lock().unwrap().as_mut().now_or_never().is_none());
    poll_server();
    addr.send(meddler(0, poll_server)).await.unwrap();
    addr.send(meddler(1, || {})).await.unwrap();
    assert!(inbox.receive_if(|_| false).now_or_never().is_none());
    poll_server();
    assert_eq!(served.get(), 2);
}

#[apply(on_both_runtimes)]
async fn a_commit_while_a_filter_clones_wakes_a_stream() {
    let ((addr, inbox), sender, commit) = (channel::<Meddler>(), leak(Mutex::new(None)), gate());
    let finish = move || {
        commit.open();
        assert!(sender.lock().unwrap().take().and_then(FutureExt::now_or_never).is_some());
    };
    let mut block = atomic(move || async move {
        addr.send(meddler(1, finish)).await?;
        Ok(commit.pass().await)
    })
    .boxed();
    assert!(futures::poll!(&mut block).is_pending());
    *sender.lock().unwrap() = Some(block);
    let stream = start(async { inbox.stream().next().await }).await;
    start(atomic(|| inbox.receive_if(|_| false))).await;
    assert_eq!(stream.await.unwrap().0, 1);
}

#[test]
fn a_filter_whose_take_meets_a_peek_does_not_judge_the_message_again() {
    within(HANG_LIMIT, || {
        let (addr, inbox) = channel::<Meddler>();
        let (peeking, found_peeked, verdicts) = (gate(), gate(), counter());
        let next_clone = leak(Mutex::new(None));
        assert!(addr.try_send(Meddler(1, next_clone)).is_ok());
        let mut filter = std::pin::pin!(inbox.receive_if(|_| {
            *next_clone.lock().unwrap() =
                Some(Box::new(move || (peeking.open(), block_on(found_peeked.pass())).0) as Action);
            thread::spawn(|| inbox.receive_if(|_| false).now_or_never());
            thread::spawn(move || block_on(peeking.pass())).join().unwrap();
            verdicts.bump() == 1
        }));
        assert!(filter.as_mut().now_or_never().is_none());
        found_peeked.open();
        assert_eq!((block_on(filter).unwrap().0, verdicts.get()), (1, 1));
    });
}
