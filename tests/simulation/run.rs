//! Runs one program under one schedule, and has it judged.

use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::OptionFuture;
use tokio::sync::Notify;
use tokio::task::{JoinHandle, LocalSet};

use crate::dead_letters;
use crate::judge::{self, Rule, Verdict, ensure};
use crate::program::{Op, Program};
use crate::record::{Place, Recorder};
use crate::schedule::Scheduler;
use crate::storage::Storage;
use crate::trace::Trace;
use crate::world::{MAX_EVENTS, World};

/// A run in which no task is polled for this long, well past the stall limit, is at rest.
const REST: Duration = Duration::from_secs(100);
/// A run that is not at rest after this many such periods never will be.
const MAX_PERIODS: usize = 12;

pub fn run(program: &Program, schedule: u64) -> (Trace, Verdict) {
    program.tuning.install();
    dead_letters::collect();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .expect("a runtime without I/O can always be built");
    let recorder = runtime.block_on(async { Recorder::start() });
    let (trace, verdict) = LocalSet::new().block_on(&runtime, async {
        let storage = program.has_store().then(|| Storage::open(program, schedule, &recorder));
        let storage = OptionFuture::from(storage).await;
        let mut run = Run {
            program,
            recorder: &recorder,
            world: Rc::new(World::new(program, &recorder, storage)),
            scheduler: Scheduler::new(schedule, program.is_short_of_budget),
            tasks: Vec::new(),
        };
        let mut verdict = run.drive().await;
        if let Some(storage) = run.world.storage.as_ref().filter(|_| verdict.is_ok()) {
            verdict = storage.check_ranges().await;
            let stored = storage.close().await;
            recorder.trace().stored = stored;
        }
        (recorder.trace().clone(), verdict)
    });
    drop(runtime);
    dead_letters::collect();
    let verdict = verdict.and_then(|()| judge::finished(program, &trace)).and_then(|()| {
        let leaked = recorder.other_holders();
        ensure!(leaked == 0, Rule::NoLeaks, "{leaked} values outlived the run");
        Ok(())
    });
    (trace, verdict)
}

struct Run<'a> {
    program: &'a Program,
    recorder: &'a Recorder,
    world: Rc<World>,
    scheduler: Rc<Scheduler>,
    tasks: Vec<Task>,
}

struct Task {
    handle: JoinHandle<()>,
    /// Makes one of the program's tasks drop the operation that it is waiting in.
    give_up: Option<Rc<Notify>>,
}

impl Run<'_> {
    async fn drive(&mut self) -> Verdict {
        for server in 0..self.program.servers.len() {
            let world = Rc::clone(&self.world);
            self.spawn(None, None, async move { world.serve(server).await });
        }
        for (task, ops) in self.program.tasks.iter().enumerate() {
            self.spawn_client(task, ops.clone());
        }
        // A random program may wait for ever. Once the judge agrees that it has a right to,
        // one task gives up, which often frees the others.
        loop {
            self.come_to_rest().await?;
            let waiting: Vec<_> = self.tasks.iter().filter_map(|t| t.give_up.as_ref()).collect();
            if waiting.is_empty() {
                break;
            }
            waiting[self.scheduler.choose(waiting.len())].notify_one();
        }
        for mailbox in 0..self.program.mailboxes.len() {
            self.spawn_drain(mailbox);
        }
        self.come_to_rest().await?;
        self.world.drop_addrs();
        self.come_to_rest().await?;
        ensure!(
            self.tasks.is_empty(),
            Rule::Finalization,
            "a mailbox did not close when its last address was dropped"
        );
        Ok(())
    }

    fn spawn(
        &mut self,
        number: Option<usize>,
        give_up: Option<Rc<Notify>>,
        task: impl Future<Output = ()> + 'static,
    ) {
        let recorder = self.recorder.clone();
        let handle = self.scheduler.spawn(task, move |length| {
            let mut trace = recorder.trace();
            let now = trace.elapsed;
            trace.delays.push((number, now..now + length));
        });
        self.tasks.push(Task { handle, give_up });
    }

    fn spawn_client(&mut self, task: usize, ops: Vec<Op>) {
        let world = Rc::clone(&self.world);
        let give_up = Rc::new(Notify::new());
        let place = Place { task: Some(task), parent: None };
        self.spawn(place.task, Some(Rc::clone(&give_up)), async move {
            for op in &ops {
                tokio::select! {
                    biased;
                    () = give_up.notified() => {}
                    () = world.catch(place, op) => {}
                }
            }
        });
    }

    /// Receives what is left in a mailbox, so that every message is accounted for.
    fn spawn_drain(&mut self, mailbox: usize) {
        let world = Rc::clone(&self.world);
        let place = Place { task: Some(self.program.tasks.len() + mailbox), parent: None };
        self.spawn(place.task, None, async move {
            while world.perform(place, &Op::Receive(mailbox, None)).await.is_ok() {}
        });
    }

    async fn come_to_rest(&mut self) -> Verdict {
        for period in 1.. {
            let turns = self.scheduler.turns();
            tokio::time::sleep(REST).await;
            if self.scheduler.turns() == turns {
                break;
            }
            ensure!(
                period < MAX_PERIODS && self.recorder.trace().events.len() <= MAX_EVENTS,
                Rule::NoSpin,
                "the run neither comes to rest nor stalls"
            );
        }
        for task in self.tasks.extract_if(.., |task| task.handle.is_finished()) {
            if let Some(Err(panic)) = tokio::task::unconstrained(task.handle).now_or_never() {
                return Err(Rule::Outcomes.broken(panic.to_string()));
            }
        }
        self.recorder.date_dead_letters();
        let values = self.world.committed_values();
        let mut trace = self.recorder.trace();
        trace.rest(values);
        judge::at_rest(self.program, &trace)
    }
}
