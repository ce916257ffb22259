//! Makes a program from a seed.
//!
//! A program is a few rounds, in each of which every task runs one block. Sends come with
//! receives and barrier parties come in full sets, so that most blocks can commit.

use fastrand::Rng;

use crate::program::{Body, Colour, Fuse, Op, Polling, Program, StoreUse, VarKind};
use crate::swarm::{self, Mix, pick};

const MAX_DEPTH: u32 = 3;

pub fn program(seed: u64, store_use: StoreUse) -> Program {
    let mut rng = Rng::with_seed(seed);
    let task_count = pick(&mut rng, &[2, 2, 3, 3, 3, 4, 4, 6]);
    let chained_percent = pick(&mut rng, &[0, 0, 50, 50, 100]);
    let var_count = if rng.u8(..8) == 0 { 0 } else { rng.usize(1..=3) };
    let vars = (0..var_count)
        .map(|_| match rng.u8(..100) < chained_percent {
            true => VarKind::Chained,
            false => VarKind::Plain,
        })
        .collect();
    let bounded_percent = pick(&mut rng, &[0, 25, 25, 100]);
    let tuning = swarm::tuning(&mut rng);
    let mut program = Program {
        vars,
        mailboxes: capacities(&mut rng, 3, bounded_percent),
        servers: capacities(&mut rng, 2, bounded_percent),
        barrier_parties: rng.usize(2..=task_count.min(4)),
        store_use,
        tuning,
        is_short_of_budget: rng.u8(..4) == 0,
        tasks: Vec::new(),
    };
    let mut generator = Generator { mix: Mix::draw(&mut rng), shape: &program, rng };
    let mut tasks = vec![Vec::new(); task_count];
    let most_rounds = if task_count > 4 { 2 } else { 3 };
    for _ in 0..generator.rng.usize(1..=most_rounds) {
        generator.round(&mut tasks);
    }
    tasks.extend(generator.latecomer());
    tasks.extend(generator.killer());
    if generator.mix.unanswered_percent > 0 {
        // The one to which nobody sends.
        program.mailboxes.push(None);
    }
    program.tasks = tasks;
    program
}

fn capacities(rng: &mut Rng, most: usize, bounded_percent: u8) -> Vec<Option<usize>> {
    let count = if rng.u8(..5) < 2 { 0 } else { rng.usize(1..=most) };
    (0..count).map(|_| (rng.u8(..100) < bounded_percent).then(|| pick(rng, &[1, 1, 2]))).collect()
}

struct Generator<'a> {
    rng: Rng,
    shape: &'a Program,
    mix: Mix,
}

