//! Histories written out step by step, to show that the judge can tell good from bad.

use std::time::Duration;

use transactors::__simulation::Tuning;

use crate::judge::{self, Rule};
use crate::program::Colour::Red;
use crate::program::{Op, Program, VarKind};
use crate::shrink::shrink;
use crate::trace::{Action, Id, Outcome, Trace};

const X: usize = 0;
const Y: usize = 1;
const STALL_LIMIT: Duration = Tuning::DEFAULT.stall_limit;

/// Two plain variables, two mailboxes, a server and a barrier of two.
fn shape() -> Program {
    Program {
        vars: vec![VarKind::Plain; 2],
        mailboxes: vec![None; 2],
        servers: vec![None],
        tasks: vec![Vec::new(); 3],
        ..Program::default()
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

    /// Starts a run of the handler of `request`, as part of `ask` or in a block of its own.
    fn handle(&mut self, request: Id, ask: Option<Id>) -> Id {
        self.0.begin(None, ask, Action::Handling { server: 0, request })
    }

    /// A one-way request that has been committed, and the first run of its handler.
    fn told(&mut self) -> (Id, Id) {
        let sender = self.block(0);
        let request = self.step(sender, Action::Tell(0));
        self.commit(&[sender]);
        (request, self.handle(request, None))
    }

    /// A block that holds a variable while it waits for a message, and so may make others stall.
    fn obstruct(&mut self) {
        let holder = self.block(2);
        self.step(holder, Action::Append(Y));
        let wait = self.start(holder, Action::Receive(1, None));
        self.0.end(wait, Outcome::Dropped);
        self.abandon(holder, Outcome::Dropped);
    }

    fn rerun(&mut self, attempt: Id) -> Id {
        self.0.end(attempt, Outcome::Dropped);
        self.start(self.call(attempt), Action::Attempt)
    }

    fn call(&self, attempt: Id) -> Id {
        self.0.events[attempt].parent.unwrap()
    }

    fn commit(&mut self, cluster: &[Id]) {
        for &attempt in cluster {
            self.0.end(attempt, Outcome::Ok);
        }
        self.commit_ended(cluster);
    }

    fn commit_ended(&mut self, attempts: &[Id]) {
        for &attempt in attempts {
            self.0.commit(attempt);
            self.0.end(self.call(attempt), Outcome::Ok);
        }
    }

    /// Drops the attempt, and commits another that only receives `message`.
    fn receive_again(&mut self, attempt: Id, message: Id) {
        let again = self.rerun(attempt);
        self.receive(again, message);
        self.commit(&[again]);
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
fn a_doomed_receiver_that_missed_a_call_which_its_sender_saw_is_rejected() {
    let mut s = Script::new();
    let receiver = s.block(2);
    s.read(receiver, X, &[]);
    let call = s.0.begin(Some(1), None, Action::Append(X));
    s.0.values[X].push(call);
    let sender = s.block(0);
    s.read(sender, X, &[call]);
    let (written, go) = (s.append(sender, Y), s.send(sender));
    s.receive(receiver, go);
    s.commit(&[sender]);
    s.read(receiver, Y, &[written]);
    s.0.end(call, Outcome::Ok);
    let again = s.rerun(receiver);
    s.receive(again, go);
    s.commit(&[again]);
    assert_eq!(s.broken(), Some(Rule::ConsistentReads));
}

#[test]
fn a_doomed_receiver_is_put_out_of_order_only_by_blocks_that_had_ended_when_it_read() {
    for (has_ended, rule) in [(true, Some(Rule::ConsistentReads)), (false, None)] {
        let mut s = Script::new();
        let (between, sender, receiver) = (s.block(0), s.block(1), s.block(2));
        // It precedes the sender, and will follow the call that the receiver misses.
        s.read(between, Y, &[]);
        let call = s.0.begin(Some(3), None, Action::Append(X));
        s.0.values[X].push(call);
        s.read(receiver, X, &[]);
        let end_between = |s: &mut Script| {
            s.0.end(call, Outcome::Ok);
            s.read(between, X, &[call]);
            s.0.end(between, Outcome::Ok);
        };
        if has_ended {
            end_between(&mut s);
        }
        let (written, go) = (s.append(sender, Y), s.send(sender));
        s.0.end(sender, Outcome::Ok);
        s.receive(receiver, go);
        s.read(receiver, Y, &[written]);
        if !has_ended {
            end_between(&mut s);
        }
        s.commit_ended(&[between, sender]);
        s.receive_again(receiver, go);
        assert_eq!(s.broken(), rule, "{has_ended}");
    }
}

#[test]
fn a_doomed_receiver_may_miss_an_ended_block_only_if_that_is_undecided_and_not_its_source() {
    let torn = Some(Rule::ConsistentReads);
    for (is_undecided, is_source, rule) in
        [(true, false, None), (false, false, torn), (true, true, torn)]
    {
        let mut s = Script::new();
        let (missed, sender, receiver, slow) = (s.block(0), s.block(1), s.block(2), s.block(3));
        s.read(receiver, X, &[]);
        let from_slow = s.send(slow);
        if !is_undecided {
            s.0.end(slow, Outcome::Ok);
        }
        s.receive(missed, from_slow);
        s.read(missed, Y, &[]);
        let unseen = s.append(missed, X);
        let from_missed = s.send(missed);
        s.0.end(missed, Outcome::Ok);
        s.receive(sender, from_missed);
        if is_source {
            s.read(sender, X, &[unseen]);
        }
        let (written, go) = (s.append(sender, Y), s.send(sender));
        s.0.end(sender, Outcome::Ok);
        s.receive(receiver, go);
        s.read(receiver, Y, &[written]);
        if is_undecided {
            s.0.end(slow, Outcome::Ok);
        }
        s.commit_ended(&[slow, missed, sender]);
        s.receive_again(receiver, go);
        assert_eq!(s.broken(), rule, "undecided: {is_undecided}, a source: {is_source}");
    }
}

#[test]
fn a_stranger_may_see_one_party_without_another_only_if_they_can_have_met_others() {
    for (parties, is_accepted) in [(2, false), (4, true)] {
        let mut s = Script::new();
        let stranger = s.block(0);
        let blocks = Vec::from_iter((1..=parties).map(|task| s.block(task)));
        let waits = Vec::from_iter(blocks.iter().map(|&block| s.start(block, Action::Barrier)));
        waits.into_iter().for_each(|wait| s.0.end(wait, Outcome::Ok));
        let seen = s.append(blocks[0], X);
        s.append(blocks[1], Y);
        s.read(stranger, Y, &[]);
        s.commit(&blocks);
        s.read(stranger, X, &[seen]);
        s.abandon(stranger, Outcome::Dropped);
        let rule = (!is_accepted).then_some(Rule::ConsistentReads);
        assert_eq!(s.broken(), rule, "{parties} parties");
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
    let again = s.rerun(a);
    s.commit(&[again]);
    assert_eq!(s.broken(), Some(Rule::NonTriviality));
}

#[test]
fn a_writer_may_lose_to_a_block_woken_from_retry_only_over_what_that_had_read() {
    for (written, rule) in [(X, None), (Y, Some(Rule::NonTriviality))] {
        let mut s = Script::new();
        let sleeper = s.block(0);
        s.read(sleeper, X, &[]);
        let retry = s.start(sleeper, Action::Retry);
        s.0.end(retry, Outcome::Dropped);
        let woken = s.rerun(sleeper);
        let writer = s.block(1);
        s.step(writer, Action::Append(written));
        let again = s.rerun(writer);
        s.commit(&[woken]);
        s.append(again, written);
        s.commit(&[again]);
        assert_eq!(s.broken(), rule);
    }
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
    s.0.elapsed = STALL_LIMIT;
    s.abandon(a, Outcome::Stalled);
    assert_eq!(s.broken(), Some(Rule::NoSpin));
}

#[test]
fn a_server_excuses_its_askers_stall_only_while_its_handler_waits_for_a_message() {
    for (is_still_waiting, rule) in [(true, None), (false, Some(Rule::NoSpin))] {
        let mut s = Script::new();
        let (_, handling) = s.told();
        let wait = s.start(handling, Action::Receive(1, None));
        let end_handling = |s: &mut Script| {
            s.0.end(wait, Outcome::Dropped);
            s.0.end(handling, Outcome::Ok);
            s.0.commit(handling);
        };
        let asker = s.block(1);
        s.step(asker, Action::Append(X));
        let ask = s.start(asker, Action::Ask(0));
        if !is_still_waiting {
            end_handling(&mut s);
        }
        s.0.elapsed = STALL_LIMIT;
        s.0.end(ask, Outcome::Dropped);
        s.abandon(asker, Outcome::Stalled);
        if is_still_waiting {
            end_handling(&mut s);
        }
        assert_eq!(s.broken(), rule, "{is_still_waiting}");
    }
}

#[test]
fn an_ask_excuses_its_blocks_stall_only_if_its_handler_has_failed() {
    for (outcome, rule) in [(Outcome::Failed, None), (Outcome::Dropped, Some(Rule::NoSpin))] {
        let mut s = Script::new();
        let (asker, partner) = s.pair();
        let ask = s.start(asker, Action::Ask(0));
        let handling = s.handle(ask, Some(ask));
        s.send(handling);
        s.0.end(handling, outcome.clone());
        s.0.end(ask, Outcome::Dropped);
        s.0.elapsed = STALL_LIMIT;
        [asker, partner].into_iter().for_each(|block| s.abandon(block, Outcome::Stalled));
        assert_eq!(s.broken(), rule, "{outcome:?}");
    }
}

#[test]
fn a_wait_for_a_partner_that_is_over_excuses_a_stall_only_if_it_has_made_another_block_stall() {
    for (outcome, rule) in [(Outcome::Stalled, None), (Outcome::Dropped, Some(Rule::NoSpin))] {
        let mut s = Script::new();
        let (partner, holder, rival) = (s.block(0), s.block(1), s.block(2));
        let message = s.send(partner);
        let wait = s.start(partner, Action::Receive(0, None));
        s.receive(holder, message);
        s.step(holder, Action::Append(X));
        s.0.end(holder, Outcome::Ok);
        s.0.elapsed = STALL_LIMIT;
        s.abandon(rival, outcome.clone());
        let sender = s.block(2);
        s.0.events[wait].got = Some(s.send(sender));
        s.0.end(wait, Outcome::Ok);
        s.0.end(s.call(holder), Outcome::Stalled);
        s.commit(&[sender, partner]);
        let taker = s.block(2);
        s.receive(taker, message);
        s.commit(&[taker]);
        assert_eq!(s.broken(), rule, "{outcome:?}");
    }
}

#[test]
fn a_block_that_holds_room_excuses_a_stall_only_if_it_waits_for_room_elsewhere() {
    let program = Program { mailboxes: vec![Some(1); 2], ..shape() };
    let spin = Some(Rule::NoSpin);
    for (mailbox, outcome, rule) in
        [(1, Outcome::Dropped, None), (1, Outcome::Ok, spin), (0, Outcome::Dropped, spin)]
    {
        let mut s = Script::new();
        let (holder, rival) = (s.block(0), s.block(1));
        s.send(holder);
        let second = s.start(holder, Action::Send(mailbox, Red));
        s.0.elapsed = STALL_LIMIT;
        s.abandon(rival, Outcome::Stalled);
        s.0.end(second, outcome.clone());
        s.abandon(holder, Outcome::Dropped);
        let broken = judge::finished(&program, &s.0).err().map(|violation| violation.rule);
        assert_eq!(broken, rule, "{mailbox}, {outcome:?}");
    }
}

#[test]
fn a_stall_before_the_limit_is_rejected() {
    for (waited, rule) in [(STALL_LIMIT, None), (STALL_LIMIT / 2, Some(Rule::NoSpin))] {
        let mut s = Script::new();
        s.obstruct();
        let a = s.block(0);
        s.0.elapsed = waited;
        s.abandon(a, Outcome::Stalled);
        assert_eq!(s.broken(), rule, "{waited:?}");
    }
}

#[test]
fn a_request_whose_handler_is_dropped_for_good_must_be_a_dead_letter_a_stall_limit_later() {
    let cases = [
        (Some(STALL_LIMIT), true, None),
        (None, true, Some(Rule::ExactlyOnce)),
        (Some(STALL_LIMIT / 2), true, Some(Rule::ExactlyOnce)),
        (Some(STALL_LIMIT), false, Some(Rule::NoSpin)),
    ];
    for (dead_letter, is_obstructed, rule) in cases {
        let mut s = Script::new();
        if is_obstructed {
            s.obstruct();
        }
        let (request, handling) = s.told();
        s.0.end(handling, Outcome::Dropped);
        if let Some(elapsed) = dead_letter {
            s.0.elapsed = elapsed;
            s.0.give_up(request);
        }
        assert_eq!(s.broken(), rule, "{dead_letter:?}, {is_obstructed}");
    }
}

#[test]
fn a_request_that_is_both_handled_and_a_dead_letter_is_rejected() {
    let mut s = Script::new();
    s.obstruct();
    let (request, handling) = s.told();
    s.0.end(handling, Outcome::Ok);
    s.0.commit(handling);
    assert_eq!(s.broken(), None);
    s.0.elapsed = STALL_LIMIT;
    s.0.give_up(request);
    assert_eq!(s.broken(), Some(Rule::ExactlyOnce));
}

#[test]
fn the_handler_of_a_dropped_ask_must_commit_or_be_given_up_at_the_stall_limit() {
    let stuck = Some(Rule::Finalization);
    for (given_up, rule) in
        [(None, stuck), (Some(STALL_LIMIT / 2), stuck), (Some(STALL_LIMIT), None)]
    {
        let mut s = Script::new();
        let ask = s.0.begin(Some(0), None, Action::Ask(0));
        let handling = s.handle(ask, None);
        s.0.end(ask, Outcome::Dropped);
        s.0.end(handling, Outcome::Ok);
        if let Some(elapsed) = given_up {
            s.0.elapsed = elapsed;
            s.0.give_up(ask);
        }
        assert_eq!(s.broken_at_rest(), rule, "{given_up:?}");
    }
}

#[test]
fn a_handler_may_sleep_through_a_write_only_if_its_ask_has_been_given_up_at_the_stall_limit() {
    let stuck = Some(Rule::Finalization);
    for (given_up, rule) in
        [(None, stuck), (Some(STALL_LIMIT / 2), stuck), (Some(STALL_LIMIT), None)]
    {
        let mut s = Script::new();
        let ask = s.0.begin(Some(0), None, Action::Ask(0));
        let handling = s.handle(ask, None);
        s.read(handling, X, &[]);
        let retry = s.start(handling, Action::Retry);
        [retry, handling, ask].into_iter().for_each(|id| s.0.end(id, Outcome::Dropped));
        let writer = s.block(1);
        s.append(writer, X);
        s.commit(&[writer]);
        if let Some(elapsed) = given_up {
            s.0.elapsed = elapsed;
            s.0.give_up(ask);
        }
        assert_eq!(s.broken_at_rest(), rule, "{given_up:?}");
    }
}

#[test]
fn joined_asks_must_be_handled_in_the_order_in_which_they_began() {
    for (order, rule) in [([0, 1], None), ([1, 0], Some(Rule::Order))] {
        let mut s = Script::new();
        let a = s.block(0);
        let asks = [s.start(a, Action::Ask(0)), s.start(a, Action::Ask(0))];
        for ask in order.map(|index| asks[index]) {
            let handling = s.handle(ask, Some(ask));
            s.0.end(handling, Outcome::Failed);
            s.0.end(ask, Outcome::Failed);
        }
        s.commit(&[a]);
        assert_eq!(s.broken(), rule, "{order:?}");
    }
}

#[test]
fn an_ask_must_not_overtake_a_message_that_was_sent_before_it_began() {
    let mut s = Script::new();
    let a = s.block(0);
    let request = s.step(a, Action::Tell(0));
    let ask = s.start(a, Action::Ask(0));
    let answer = s.handle(ask, Some(ask));
    s.0.events[ask].got = Some(answer);
    s.0.end(answer, Outcome::Ok);
    s.0.end(ask, Outcome::Ok);
    s.commit(&[a]);
    s.0.commit(answer);
    let late = s.handle(request, None);
    s.0.end(late, Outcome::Ok);
    s.0.commit(late);
    assert_eq!(s.broken(), Some(Rule::Order));
}

#[test]
fn a_receiver_may_sleep_through_a_handlers_message_only_if_the_server_has_gone_on_without_it() {
    for (goes_on, rule) in [(true, None), (false, Some(Rule::Finalization))] {
        let mut s = Script::new();
        let (holder, receiver) = (s.block(1), s.block(2));
        s.start(receiver, Action::Receive(0, None));
        s.step(holder, Action::Append(X));
        let (_, handling) = s.told();
        s.send(handling);
        s.step(handling, Action::Append(X));
        s.0.end(handling, Outcome::Ok);
        let mut waiter = holder;
        if goes_on {
            let ask = s.start(holder, Action::Ask(0));
            waiter = s.handle(ask, Some(ask));
        }
        s.start(waiter, Action::Receive(1, None));
        assert_eq!(s.broken_at_rest(), rule, "{goes_on}");
    }
}

#[test]
fn joined_asks_of_an_idle_server_have_nothing_to_wait_for() {
    let mut s = Script::new();
    let a = s.block(0);
    s.start(a, Action::Ask(0));
    s.start(a, Action::Ask(0));
    assert_eq!(s.broken_at_rest(), Some(Rule::Finalization));
}

#[test]
fn a_block_sleeps_in_retry_beside_a_joined_ask_only_while_its_reads_are_current() {
    let mut s = Script::new();
    let sleeper = s.block(0);
    let ask = s.start(sleeper, Action::Ask(0));
    let handling = s.handle(ask, Some(ask));
    s.read(handling, X, &[]);
    let retry = s.start(handling, Action::Retry);
    let joined = s.start(sleeper, Action::Ask(0));
    for event in [retry, handling, joined, ask, sleeper] {
        s.0.end(event, Outcome::Dropped);
    }
    assert_eq!(s.broken_at_rest(), None);
    let waker = s.block(1);
    s.append(waker, X);
    s.commit(&[waker]);
    assert_eq!(s.broken_at_rest(), Some(Rule::Finalization));
}

#[test]
fn a_handler_that_has_ended_may_wait_behind_a_later_one_only_if_something_could_have_aborted_it() {
    for (written, rule) in [(X, None), (Y, Some(Rule::Finalization))] {
        let mut s = Script::new();
        let asker = s.block(1);
        let ask = s.start(asker, Action::Ask(0));
        let (_, handling) = s.told();
        s.read(handling, X, &[]);
        s.0.end(handling, Outcome::Ok);
        let writer = s.block(2);
        s.append(writer, written);
        s.commit(&[writer]);
        let later = s.handle(ask, Some(ask));
        s.start(later, Action::Receive(0, None));
        assert_eq!(s.broken_at_rest(), rule, "{written}");
    }
}

#[test]
fn a_holder_that_keeps_taking_a_variable_back_from_its_waiter_is_rejected() {
    let unfair = Some(Rule::Fairness);
    // The second number is the task that the scheduler holds back throughout: 1 is the waiter's.
    for (returns, delayed, rule) in [(2, 0, None), (3, 0, unfair), (3, 1, None)] {
        let mut s = Script::new();
        let (mut holder, waiter) = (s.block(0), s.block(1));
        s.step(holder, Action::Append(X));
        let wait = s.start(waiter, Action::Read(X));
        s.0.delays.push((Some(delayed), Duration::ZERO..STALL_LIMIT));
        s.0.elapsed += Duration::from_secs(1);
        for _ in 0..returns {
            holder = s.rerun(holder);
            s.step(holder, Action::Append(X));
            s.0.elapsed += Duration::from_secs(2);
        }
        s.abandon(holder, Outcome::Dropped);
        s.0.end(wait, Outcome::Ok);
        s.commit(&[waiter]);
        assert_eq!(s.broken(), rule, "{returns} returns, task {delayed} delayed");
    }
}

#[test]
fn a_partner_excuses_passing_a_waiter_only_if_the_two_may_be_taking_turns() {
    let unfair = Some(Rule::Fairness);
    for (has_lost, partners_var, rule) in [(true, Y, None), (false, Y, unfair), (true, X, unfair)] {
        let mut s = Script::new();
        let (mut holder, mut waiter, mut partner) = (s.block(0), s.block(1), s.block(2));
        s.step(holder, Action::Append(X));
        if has_lost {
            for block in [&mut waiter, &mut partner] {
                let read = s.start(*block, Action::Read(X));
                s.0.end(read, Outcome::Dropped);
                *block = s.rerun(*block);
            }
        }
        let message = s.send(partner);
        s.receive(waiter, message);
        let waits = [(partner, partners_var), (waiter, X)];
        let waits = waits.map(|(block, var)| s.start(block, Action::Read(var)));
        s.0.elapsed += Duration::from_secs(1);
        for _ in 0..3 {
            holder = s.rerun(holder);
            s.step(holder, Action::Append(X));
            s.0.elapsed += Duration::from_secs(2);
        }
        waits.into_iter().for_each(|wait| s.0.end(wait, Outcome::Dropped));
        [holder, waiter, partner].into_iter().for_each(|block| s.abandon(block, Outcome::Dropped));
        assert_eq!(s.broken(), rule, "lost: {has_lost}, the partner waits for {partners_var}");
    }
}

#[test]
fn a_holder_does_not_pass_a_waiter_by_writing_again_over_a_partner_that_keeps_the_variable() {
    let unfair = Some(Rule::Fairness);
    for (is_kept, reads_first, rule) in
        [(true, false, None), (true, true, None), (false, false, unfair), (false, true, unfair)]
    {
        let mut s = Script::new();
        let (mut holder, waiter, partner) = (s.block(0), s.block(1), s.block(2));
        let message = s.send(partner);
        let beneath = Vec::from_iter(is_kept.then(|| s.step(partner, Action::Append(X))));
        s.0.end(partner, Outcome::Ok);
        let write = |s: &mut Script, holder| {
            s.receive(holder, message);
            let read = reads_first.then(|| s.step(holder, Action::Read(X)));
            let write = s.step(holder, Action::Append(X));
            s.0.events[read.unwrap_or(write)].saw = Some(beneath.clone());
            s.0.elapsed += Duration::from_secs(2);
        };
        let wait = s.start(waiter, Action::Read(X));
        write(&mut s, holder);
        for _ in 0..3 {
            holder = s.rerun(holder);
            write(&mut s, holder);
        }
        s.0.end(wait, Outcome::Dropped);
        [holder, waiter].into_iter().for_each(|block| s.abandon(block, Outcome::Dropped));
        s.0.end(s.call(partner), Outcome::Dropped);
        assert_eq!(s.broken(), rule, "kept: {is_kept}, reads first: {reads_first}");
    }
}

#[test]
fn a_reserver_excuses_passing_a_waiter_only_for_as_long_as_its_patience_can_last() {
    // The three returns take five seconds, and a patience doubles with each loss.
    for (losses, rule) in [(6, None), (3, Some(Rule::Fairness))] {
        let mut s = Script::new();
        let mut reserver = s.block(2);
        let (mut holder, waiter) = (s.block(0), s.block(1));
        for _ in 0..losses {
            s.read(reserver, X, &[]);
            reserver = s.rerun(reserver);
        }
        s.read(reserver, X, &[]);
        s.step(holder, Action::Append(X));
        let wait = s.start(waiter, Action::Append(X));
        s.0.elapsed += Duration::from_secs(1);
        for _ in 0..3 {
            holder = s.rerun(holder);
            s.step(holder, Action::Append(X));
            s.0.elapsed += Duration::from_secs(2);
        }
        s.0.end(wait, Outcome::Dropped);
        [reserver, holder, waiter].into_iter().for_each(|block| s.abandon(block, Outcome::Dropped));
        assert_eq!(s.broken(), rule, "{losses} losses");
    }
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
fn a_failed_handler_may_keep_its_server_only_while_a_value_that_it_has_seen_is_tentative() {
    for (has_seen, rule) in [(true, None), (false, Some(Rule::Finalization))] {
        let mut s = Script::new();
        let (_, handling) = s.told();
        let (parked, writer) = (s.block(0), s.block(1));
        let message = s.send(parked);
        s.start(parked, Action::Receive(1, None));
        s.receive(writer, message);
        s.step(handling, Action::Send(0, Red));
        let tentative = [s.step(writer, Action::Append(X))];
        s.0.end(writer, Outcome::Ok);
        s.read(handling, X, if has_seen { &tentative } else { &[] });
        s.0.end(handling, Outcome::Panicked);
        s.0.begin(Some(2), None, Action::Ask(0));
        assert_eq!(s.broken_at_rest(), rule, "{has_seen}");
    }
}

#[test]
fn sleeping_through_a_message_or_a_write_is_rejected() {
    for wait in [Action::Receive(0, None), Action::Retry] {
        let mut s = Script::new();
        let sleeper = s.block(0);
        s.read(sleeper, X, &[]);
        let waiting = s.start(sleeper, wait);
        if wait == Action::Retry {
            s.0.end(waiting, Outcome::Dropped);
            s.0.end(sleeper, Outcome::Dropped);
        }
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
