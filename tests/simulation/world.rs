//! Carries out a program's operations on the real engine.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::HashSet;
use std::future::{pending, poll_fn};
use std::iter::successors;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, TryStreamExt};
use tokio::sync::Notify;
use tokio::time::sleep;
use transactors::{
    Addr, Barrier, Error, Mailbox, Reply, Result, TVar, atomic, bounded, mailbox, on_commit,
    or_else, restart, retry,
};

use crate::program::{Body, Colour, Fuse, Op, Polling, Program, VarKind};
use crate::record::{Custody, Injected, Place, Recorder};
use crate::schedule::yield_turn;
use crate::storage::Storage;
use crate::trace::{Action, Id};

/// A run that records this much is spinning.
pub const MAX_EVENTS: usize = 60_000;

#[derive(Clone)]
struct List {
    items: Vec<Id>,
    _counted: Recorder,
}

#[derive(Clone)]
struct Message {
    id: Id,
    colour: Colour,
    _counted: Recorder,
}

#[derive(Clone)]
pub struct Request {
    pub id: Id,
    body: Body,
    reply: Option<Reply<Id>>,
    pub recorder: Recorder,
    _custody: Option<Arc<Custody>>,
}

struct Channel<M> {
    addr: RefCell<Option<Addr<M>>>,
    mailbox: Mailbox<M>,
}

impl<M: Clone + Send + 'static> Channel<M> {
    fn new(capacity: &Option<usize>) -> Self {
        let (addr, mailbox) = capacity.map_or_else(mailbox, bounded);
        Self { addr: RefCell::new(Some(addr)), mailbox }
    }

    fn addr(&self) -> Result<Addr<M>> {
        self.addr.borrow().clone().ok_or(Error::Closed)
    }
}

pub struct World {
    recorder: Recorder,
    vars: Vec<TVar<List>>,
    kinds: Vec<VarKind>,
    mailboxes: Vec<Channel<Message>>,
    servers: Vec<Channel<Request>>,
    kills: Vec<Notify>,
    barrier: Barrier,
    spent_onces: RefCell<HashSet<*const Op>>,
    pub storage: Option<Storage>,
}

impl World {
    pub fn new(program: &Program, recorder: &Recorder, storage: Option<Storage>) -> Self {
        let var = |kind: &VarKind| {
            let empty = List { items: Vec::new(), _counted: recorder.clone() };
            match kind {
                VarKind::Plain => TVar::new(empty),
                VarKind::Chained => TVar::chained(empty),
            }
        };
        Self {
            recorder: recorder.clone(),
            vars: program.vars.iter().map(var).collect(),
            kinds: program.vars.clone(),
            mailboxes: program.mailboxes.iter().map(Channel::new).collect(),
            servers: program.servers.iter().map(Channel::new).collect(),
            kills: program.servers.iter().map(|_| Notify::new()).collect(),
            barrier: Barrier::new(program.barrier_parties),
            spent_onces: RefCell::default(),
            storage,
        }
    }

    pub fn committed_values(&self) -> Vec<Vec<Id>> {
        let value = |(index, var): (usize, &TVar<List>)| {
            let stored = self.storage.as_ref().and_then(|storage| storage.committed(index));
            stored.unwrap_or_else(|| var.load().items)
        };
        self.vars.iter().enumerate().map(value).collect()
    }

    pub fn drop_addrs(&self) {
        self.mailboxes.iter().for_each(|channel| drop(channel.addr.take()));
        self.servers.iter().for_each(|channel| drop(channel.addr.take()));
    }

    /// Serves until the mailbox closes, starting afresh after each kill.
    pub async fn serve(&self, server: usize) {
        let mut serving = pin!(self.serve_through_kills(server));
        poll_fn(|cx| {
            let polled = serving.as_mut().poll(cx);
            self.recorder.date_dead_letters();
            polled
        })
        .await;
    }

    async fn serve_through_kills(&self, server: usize) {
        loop {
            let mailbox = &self.servers[server].mailbox;
            tokio::select! {
                biased;
                () = self.kills[server].notified() => {}
                result = mailbox.serve(|request| self.handle(server, request)) => {
                    return result.expect("serving ends well once the mailbox closes");
                }
            }
        }
    }

    async fn handle(&self, server: usize, request: Request) -> Result<()> {
        let place = Place { task: None, parent: self.ask_in_progress(server, request.id) };
        let action = Action::Handling { server, request: request.id };
        self.scope(place, action, &request.body, request.reply).await
    }