impl Generator<'_> {
    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn round(&mut self, tasks: &mut [Vec<Op>]) {
        let talk = self.conversations(tasks.len());
        for (task, mut ops) in tasks.iter_mut().zip(talk) {
            // Variables touched before a wait often stall, so half of the blocks talk first.
            let mut earliest = if self.rng.bool() { ops.len() } else { 0 };
            let work =
                if self.chance(self.mix.reader_percent) { self.reads() } else { self.work(1) };
            for op in work {
                earliest = self.rng.usize(earliest..=ops.len());
                ops.insert(earliest, op);
                earliest += 1;
            }
            if self.chance(self.mix.unanswered_percent) {
                ops.push(Op::Receive(self.shape.mailboxes.len(), None));
            }
            if self.chance(15) {
                for op in ops {
                    let op = self.outside_blocks(op);
                    task.push(self.maybe_cancel(op));
                }
            } else {
                let block = Op::Atomic(self.body(ops, 1));
                task.push(self.maybe_cancel(block));
            }
        }
    }

    /// What each task says and hears in one round.
    fn conversations(&mut self, task_count: usize) -> Vec<Vec<Op>> {
        let mut talk = vec![Vec::new(); task_count];
        let mut order: Vec<usize> = (0..task_count).collect();
        let mailboxes = self.shape.mailboxes.len();
        for _ in 0..self.rng.usize(1..=2) {
            self.rng.shuffle(&mut order);
            if self.mix.barriers && self.rng.bool() {
                let spare = usize::from(self.chance(10));
                for &task in order.iter().take(self.shape.barrier_parties + spare) {
                    talk[task].push(Op::Barrier);
                }
            } else if mailboxes > 0 && self.rng.bool() {
                let ring = &order[..self.rng.usize(2..=task_count)];
                let links: Vec<_> = (0..ring.len()).map(|i| self.link(i % mailboxes)).collect();
                for (i, &task) in ring.iter().enumerate() {
                    talk[task].push(links[i].0.clone());
                    talk[task].push(links[(i + 1) % ring.len()].1.clone());
                }
            } else if mailboxes > 0 {
                let mailbox = self.rng.usize(..mailboxes);
                for _ in 0..self.rng.usize(1..=3) {
                    let (send, receive) = self.link(mailbox);
                    talk[order[0]].push(send);
                    talk[order[self.rng.usize(1..task_count)]].push(receive);
                }
            }
        }
        talk
    }

    fn link(&mut self, mailbox: usize) -> (Op, Op) {
        let colour = if self.rng.bool() { Colour::Red } else { Colour::Blue };
        let wanted = self.chance(20).then_some(colour);
        (Op::Send(mailbox, colour), Op::Receive(mailbox, wanted))
    }

    /// Operations that need no partner.
    fn work(&mut self, depth: u32) -> Vec<Op> {
        let most = if depth == 1 { 4 } else { 2 };
        (0..self.rng.usize(1..=most)).map(|_| self.op(depth)).collect()
    }

    fn reads(&mut self) -> Vec<Op> {
        let mut reads: Vec<_> = (0..self.shape.vars.len()).map(Op::Get).collect();
        self.rng.shuffle(&mut reads);
        reads
    }

    fn op(&mut self, depth: u32) -> Op {
        let shape = self.shape;
        let request_percent = self.mix.request_percent / depth as u8;
        if !shape.servers.is_empty() && depth < MAX_DEPTH && self.chance(request_percent) {
            return match self.chance(self.mix.join_percent / depth as u8) {
                true => self.join(depth),
                false => self.request(depth),
            };
        }
        if !shape.mailboxes.is_empty() && self.chance(5) {
            return Op::Send(self.rng.usize(..shape.mailboxes.len()), Colour::Red);
        }
        if shape.vars.is_empty() {
            return Op::Yield;
        }
        let var = self.rng.usize(..shape.vars.len());
        match self.mix.retries && self.chance(10) {
            true => Op::WaitUntil(var, self.rng.usize(1..=2)),
            false => pick(&mut self.rng, &self.mix.accesses)(var),
        }
    }

    fn request(&mut self, depth: u32) -> Op {
        let server = self.rng.usize(..self.shape.servers.len());
        let work = self.work(depth + 1);
        let body = self.body(work, depth + 1);
        if self.chance(self.mix.tell_percent) {
            Op::Tell(server, body)
        } else if self.chance(33) {
            Op::Catch(Box::new(Op::Ask(server, body)))
        } else {
            Op::Ask(server, body)
        }
    }

    fn join(&mut self, depth: u32) -> Op {
        let polling =
            pick(&mut self.rng, &[Polling::InOrder, Polling::Reversed, Polling::WhenWoken]);
        let requests = (0..self.rng.usize(2..=3)).map(|_| {
            let request = self.request(depth);
            // An ask that lies finished while the next one builds on it cannot be dropped alone.
            if polling == Polling::WhenWoken { request } else { self.maybe_cancel(request) }
        });
        Op::Join(polling, requests.collect())
    }

    /// Nests some of the operations, and puts pauses and faults in the gaps between them.
    fn body(&mut self, mut ops: Vec<Op>, depth: u32) -> Body {
        if self.mix.nesting && depth < MAX_DEPTH && !ops.is_empty() && self.chance(40) {
            let start = self.rng.usize(..ops.len());
            let end = self.rng.usize(start + 1..=ops.len());
            let inner = ops.drain(start..end).collect();
            ops.splice(start..start, self.nest(inner, depth + 1));
        }
        let mut body = Vec::new();
        for op in ops {
            self.gap(&mut body);
            body.push(self.maybe_cancel(op));
        }
        self.gap(&mut body);
        body.into()
    }

    /// Often tries the operations twice, so that their partners are still answered if the
    /// first try is undone.
    fn nest(&mut self, ops: Vec<Op>, depth: u32) -> Vec<Op> {
        let mut first = ops.clone();
        match self.rng.u8(..4) {
            0 | 1 if !self.shape.vars.is_empty() => {
                let var = self.rng.usize(..self.shape.vars.len());
                let guard = Op::WaitUntil(var, self.rng.usize(1..=3));
                first.insert(self.rng.usize(..=ops.len()), guard);
                vec![Op::OrElse(self.body(first, depth), self.body(ops, depth))]
            }
            2 => {
                first.insert(self.rng.usize(1..=ops.len()), Op::Fail);
                let doomed = Op::Catch(Box::new(Op::Atomic(self.body(first, depth))));
                let again = if self.chance(70) { ops } else { Vec::new() };
                std::iter::once(doomed).chain(again).collect()
            }
            _ => {
                let block = Op::Atomic(self.body(ops, depth));
                vec![if self.rng.bool() { Op::Catch(Box::new(block)) } else { block }]
            }
        }
    }

    fn gap(&mut self, body: &mut Vec<Op>) {
        if self.mix.sleeps && self.chance(12) {
            body.push(Op::SleepMillis(self.millis()));
        } else if self.chance(45) {
            body.push(Op::Yield);
        }
        if self.chance(self.mix.fault_percent) {
            body.push(pick(&mut self.rng, &self.mix.faults));
        }
    }

    /// Durations on both sides of the engine's patience.
    fn millis(&mut self) -> u64 {
        pick(&mut self.rng, &[1, 20, 100, 150, 450])
    }

    fn maybe_cancel(&mut self, op: Op) -> Op {
        let is_block = matches!(op, Op::Atomic(_));
        if !self.mix.cancels || !self.chance(self.mix.fault_percent * if is_block { 2 } else { 1 })
        {
            return op;
        }
        let fuse = match self.chance(75) {
            true => Fuse::Polls(self.rng.u32(1..=if is_block { 10 } else { 4 })),
            false => Fuse::Millis(self.millis()),
        };
        Op::Cancel(fuse, Box::new(op))
    }

    fn outside_blocks(&mut self, op: Op) -> Op {
        match op {
            Op::Get(var) | Op::Update(var) | Op::Apply(var) if self.shape.is_range(var) => {
                Op::Atomic([op].into())
            }
            Op::Get(var) if self.rng.bool() => Op::Load(var),
            Op::Rewrite(_) | Op::WaitUntil(..) | Op::Join(..) => Op::Atomic([op].into()),
            op => op,
        }
    }

    fn latecomer(&mut self) -> Option<Vec<Op>> {
        if self.shape.vars.is_empty() || !self.mix.latecomer {
            return None;
        }
        let mut ops = Vec::new();
        for _ in 0..self.rng.usize(2..=4) {
            let var = self.rng.usize(..self.shape.vars.len());
            let write = Op::Update(var);
            ops.push(Op::SleepMillis(self.millis()));
            ops.push(match self.rng.u8(..3) {
                0 if !self.shape.is_range(var) => write,
                1 if !self.shape.servers.is_empty() => Op::Tell(0, [write].into()),
                _ => Op::Atomic([write].into()),
            });
        }
        Some(ops)
    }

    fn killer(&mut self) -> Option<Vec<Op>> {
        if self.shape.servers.is_empty() || !self.chance(self.mix.fault_percent * 5) {
            return None;
        }
        let mut ops = Vec::new();
        for _ in 0..self.rng.usize(1..=3) {
            if self.mix.sleeps && self.rng.bool() {
                ops.push(Op::SleepMillis(self.millis()));
            }
            ops.extend(vec![Op::Yield; self.rng.usize(..8)]);
            ops.push(Op::Kill(self.rng.usize(..self.shape.servers.len())));
        }
        Some(ops)
    }
}
