//! Histories written out step by step, to show that the judge can tell good from bad.

use crate::judge::{self, Rule};
use crate::program::Colour::Red;
use crate::program::{Op, Program, VarKind};
use crate::shrink::shrink;
use crate::trace::{Action, Id, Outcome, Trace};

const X: usize = 0;
const Y: usize = 1;

/// Two plain variables, two mailboxes, a server and a barrier of two.
fn shape() -> Program {
    Program {
        vars: vec![VarKind::Plain; 2],
        mailboxes: vec![None; 2],
        servers: vec![None],
        barrier_parties: 2,
        has_store: false,
        tasks: vec![Vec::new(); 3],
    }
}

struct Script(Trace);

impl Script {
    fn new() -> Self {
        let mut trace = Trace::default();
        trace.values = vec![Vec::new(); 2];
        Self(trace)
    }

    /// Starts a block, and returns its first attempt.
    fn block(&mut self, task: usize) -> Id {
        let call = self.0.begin(Some(task), None, Action::Block);
        self.0.begin(Some(task), Some(call), Action::Attempt)
    }

    fn start(&mut self, attempt: Id, action: Action) -> Id {
        self.0.begin(self.0.events[attempt].task, Some(attempt), action)
    }

    fn step(&mut self, attempt: Id, action: Action) -> Id {
        let id = self.start(attempt, action);
        self.0.end(id, Outcome::Ok);
        id
    }

    fn read(&mut self, attempt: Id, var: usize, saw: &[Id]) {
        let id = self.step(attempt, Action::Read(var));
        self.0.events[id].saw = Some(saw.to_vec());
    }

    /// An append that shows in the final value.
    fn append(&mut self, attempt: Id, var: usize) -> Id {
        let id = self.step(attempt, Action::Append(var));
        self.0.values[var].push(id);
        id
    }

    fn send(&mut self, attempt: Id) -> Id {
        self.step(attempt, Action::Send(0, Red))
    }

    fn receive(&mut self, attempt: Id, message: Id) {
        let id = self.step(attempt, Action::Receive(0, None));
        self.0.events[id].got = Some(message);
    }

    /// Two blocks that have each received the other's message.
    fn pair(&mut self) -> (Id, Id) {
        let (a, b) = (self.block(0), self.block(1));
        let (from_a, from_b) = (self.send(a), self.send(b));
        self.receive(a, from_b);
        self.receive(b, from_a);
        (a, b)
    }

    fn call(&self, attempt: Id) -> Id {
        self.0.events[attempt].parent.unwrap()
    }

    fn commit(&mut self, cluster: &[Id]) {
        for &attempt in cluster {
            self.0.end(attempt, Outcome::Ok);
        }
        for &attempt in cluster {
            self.0.commit(attempt);
            self.0.end(self.call(attempt), Outcome::Ok);
        }
    }

    fn abandon(&mut self, attempt: Id, outcome: Outcome) {
        self.0.end(attempt, outcome.clone());
        self.0.end(self.call(attempt), outcome);
    }

    fn broken(&self) -> Option<Rule> {
        judge::finished(&shape(), &self.0).err().map(|violation| violation.rule)
    }

    fn broken_at_rest(&self) -> Option<Rule> {
        judge::at_rest(&shape(), &self.0).err().map(|violation| violation.rule)
    }
}

#[test]
fn a_cluster_whose_members_share_a_variable_is_accepted() {
    let mut s = Script::new();
    let (a, b) = s.pair();
    let first = s.append(a, X);
    s.read(b, X, &[first]);
    s.append(b, X);
    s.commit(&[a, b]);
    assert_eq!(s.broken(), None);
}

#[test]
fn write_skew_is_rejected_even_within_a_cluster() {
    let mut s = Script::new();
    let (a, b) = s.pair();
    s.read(a, X, &[]);
    s.read(b, Y, &[]);
    s.append(a, Y);
    s.append(b, X);
    s.commit(&[a, b]);
    assert_eq!(s.broken(), Some(Rule::Isolation));
}

#[test]
fn a_lost_write_is_rejected() {
    let mut s = Script::new();
    let a = s.block(0);
    s.step(a, Action::Append(X));
    s.commit(&[a]);
    assert_eq!(s.broken(), Some(Rule::Isolation));
}

#[test]
fn a_write_that_survives_its_rollback_is_rejected() {
    let mut s = Script::new();
    let a = s.block(0);
    s.append(a, X);
    s.abandon(a, Outcome::Failed);
    assert_eq!(s.broken(), Some(Rule::Isolation));
}

#[test]
fn a_stale_read_after_a_commit_is_rejected() {
    let mut s = Script::new();
    let a = s.block(0);
    s.append(a, X);
    s.commit(&[a]);
    let b = s.block(1);
    s.read(b, X, &[]);
    s.commit(&[b]);
    assert_eq!(s.broken(), Some(Rule::Isolation));
}

#[test]
fn a_receiver_that_missed_its_senders_write_is_rejected() {
    let mut s = Script::new();
    let (a, b) = (s.block(0), s.block(1));
    s.read(b, X, &[]);
    s.append(a, X);
    let go = s.send(a);
    s.receive(b, go);
    s.commit(&[a, b]);
    assert_eq!(s.broken(), Some(Rule::Isolation));
}