    /// The ask on whose behalf a request is handled now, if its sender's block is making one.
    fn ask_in_progress(&self, server: usize, request: Id) -> Option<Id> {
        let events = &self.recorder.trace().events;
        events[request].parent?;
        if events[request].action == Action::Ask(server) {
            return Some(request);
        }
        let lineage = |id| successors(Some(id), |&id: &Id| events[id].parent);
        let asks = (request..events.len()).filter(|&id| {
            let event = &events[id];
            event.action == Action::Ask(server)
                && event.root == events[request].root
                && events[request].end() < event.began
                && lineage(id).all(|id| events[id].is_open())
        });
        // Of joined asks it is the first, unless one of them is being handled and has asked in turn.
        let is_handling = |&id: &Id| matches!(events[id].action, Action::Handling { .. });
        asks.min_by_key(|&ask| Reverse(lineage(ask).filter(is_handling).count()))
    }

    async fn scope(
        &self,
        place: Place,
        action: Action,
        body: &[Op],
        reply: Option<Reply<Id>>,
    ) -> Result<()> {
        if self.recorder.trace().events.len() > MAX_EVENTS {
            return pending().await;
        }
        let span = self.recorder.begin(place, action);
        let (recorder, id) = (self.recorder.clone(), span.id);
        on_commit(move || recorder.trace().commit(id));
        if let Some(storage) = &self.storage {
            storage.maybe_save(id, &self.recorder).await;
        }
        // Answering first leaves the most time in which the answer has to be taken back.
        if let Some(reply) = reply {
            reply.send(id);
        }
        for op in body {
            if let Err(error) = self.perform(span.inside(), op).await {
                return span.finish(Err(error));
            }
        }
        span.finish(Ok(()))
    }

    /// Performs an operation and swallows its failure, unless that is a panic of the engine's.
    pub async fn catch(&self, place: Place, op: &Op) {
        if let Err(payload) = AssertUnwindSafe(self.perform(place, op)).catch_unwind().await
            && !payload.is::<Injected>()
        {
            resume_unwind(payload);
        }
    }

    pub fn perform<'a>(&'a self, place: Place, op: &'a Op) -> LocalBoxFuture<'a, Result<()>> {
        let begin = move |action| self.recorder.begin(place, action);
        if let Op::Get(var)
        | Op::Update(var)
        | Op::Apply(var)
        | Op::Rewrite(var)
        | Op::WaitUntil(var, _) = *op
            && let Some(storage) = self.storage.as_ref().filter(|storage| storage.has_range(var))
        {
            return Box::pin(self.perform_on_range(place, op, storage, var));
        }
        Box::pin(async move {
            match *op {
                Op::Get(var) => drop(self.read(place, var).await),
                Op::Load(var) => {
                    let span = begin(Action::Read(var));
                    span.saw(&self.vars[var].load().items);
                    span.succeed();
                }
                Op::Update(var) => {
                    let span = begin(Action::Append(var));
                    let append = |list: &mut List| {
                        span.saw(&list.items);
                        list.items.push(span.id);
                    };
                    self.vars[var].update(append).await;
                    span.succeed();
                }
                Op::Apply(var) => {
                    let span = begin(Action::Append(var));
                    let (id, recorder) = (span.id, self.recorder.clone());
                    // On a plain variable `apply` is `update`, and so a read as well.
                    let reads = self.kinds[var] == VarKind::Plain;
                    let append = move |list: &mut List| {
                        if reads {
                            recorder.trace().events[id].saw = Some(list.items.clone());
                        }
                        list.items.push(id);
                    };
                    self.vars[var].apply(append).await;
                    span.succeed();
                }
                Op::Rewrite(var) => {
                    let mut list = self.read(place, var).await;
                    yield_turn().await;
                    let span = begin(Action::Append(var));
                    list.items.push(span.id);
                    self.vars[var].set(list).await;
                    span.succeed();
                }
                Op::WaitUntil(var, length) => {
                    if self.read(place, var).await.items.len() < length {
                        return begin(Action::Retry).finish(retry().await);
                    }
                }
                Op::Send(mailbox, colour) => {
                    let span = begin(Action::Send(mailbox, colour));
                    let message = Message { id: span.id, colour, _counted: self.recorder.clone() };
                    return span.finish(self.mailboxes[mailbox].addr()?.send(message).await);
                }
                Op::Receive(mailbox, wanted) => {
                    let span = begin(Action::Receive(mailbox, wanted));
                    let mailbox = &self.mailboxes[mailbox].mailbox;
                    let received = match wanted {
                        Some(colour) => mailbox.receive_if(|m| m.colour == colour).await,
                        None => mailbox.receive().await,
                    };
                    let result = received.map(|message| span.got(message.id));
                    return span.finish(result);
                }
                Op::Barrier => return begin(Action::Barrier).finish(self.barrier.wait().await),
                Op::Ask(server, ref body) => {
                    let span = begin(Action::Ask(server));
                    let request = |reply| self.request(span.id, body, Some(reply));
                    let answer = self.servers[server].addr()?.ask(request).await;
                    let result = answer.map(|handling| span.got(handling));
                    return span.finish(result);
                }
                Op::Tell(server, ref body) => {
                    let span = begin(Action::Tell(server));
                    let request = self.request(span.id, body, None);
                    return span.finish(self.servers[server].addr()?.send(request).await);
                }
                Op::Join(polling, ref requests) => {
                    let requests = requests.iter().map(|request| self.perform(place, request));
                    return join(polling, requests.collect()).await;
                }
                Op::Atomic(ref body) => {
                    let span = begin(Action::Block);
                    let attempt = || self.scope(span.inside(), Action::Attempt, body, None);
                    let result = atomic(attempt).await;
                    return span.finish(result);
                }
                Op::OrElse(ref first, ref second) => {
                    let span = begin(Action::Block);
                    let attempt = |body| self.scope(span.inside(), Action::Attempt, body, None);
                    let result = or_else(|| attempt(first), || attempt(second)).await;
                    return span.finish(result);
                }
                Op::Yield => yield_turn().await,
                Op::SleepMillis(millis) => sleep(Duration::from_millis(millis)).await,
                Op::Fail => return Err(Error::abort(Injected)),
                // Unlike `panic!`, this prints nothing.
                Op::Panic => resume_unwind(Box::new(Injected)),
                Op::Restart => return begin(Action::Restart).finish(restart().await),
                Op::Kill(server) => {
                    self.kills[server].notify_one();
                    begin(Action::Kill(server)).succeed();
                }
                Op::Cancel(fuse, ref inner) => tokio::select! {
                    biased;
                    () = burn(fuse) => {}
                    result = self.perform(place, inner) => return result,
                },
                Op::Catch(ref inner) => self.catch(place, inner).await,
                Op::Once(ref inner) => {
                    if self.spent_onces.borrow_mut().insert(op) {
                        return self.perform(place, inner).await;
                    }
                }
            }
            Ok(())
        })
    }

