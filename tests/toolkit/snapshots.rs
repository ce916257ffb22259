//! A snapshot covers tests that run alongside too, so each finds its blocks by unique names.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;

use transactors::inspect::{BlockInfo, BlockState, WaitKind, current_block, snapshot};
use transactors::{Barrier, Block, Reply, TVar, atomic, atomic_blocking, bounded, mailbox, retry};

use crate::support::{Started, gate, leak, on_threads, paused, seen, settle, start_as};

fn named(name: &'static str) -> Block {
    Block::new().name(name)
}

fn find(name: &str) -> Option<BlockInfo> {
    snapshot().blocks.into_iter().find(|block| block.name == Some(name))
}

fn kinds(block: &BlockInfo) -> Vec<WaitKind> {
    block.waits.iter().map(|wait| wait.kind).collect()
}

/// Starts a block that writes `var` and then waits for ever on something else.
async fn hold(name: &'static str, var: &'static TVar<u8>) -> Started<()> {
    start_as(named(name), move || async move {
        var.set(1).await;
        gate().pass().await;
        Ok(())
    })
    .await
}

#[test]
fn a_block_that_waits_for_a_variable_points_at_its_writer() {
    paused(async {
        let stock = leak(TVar::new(0).named("stock"));
        let writer = hold("slow writer", stock).await;
        let reader = start_as(named("held reader"), move || async move { Ok(stock.get().await) });
        let reader = reader.await;

        let (slow, held) = (find("slow writer").unwrap(), find("held reader").unwrap());
        assert_eq!((slow.state, kinds(&slow)), (BlockState::Parked, vec![WaitKind::Foreign]));
        assert_eq!(kinds(&held), [WaitKind::Variable]);
        assert_eq!(held.waits[0].resource.as_ref().unwrap().name(), Some("stock"));
        assert_eq!(held.waits[0].blockers, [slow.id]);
        let listing = format!("{held}\n    waits for variable `stock` -> {}\n", slow.id);
        assert!(snapshot().to_string().contains(&listing));

        writer.cancel().await;
        reader.result().await?;
        assert!(find("slow writer").is_none() && find("held reader").is_none());
        Ok(())
    });
}

