use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use transactors::{Addr, Mailbox, Reply, Result, TVar, atomic, mailbox};

use crate::{block_on, model, pause, spawn, start};

async fn count(requests: &Mailbox<Reply<u8>>, served: &TVar<u8>) -> Result<()> {
    let handler = async |reply: Reply<u8>| {
        served.update(|n| *n += 1).await;
        reply.send(served.get().await);
        Ok(())
    };
    requests.serve(handler).await
}

#[test]
fn a_block_and_its_server_hand_the_log_back_and_forth() {
    model(|| {
        let ((addr, requests), served) = (mailbox(), TVar::new(0));
        let state = served.clone();
        let server = spawn(async move { count(&requests, &state).await });
        let answers = block_on(atomic(|| async {
            Ok([addr.ask(|reply| reply).await?, addr.ask(|reply| reply).await?])
        }));
        drop(addr);
        server.join().unwrap().unwrap();
        assert_eq!((answers.unwrap(), served.load()), ([1, 2], 2));
    });
}

#[test]
fn a_block_dropped_during_its_ask_leaves_no_trace() {
    model(|| {
        let ((addr, requests), served) = (mailbox(), TVar::new(0));
        let asker = start(atomic(|| addr.ask(|reply| reply)));
        let state = served.clone();
        let server = spawn(async move { count(&requests, &state).await });
        drop(asker);
        assert_eq!(block_on(addr.ask(|reply| reply)).unwrap(), 1);
        drop(addr);
        server.join().unwrap().unwrap();
    });
}

#[test]
fn an_ask_outlives_a_server_that_is_dropped_while_handling_it() {
    model(|| {
        let ((addr, requests), served) = (mailbox::<Reply<u8>>(), TVar::new(0));
        let asker = spawn(async move { atomic(|| addr.ask(|reply| reply)).await });
        let doomed = requests.serve(async |_reply| {
            served.set(50).await;
            std::future::pending().await
        });
        drop(start(doomed));
        block_on(count(&requests, &served)).unwrap();
        assert_eq!(asker.join().unwrap().unwrap(), 1);
    });
}

#[test]
fn a_block_and_a_handler_that_wait_for_each_other_both_finish() {
    model(|| {
        let ((addr, requests), served) = (mailbox(), TVar::new(0));
        let state = served.clone();
        let plain: Addr<Reply<u8>> = addr.clone();
        // Its handler needs the variable that the block holds while it asks.
        let first = start(async move { plain.ask(|reply| reply).await });
        let once = crate::PauseOnce::default();
        let block = start(atomic(|| async {
            served.update(|n| *n += 10).await;
            once.here().await;
            addr.ask(|reply| reply).await
        }));
        let server = spawn(async move { count(&requests, &state).await });
        block_on(block).unwrap();
        block_on(first).unwrap();
        drop(addr);
        server.join().unwrap().unwrap();
        assert_eq!(served.load(), 12);
    });
}

#[test]
fn a_server_outlives_a_block_that_drops_its_ask_and_commits() {
    model(|| {
        let ((addr, requests), served) = (mailbox(), TVar::new(0));
        let state = served.clone();
        let server = start(async move { count(&requests, &state).await });
        let block = start(atomic(|| async {
            let mut ask = pin!(addr.ask(|reply| reply));
            assert!(poll_fn(|cx| Poll::Ready(ask.as_mut().poll(cx))).await.is_pending());
            pause().await;
            Ok(())
        }));
        let server = spawn(server);
        block_on(block).unwrap();
        assert_eq!(block_on(addr.ask(|reply| reply)).unwrap(), 1);
        drop(addr);
        server.join().unwrap().unwrap();
    });
}