    /// The same operations, as queries and inserts.
    async fn perform_on_range(
        &self,
        place: Place,
        op: &Op,
        storage: &Storage,
        var: usize,
    ) -> Result<()> {
        let begin = |action| self.recorder.begin(place, action);
        let span = begin(Action::Read(var));
        // An append reads the list's end, and the judge must know that even if the append is undone.
        let list = match op {
            Op::Apply(_) => storage.read_end(var).await,
            _ => storage.read(var).await,
        };
        let length = list.as_ref().inspect(|list| span.saw(list)).map_or(0, Vec::len);
        span.finish(list.map(drop))?;
        match *op {
            Op::WaitUntil(_, least) if length < least => {
                return begin(Action::Retry).finish(retry().await);
            }
            Op::Rewrite(_) => yield_turn().await,
            Op::Update(_) | Op::Apply(_) => {}
            _ => return Ok(()),
        }
        let span = begin(Action::Append(var));
        let appended = storage.append(var, span.id).await;
        span.finish(appended)
    }

    async fn read(&self, place: Place, var: usize) -> List {
        let span = self.recorder.begin(place, Action::Read(var));
        let list = self.vars[var].get().await;
        span.saw(&list.items);
        span.succeed();
        list
    }

    fn request(&self, id: Id, body: &Body, reply: Option<Reply<Id>>) -> Request {
        let recorder = self.recorder.clone();
        let custody = || Arc::new(Custody { recorder: recorder.clone(), request: id });
        let _custody = reply.is_some().then(custody);
        Request { id, body: body.clone(), reply, recorder, _custody }
    }
}

async fn join(polling: Polling, mut futures: Vec<LocalBoxFuture<'_, Result<()>>>) -> Result<()> {
    if polling == Polling::WhenWoken {
        return FuturesUnordered::from_iter(futures).try_collect().await;
    }
    let mut reverses = polling == Polling::Reversed;
    poll_fn(|cx| {
        let mut at = 0;
        while let Some(future) = futures.get_mut(at) {
            match future.poll_unpin(cx)? {
                Poll::Ready(()) => drop(futures.remove(at)),
                Poll::Pending => at += 1,
            }
        }
        if std::mem::take(&mut reverses) {
            futures.reverse();
        }
        if futures.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
    })
    .await
}

async fn burn(fuse: Fuse) {
    match fuse {
        Fuse::Millis(millis) => sleep(Duration::from_millis(millis)).await,
        Fuse::Polls(polls) => {
            for _ in 0..polls {
                yield_turn().await;
            }
        }
    }
}