#[test]
fn seeing_half_a_cluster_is_rejected_whether_or_not_the_reader_commits() {
    for (commits, rule) in [(true, Rule::Isolation), (false, Rule::ConsistentReads)] {
        let mut s = Script::new();
        let outsider = s.block(2);
        s.read(outsider, X, &[]);
        let (a, b) = s.pair();
        s.append(a, X);
        let half = s.append(b, Y);
        s.commit(&[a, b]);
        s.read(outsider, Y, &[half]);
        match commits {
            true => s.commit(&[outsider]),
            false => s.abandon(outsider, Outcome::Dropped),
        }
        assert_eq!(s.broken(), Some(rule));
    }
}

#[test]
fn committing_half_a_cluster_is_rejected() {
    let mut s = Script::new();
    let (a, b) = s.pair();
    s.commit(&[a]);
    s.abandon(b, Outcome::Failed);
    assert_eq!(s.broken(), Some(Rule::CommitAccuracy));
}

#[test]
fn committing_before_the_sender_has_ended_is_rejected() {
    let mut s = Script::new();
    let (a, b) = s.pair();
    s.commit(&[a]);
    s.commit(&[b]);
    assert_eq!(s.broken(), Some(Rule::CommitAccuracy));
}

#[test]
fn passing_a_barrier_alone_is_rejected() {
    let mut s = Script::new();
    let a = s.block(0);
    s.step(a, Action::Barrier);
    s.commit(&[a]);
    assert_eq!(s.broken(), Some(Rule::CommitAccuracy));
}

#[test]
fn messages_must_be_consumed_once_and_in_order() {
    let cases: [(&[usize], _); 4] = [
        (&[0, 1], None),
        (&[0], Some(Rule::ExactlyOnce)),
        (&[0, 0, 1], Some(Rule::ExactlyOnce)),
        (&[1, 0], Some(Rule::Order)),
    ];
    for (received, rule) in cases {
        let mut s = Script::new();
        let (a, b) = (s.block(0), s.block(1));
        let sent = [s.send(a), s.send(a)];
        for &index in received {
            s.receive(b, sent[index]);
        }
        s.commit(&[a, b]);
        assert_eq!(s.broken(), rule, "{received:?}");
    }
}

#[test]
fn a_request_that_is_never_handled_is_rejected() {
    let mut s = Script::new();
    let a = s.block(0);
    s.step(a, Action::Tell(0));
    s.commit(&[a]);
    assert_eq!(s.broken(), Some(Rule::ExactlyOnce));
}

#[test]
fn aborting_a_sender_because_its_receiver_failed_is_rejected() {
    let mut s = Script::new();
    let (a, b) = (s.block(0), s.block(1));
    let message = s.send(a);
    s.receive(b, message);
    s.abandon(b, Outcome::Failed);
    s.0.end(a, Outcome::Dropped);
    let again = s.start(s.call(a), Action::Attempt);
    s.commit(&[again]);
    assert_eq!(s.broken(), Some(Rule::NonTriviality));
}

#[test]
fn returning_ok_without_a_commit_is_rejected() {
    let mut s = Script::new();
    let a = s.block(0);
    s.abandon(a, Outcome::Ok);
    assert_eq!(s.broken(), Some(Rule::Outcomes));
}

#[test]
fn a_stall_in_a_program_that_could_finish_is_rejected() {
    let mut s = Script::new();
    let a = s.block(0);
    s.read(a, X, &[]);
    s.abandon(a, Outcome::Stalled);
    assert_eq!(s.broken(), Some(Rule::NoSpin));
}

#[test]
fn a_cluster_may_wait_only_while_a_member_is_parked() {
    let mut s = Script::new();
    let (a, b) = s.pair();
    s.0.end(a, Outcome::Ok);
    let parked = s.start(b, Action::Receive(1, None));
    assert_eq!(s.broken_at_rest(), None);
    s.0.end(parked, Outcome::Dropped);
    s.0.end(b, Outcome::Ok);
    assert_eq!(s.broken_at_rest(), Some(Rule::Finalization));
}

#[test]
fn sleeping_through_a_message_or_a_write_is_rejected() {
    for wait in [Action::Receive(0, None), Action::Retry] {
        let mut s = Script::new();
        let sleeper = s.block(0);
        s.read(sleeper, X, &[]);
        s.start(sleeper, wait);
        assert_eq!(s.broken_at_rest(), None);
        let waker = s.block(1);
        s.append(waker, X);
        s.send(waker);
        s.commit(&[waker]);
        assert_eq!(s.broken_at_rest(), Some(Rule::Finalization));
    }
}

#[test]
fn shrinking_keeps_only_what_a_failure_needs() {
    let panics =
        |program: &Program, _| program.to_string().contains("Panic").then_some(Rule::Outcomes);
    let nested = Op::Catch(Box::new(Op::Atomic([Op::Get(X), Op::Panic].into())));
    let mut program = shape();
    program.tasks[1] = vec![Op::Barrier, Op::Atomic([Op::Yield, nested].into())];
    let (shrunk, _) = shrink(program, 0, Rule::Outcomes, panics);
    assert_eq!(format!("{:?}", shrunk.tasks), "[[Atomic([Panic])]]");
}
