//! Nested supervisors, and shutting down.

use std::future::pending;

use tokio::time::{Instant, sleep};
use transactors::{Addr, Error, Exit, Mailbox, Options, Result, Strategy, Supervisor, Transactor};

use crate::support::{
    Acting, Gate, Journal, Request, SECOND, Worker, ask_slowly, assert_is, paused, settle, threaded,
};

/// `a`, then a supervisor of `b` and `c`, then `d`. None may be restarted by its own supervisor.
struct Tree {
    root: Supervisor,
    workers: [Worker; 4],
    addrs: [Addr<Request>; 4],
    journal: Journal,
}

async fn tree(strategy: Strategy) -> Result<Tree> {
    let (root, journal) = (Supervisor::new(strategy), Journal::default());
    let workers = ["a", "b", "c", "d"].map(|name| Worker::new(name, &journal));
    let strict = Options::new().restart_limit(0, SECOND);
    let a = workers[0].spawn_under(&root, strict.clone());
    let branch =
        root.nest(Options::new().name("branch").restart_limit(1, 60 * SECOND), strategy)?;
    let [b, c] = [1, 2].map(|index| workers[index].spawn_under(&branch, strict.clone()));
    let d = workers[3].spawn_under(&root, strict);
    settle().await;
    journal.take();
    Ok(Tree { root, workers, addrs: [a, b, c, d], journal })
}

#[test]
fn a_tree_stops_last_first_and_each_child_finishes_its_mail() {
    paused(async {
        let Tree { root, workers, addrs, journal } = tree(Strategy::OneForOne).await?;
        let gate = Gate::new();
        let asked = ask_slowly(&addrs[2], 1, &gate, false);
        gate.reached().await;
        addrs[2].send(Request::Push(2)).await?;
        root.stop();
        settle().await;
        assert_eq!(journal.take(), ["d ended normally"]);
        addrs[1].ask(Request::Read).await?;
        gate.open();
        assert_is!(root.ended().await, Exit::Normal);
        assert_eq!(journal.take(), ["c ended normally", "b ended normally", "a ended normally"]);
        assert_eq!(workers[2].pushed.load(), [1, 2]);
        asked.await.unwrap().map(drop)
    });
}

#[test]
fn a_killed_tree_ends_last_first_and_leaves_no_asker_waiting() {
    paused(async {
        let Tree { root, addrs, journal, .. } = tree(Strategy::OneForOne).await?;
        let gate = Gate::new();
        let asked = ask_slowly(&addrs[1], 1, &gate, true);
        gate.reached().await;
        root.kill();
        assert_is!(root.ended().await, Exit::Killed);
        assert_eq!(
            journal.take(),
            ["d was killed", "c was killed", "b was killed", "a was killed"]
        );
        addrs.iter().for_each(|addr| assert_is!(addr.ended().exit(), Some(Exit::Killed)));
        assert_is!(asked.await.unwrap(), Err(Error::Closed));
        Ok(())
    });
}

#[test]
fn an_escalation_restarts_the_subtree_with_its_addresses_and_mail_and_a_second_ends_the_tree() {
    paused(async {
        let Tree { root, workers, addrs, journal } = tree(Strategy::RestForOne).await?;
        workers[1].crash();
        addrs[1].send(Request::Push(1)).await?;
        sleep(SECOND).await;
        assert_eq!(
            journal.take().join(", "),
            "b failed: crash, c was killed, d was killed, b started, c started, d started"
        );
        assert_eq!(addrs[1].ask(Request::Read).await?, [1]);

        workers[2].crash();
        let exit = root.ended().await.to_string();
        assert!(["`branch`", "`c`", "crash"].iter().all(|word| exit.contains(word)), "{exit}");
        assert_is!(addrs[2].ended().exit(), Some(Exit::Failed(Error::Aborted(_))));
        Ok(())
    });
}