#[test]
fn a_running_block_is_shown_when_it_is_in_the_way() {
    let var = TVar::new(0);
    let ((wrote, written), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    std::thread::scope(|scope| {
        let var = &var;
        scope.spawn(move || {
            atomic_blocking(|| async {
                var.set(1).await;
                wrote.send(current_block().unwrap()).unwrap();
                Ok(released.recv().ok())
            })
        });
        let writer = written.recv().unwrap();
        paused(async {
            let mut reader =
                Box::pin(named("behind a thread").run(|| async { Ok(var.get().await) }));
            assert!(futures::poll!(&mut reader).is_pending());
            let picture = snapshot();
            drop(release);
            let waiter = picture.blocks.iter().find(|block| block.name == Some("behind a thread"));
            assert_eq!(waiter.unwrap().waits[0].blockers, [writer]);
            assert_eq!(picture.block(writer).unwrap().state, BlockState::Running);
            Ok(())
        });
    });
}

#[test]
fn a_retry_lists_each_variable_that_could_wake_it_and_keeps_its_id() {
    paused(async {
        let (a, b) = (leak(TVar::new(0).named("a")), leak(TVar::new(0).named("b")));
        let ids = seen();
        start_as(named("watcher"), move || async move {
            ids.note(current_block());
            let _ = (a.get().await, b.get().await, a.get().await);
            retry::<()>().await
        })
        .await;
        a.set(1).await;
        settle().await;
        let watcher = find("watcher").unwrap();
        let watched = watcher.waits.iter().map(|w| (w.kind, w.resource.as_ref().unwrap().name()));
        assert!(watched.eq([(WaitKind::Change, Some("a")), (WaitKind::Change, Some("b"))]));
        assert_eq!(ids.all(), [Some(watcher.id); 2]);
        assert_eq!(current_block(), None);
        Ok(())
    });
}

#[test]
fn an_ended_block_points_at_the_sender_and_the_writer_that_it_commits_after() {
    paused(async {
        let ((addr, inbox), count) = (leak(mailbox()), leak(TVar::chained(0).named("count")));
        start_as(named("open sender"), move || async move {
            addr.send(()).await?;
            gate().pass().await;
            Ok(())
        })
        .await;
        hold("chain owner", count).await;
        start_as(named("dependent"), move || async move {
            count.apply(|count| *count += 1).await;
            inbox.receive().await
        })
        .await;

        let dependent = find("dependent").unwrap();
        assert_eq!(dependent.state, BlockState::Ended);
        assert_eq!(kinds(&dependent), [WaitKind::Sender, WaitKind::Writer]);
        assert_eq!(dependent.waits[0].blockers, [find("open sender").unwrap().id]);
        assert_eq!(dependent.waits[1].blockers, [find("chain owner").unwrap().id]);
        assert_eq!(dependent.waits[1].resource.as_ref().unwrap().name(), Some("count"));
        Ok(())
    });
}

#[test]
fn waits_for_mail_room_replies_and_barriers_are_told_apart() {
    paused(async {
        let ((_, empty), (full, _)) = (leak(mailbox::<()>()), leak(bounded(1)));
        let ((unread, _), barrier) = (leak(mailbox::<Reply<()>>()), leak(Barrier::new(2)));
        full.send(()).await?;
        start_as(named("four waits"), move || async move {
            tokio::try_join!(empty.receive(), full.send(()), unread.ask(|r| r), barrier.wait())
        })
        .await;
        let block = find("four waits").unwrap();
        use WaitKind::{Barrier as AtBarrier, Message, Reply as ForReply, Room};
        assert_eq!(kinds(&block), [Message, Room, ForReply, AtBarrier]);
        assert!(block.waits.iter().all(|wait| wait.blockers.is_empty()));
        Ok(())
    });
}

#[test]
fn an_ask_points_at_the_handler_that_keeps_its_server_busy() {
    paused(async {
        let (server, requests) = leak(mailbox::<Option<Reply<()>>>());
        tokio::spawn(requests.serve(async |_| {
            gate().pass().await;
            Ok(())
        }));
        server.send(None).await?;
        start_as(named("queued asker"), move || server.ask(Some)).await;

        let asker = find("queued asker").unwrap();
        assert_eq!(kinds(&asker), [WaitKind::Handler]);
        let picture = snapshot();
        let handler = picture.block(asker.waits[0].blockers[0]).unwrap();
        assert!(handler.serving.is_some());
        assert!(handler.to_string().contains("handler of an unnamed mailbox of"), "{handler}");
        Ok(())
    });
}

#[test]
fn dot_draws_an_arrow_for_a_wait_and_escapes_names() {
    const NAME: &str = "say \"hi\" \\N &lt;\nnow";
    paused(async {
        let var = leak(TVar::new(0).named("\"];"));
        hold(NAME, var).await;
        start_as(named("drawn"), move || async move { Ok(var.get().await) }).await;
        let number = |name| find(name).unwrap().id.to_string().replace('#', "b");
        let dot = snapshot().to_dot();
        assert!(dot.starts_with("digraph waits {\n") && dot.ends_with("}\n"));
        assert!(dot.contains(r#"say \"hi\" \\N &amp;lt; now (parked)\nawaits"#), "{dot}");
        let label = r#"[style=solid, label=" waits for variable `\"];` "];"#;
        assert!(dot.contains(&format!("{} -> {} {label}", number("drawn"), number(NAME))), "{dot}");
        Ok(())
    });
}

#[test]
fn snapshots_of_a_busy_program_are_whole_and_disturb_no_result() {
    on_threads(async {
        let (vars, done) = (leak([TVar::new(0), TVar::chained(0)]), leak(AtomicBool::new(false)));
        let looker = std::thread::spawn(move || {
            while !done.load(SeqCst) {
                let picture = snapshot();
                let waits = picture.blocks.iter().flat_map(|block| &block.waits);
                assert!(waits.flat_map(|w| &w.blockers).all(|id| picture.block(*id).is_some()));
                std::thread::yield_now();
            }
        });
        let worker = async move |first: usize| {
            for _ in 0..200 {
                atomic(|| async {
                    vars[first].update(|n| *n += 1).await;
                    tokio::task::yield_now().await;
                    vars[1 - first].update(|n| *n += 1).await;
                    Ok(())
                })
                .await
                .unwrap();
            }
        };
        let workers = (0..4).map(|number| tokio::spawn(worker(number % 2)));
        let finished = futures::future::try_join_all(workers).await;
        done.store(true, SeqCst);
        looker.join().unwrap();
        finished.unwrap();
        assert_eq!((vars[0].load(), vars[1].load()), (800, 800));
        Ok(())
    });
}