#[test]
fn a_child_that_ignores_a_stop_is_killed_when_its_grace_is_over() {
    paused(async {
        let root = Supervisor::new(Strategy::OneForOne);
        let deaf = root.spawn(Options::new().grace(7 * SECOND), || Acting(pending))?;
        let start = Instant::now();
        root.stop();
        assert_is!(root.ended().await, Exit::Normal);
        assert_is!(deaf.ended().exit(), Some(Exit::Killed));
        assert_eq!(start.elapsed().as_secs(), 7);
        Ok(())
    });
}

#[test]
fn neither_a_hung_start_hook_nor_a_hung_stop_hook_holds_up_a_shutdown() {
    struct Hung;
    impl Transactor for Hung {
        type Message = ();
        async fn on_start(&mut self, _: &Mailbox<()>) -> Result<()> {
            pending().await
        }
        async fn act(&mut self, _: &Mailbox<()>) -> Result<()> {
            unreachable!("it never starts")
        }
        async fn on_stop(&mut self, _: &Exit) -> Result<()> {
            pending().await
        }
    }
    paused(async {
        let root = Supervisor::new(Strategy::OneForAll);
        let children = [root.spawn(Options::new(), || Hung)?, root.spawn(Options::new(), || Hung)?];
        root.stop();
        assert_is!(root.ended().await, Exit::Normal);
        children.iter().for_each(|child| assert_is!(child.ended().exit(), Some(Exit::Killed)));
        Ok(())
    });
}

#[test]
fn a_supervisor_without_a_handle_lives_as_long_as_its_children() {
    paused(async {
        let root = Supervisor::new(Strategy::OneForOne);
        let child = Worker::named("w").spawn_under(&root, Options::new()).downgrade();
        let ended = root.ended();
        drop(root);
        sleep(SECOND).await;
        child.upgrade().expect("its supervisor keeps it alive").stop();
        assert_is!(ended.await, Exit::Normal);
        Ok(())
    });
}

#[test]
fn a_child_that_races_the_end_of_its_supervisor_ends_too() {
    threaded(async {
        for round in 0..300 {
            let root = Supervisor::new(Strategy::RestForOne);
            let ending = root.clone();
            tokio::spawn(async move { if round % 2 == 0 { ending.stop() } else { ending.kill() } });
            let hire = || root.spawn(Options::new(), || Worker::named("w")).ok();
            for child in std::iter::from_fn(hire).take(20).collect::<Vec<_>>() {
                assert_is!(child.ended().await, Exit::Normal | Exit::Killed);
            }
            root.ended().await;
        }
        Ok(())
    });
}

#[test]
fn a_hung_start_hook_ahead_of_a_nested_supervisor_does_not_hold_up_a_shutdown() {
    paused(async {
        let root = Supervisor::new(Strategy::RestForOne);
        let mut hung = Worker::named("hung");
        hung.start_gate = Some(Gate::new());
        hung.spawn_under(&root, Options::new());
        let branch = root.nest(Options::new(), Strategy::OneForOne)?;
        let leaf = Worker::named("leaf").spawn_under(&branch, Options::new());
        root.stop();
        assert_is!(root.ended().await, Exit::Normal);
        assert_is!(leaf.ended().exit(), Some(Exit::Killed));
        Ok(())
    });
}

#[test]
fn a_nested_supervisor_outlasts_its_own_grace_while_its_children_have_theirs() {
    paused(async {
        let root = Supervisor::new(Strategy::OneForOne);
        let branch = root.nest(Options::new().grace(SECOND), Strategy::OneForOne)?;
        branch.spawn(Options::new().grace(7 * SECOND), || Acting(pending))?;
        let start = Instant::now();
        root.stop();
        assert_is!(branch.ended().await, Exit::Normal);
        assert_eq!(start.elapsed().as_secs(), 7);
        Ok(())
    });
}

#[test]
fn a_child_that_is_killed_while_it_waits_for_its_turn_to_start_ends_at_once() {
    paused(async {
        let root = Supervisor::new(Strategy::RestForOne);
        let mut hung = Worker::named("hung");
        hung.start_gate = Some(Gate::new());
        hung.spawn_under(&root, Options::new());
        let waiting = Worker::named("waiting").spawn_under(&root, Options::new());
        settle().await;
        waiting.kill();
        assert_is!(waiting.ended().await, Exit::Killed);
        Ok(())
    });
}
