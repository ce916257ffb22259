//! Small programs that are hard on the engine, each run under many schedules.

use std::ops::Range;
use std::time::Duration;

use transactors::__simulation::Tuning;

use crate::program::Colour::{Blue, Red};
use crate::program::Fuse::Polls;
use crate::program::Op::{self, *};
use crate::program::VarKind::{self, Chained, Plain};
use crate::program::{Polling, Program, StoreUse};
use crate::run::run;
use crate::trace::{Action, Event, Outcome, Trace};

const SCHEDULES: u64 = 40;

/// Has the judge pass every run, and returns their traces. The barrier is for all tasks.
fn judged<const N: usize>(vars: &[VarKind], tasks: [Vec<Op>; N]) -> Vec<Trace> {
    judged_with_room(None, vars, tasks)
}

fn judged_with_room<const N: usize>(
    room: Option<usize>,
    vars: &[VarKind],
    tasks: [Vec<Op>; N],
) -> Vec<Trace> {
    let program = Program {
        vars: vars.to_vec(),
        mailboxes: vec![room; 3],
        servers: vec![None; 2],
        barrier_parties: N,
        tasks: tasks.into(),
        ..Program::default()
    };
    judged_under(0..SCHEDULES, &program)
}

fn judged_under(schedules: Range<u64>, program: &Program) -> Vec<Trace> {
    let judge = |schedule| match run(program, schedule) {
        (trace, Ok(())) => trace,
        (trace, Err(violation)) => panic!("schedule {schedule}: {violation}\n{trace}"),
    };
    schedules.map(judge).collect()
}

fn block<const N: usize>(ops: [Op; N]) -> Op {
    Atomic(ops.into())
}

fn undone<const N: usize>(ops: [Op; N]) -> Op {
    Catch(Box::new(Atomic(ops.into_iter().chain([Fail]).collect())))
}

fn stalls(trace: &Trace) -> bool {
    trace.events.iter().any(|event| event.outcome() == Some(&Outcome::Stalled))
}

#[test]
fn a_block_whose_inner_rollback_keeps_aborting_its_own_sender_stalls() {
    let asker = block([Send(0, Red), Receive(1, None)]);
    let waverer = block([Receive(0, None), undone([Send(1, Red), SleepMillis(1_000)])]);
    assert!(judged(&[], [vec![asker.clone()], vec![waverer]]).iter().all(stalls));

    // An ask that fails is an inner rollback too.
    let failing = Ask(0, [Send(1, Red), SleepMillis(1_000), Fail].into());
    let waverer = block([Receive(0, None), Catch(Box::new(failing))]);
    assert!(judged(&[], [vec![asker], vec![waverer]]).iter().all(stalls));
}

#[test]
fn blocks_whose_inner_rollbacks_restart_each_other_do_not_spin() {
    let party = || vec![block([undone([Barrier]), Barrier])];
    judged(&[], [party(), party()]);
}

#[test]
fn an_ask_does_not_overtake_its_senders_message_that_follows_it_on_a_chain() {
    let tell = Tell(0, [Get(0)].into());
    judged(&[Chained], [vec![tell, block([Apply(0), Ask(0, [].into())])]]);
}

#[test]
fn a_writer_gets_past_two_linked_blocks_that_wait_for_a_parked_one() {
    let parked = block([Send(0, Red), Send(1, Red), Receive(2, None)]);
    let holder = |mailbox| vec![block([Receive(mailbox, None), Update(0)])];
    let outsider = vec![SleepMillis(1_000), block([Update(0)])];
    for trace in judged(&[Plain], [vec![parked], holder(0), holder(1), outsider]) {
        let call = trace.events.iter().find(|event| event.task == Some(3));
        assert!(call.is_some_and(Event::is_ok), "{trace}");
    }
}

#[test]
fn parties_that_ask_the_same_servers_take_turns_and_commit() {
    let ask = |server| Ask(server, [Update(server)].into());
    let party = |first: usize| vec![block([Barrier, ask(first), ask(1 - first), ask(first)])];
    for trace in judged(&[Plain; 2], [party(0), party(1), party(0), party(1)]) {
        assert_eq!(trace.values.concat().len(), 12);
    }
}

#[test]
fn the_turns_of_linked_blocks_do_not_depend_on_earlier_blocks() {
    let party = || vec![block([Barrier, Get(0), Yield, Rewrite(0)])];
    let runs = || format!("{:?}", judged(&[Plain], [party(), party(), party()]));
    assert!(runs() == runs());
}

/// A one-way handling that stalls unseen, a woken message that waits for its busy server, and a
/// cluster that only an undone `apply` ties.
#[test]
fn the_judge_accepts_what_is_rare_but_allowed() {
    let hold_room = block([Send(0, Red), Receive(1, None)]);
    let crowded_out = Tell(0, [Send(0, Red)].into());
    judged_with_room(Some(1), &[], [vec![hold_room], vec![crowded_out]]);

    let send_then_tell = block([Send(0, Red), Tell(0, [Send(0, Red)].into())]);
    let set_aside = Ask(0, [WaitUntil(0, 1)].into());
    let wake = vec![SleepMillis(1), Update(0)];
    judged_with_room(Some(1), &[Plain], [vec![send_then_tell], vec![set_aside], wake]);

    let receiver = block([Receive(0, None), Apply(0), Get(1)]);
    let sender = block([Send(0, Red), SleepMillis(1), undone([Apply(0)]), Update(1)]);
    judged(&[Plain; 2], [vec![receiver], vec![sender]]);
}

#[test]
fn a_receiver_that_keeps_overwriting_its_senders_read_lets_the_sender_go_first() {
    let receiver = block([Receive(0, None), Update(0)]);
    let sender = block([Get(0), Send(0, Red), SleepMillis(450), Update(0)]);
    assert!(!judged(&[Plain], [vec![receiver], vec![sender]]).iter().any(stalls));
}

#[test]
fn parties_that_keep_losing_on_a_chain_take_turns() {
    let reader = block([Barrier, SleepMillis(150), Get(0)]);
    let writer = block([Barrier, Apply(0), SleepMillis(250), Apply(0)]);
    assert!(!judged(&[Chained], [vec![reader], vec![writer]]).iter().any(stalls));
}

#[test]
fn an_asker_does_not_keep_restarting_the_handler_of_its_own_earlier_message() {
    let tell = block([Tell(0, [Get(0), Update(0), SleepMillis(450)].into())]);
    let ask = block([Update(0), Ask(0, [].into())]);
    assert!(!judged(&[Chained], [vec![tell, ask]]).iter().any(stalls));
}

#[test]
fn a_slow_reader_gets_past_a_chains_owner_that_idles() {
    let owner = block([Update(0), Receive(0, None)]);
    let reader = block([SleepMillis(150), Get(0)]);
    assert!(!judged(&[Chained], [vec![owner], vec![reader]]).iter().any(stalls));
}

#[test]
fn an_ask_inside_a_handler_does_not_carry_a_message_past_an_earlier_one() {
    let first = block([Tell(0, [Get(0)].into())]);
    let ask = Ask(1, [Ask(0, [].into())].into());
    judged(&[Chained], [vec![first, block([Tell(0, [].into()), Update(0), ask])]]);
}

#[test]
fn idle_blocks_are_not_woken_for_ever_by_their_own_put_backs() {
    let idler = |mailbox| block([Update(0), Receive(mailbox, None), Receive(mailbox, None)]);
    judged(&[Plain], [vec![Send(0, Red), idler(0)], vec![Send(1, Red), idler(1)]]);
}

/// The value ties the sender to its receiver, so the two are a cluster and may cross elsewhere.
#[test]
fn a_dropped_inner_block_that_followed_its_receiver_makes_a_cluster_of_the_two() {
    let dropped = Cancel(Polls(3), Box::new(OrElse([Update(0), SleepMillis(1)].into(), [].into())));
    let sender = block([Send(0, Red), Apply(1), dropped]);
    let refused = Catch(Box::new(Ask(0, [Update(1), Fail].into())));
    let receiver = block([Update(0), refused, Receive(0, None)]);
    judged(&[Chained, Plain], [vec![sender], vec![receiver]]);
}

fn ask<const N: usize>(server: usize, handler: [Op; N]) -> Op {
    Ask(server, handler.into())
}

#[test]
fn a_receiver_waits_its_turn_behind_a_sender_that_will_use_its_chain() {
    let sender = block([Send(0, Red), ask(0, [SleepMillis(150), Get(0)])]);
    let receiver = block([Receive(0, None), Apply(0), ask(0, [Update(0)])]);
    assert!(!judged(&[Chained], [vec![sender], vec![receiver]]).iter().any(stalls));
}

#[test]
fn an_ask_behind_its_senders_message_does_not_keep_beating_what_that_has_given_way_to() {
    let tell = Tell(1, [SleepMillis(450), Update(0)].into());
    let (first, second) = (block([Update(1), ask(1, [])]), block([Update(0), ask(1, [Update(1)])]));
    assert!(!judged(&[Plain, Plain], [vec![tell, first], vec![second]]).iter().any(stalls));
}

#[test]
fn an_ask_does_not_overtake_its_senders_message_that_follows_a_partner_on_a_chain() {
    let tell = Tell(0, [Send(1, Red), Get(0)].into());
    let asker = block([Send(0, Red), Send(0, Red), ask(0, [])]);
    let (writer, link) =
        (block([Receive(0, None), Update(0)]), block([Receive(0, None), Receive(1, None)]));
    judged(&[Chained], [vec![tell, asker], vec![writer], vec![link]]);
}

#[test]
fn a_block_that_takes_turns_and_has_no_partner_yet_comes_to_rest() {
    let idler = block([Update(0), ask(0, [Update(1)]), Receive(0, None)]);
    let follower = block([Send(0, Red), Receive(0, None), SleepMillis(150), Get(1), Get(0)]);
    judged(&[Plain, Chained], [vec![idler], vec![follower]]);
}

#[test]
fn linked_blocks_that_ask_in_a_ring_along_a_chain_do_not_spin() {
    let first = block([ask(0, [Update(0), Yield]), SleepMillis(100)]);
    let second = [
        block([Tell(1, [Update(0)].into()), Yield, Yield, Yield]),
        block([Send(1, Red), Receive(0, None)]),
    ];
    let third = block([
        Yield,
        Receive(1, None),
        Yield,
        ask(0, [Update(0), ask(1, [])]),
        SleepMillis(150),
        ask(1, [Yield]),
    ]);
    let fourth = [
        ask(1, [Yield, Yield]),
        block([ask(0, [ask(1, [Update(0), Yield])]), Yield]),
        Send(0, Red),
    ];
    judged(&[Chained], [vec![block([Yield]), first], second.into(), vec![third], fourth.into()]);
}

#[test]
fn a_request_whose_handler_has_fallen_after_its_end_may_wait_behind_an_older_one() {
    let writer = block([Yield, Yield, Update(0), Send(0, Red)]);
    let teller = block([Send(0, Red), Tell(0, [Send(0, Red)].into()), Yield]);
    let tasks = [vec![writer], vec![teller], vec![Yield, ask(0, [Yield, Yield, Get(0)])]];
    judged_with_room(Some(1), &[Chained], tasks);
}

#[test]
fn an_askers_partner_lets_the_handler_of_its_earlier_message_finish() {
    let tell = block([Tell(0, [Update(0), SleepMillis(450)].into())]);
    let asker = vec![tell, block([Barrier, SleepMillis(450), Ask(0, [].into())])];
    let program = Program {
        vars: vec![Chained],
        mailboxes: vec![],
        servers: vec![None],
        barrier_parties: 3,
        tasks: vec![asker, vec![block([Barrier])], vec![block([Barrier, Update(0)])]],
        ..Program::default()
    };
    // Few schedules start the handler so late that it is the youngest.
    assert!(!judged_under(0..25 * SCHEDULES, &program).iter().any(stalls));
}

/// The handler of the last message gives way to an ask, and then finds its variable reserved by one
/// parked block and written by another.
#[test]
fn a_message_that_is_put_back_does_not_starve_behind_a_reserver_and_its_partner() {
    let tell = |server, handler: &[Op]| Tell(server, handler.into());
    let (red, blue, any) = (Send(0, Red), Send(0, Blue), Receive(0, None));
    #[rustfmt::skip]
    let tasks = vec![
        vec![
            block([
                red.clone(), any.clone(), Receive(0, Some(Blue)), tell(1, &[Update(1), Yield]),
                Get(0), Yield, ask(1, [ask(0, [Get(0)]), Yield]),
            ]),
            block([any.clone(), Update(1)]),
        ],
        vec![
            block([red.clone(), Yield, any.clone(), any.clone(), Yield]),
            block([Yield, red.clone(), Yield, any.clone(), Apply(1), Yield]),
            blue.clone(),
            any,
            ask(0, [Yield, tell(0, &[Update(1)]), Yield]),
        ],
        vec![block([
            Yield, blue.clone(), Yield, Get(1), Receive(0, Some(Red)), Update(0), Yield, Yield,
            blue, red, Yield,
        ])],
    ];
    let (vars, mailboxes, servers) = (vec![Plain; 2], vec![None], vec![Some(1), None]);
    let program = Program { vars, mailboxes, servers, tasks, ..Program::default() };
    for trace in judged_under(65_280_012_163..65_280_012_163 + SCHEDULES, &program) {
        let mut tells = trace.events.iter().filter(|event| matches!(event.action, Action::Tell(_)));
        assert!(tells.all(|tell| tell.given_up.is_none()), "{trace}");
    }
}

#[test]
fn a_writer_gets_past_a_reserver_whose_partner_keeps_giving_way_to_someone_else() {
    let reserver = block([Send(0, Blue), Get(0), Receive(1, None)]);
    let partner = block([Receive(0, None), Update(0), Barrier, Receive(1, None)]);
    let rival = block([Barrier, Update(0)]);
    let writer = vec![Update(0), SleepMillis(1), block([Update(0)]), SleepMillis(20), Update(0)];
    let tasks = vec![vec![partner], vec![reserver], vec![rival], writer];
    let program =
        Program { vars: vec![Plain], mailboxes: vec![None; 2], tasks, ..Program::default() };
    judged_under(385_968..385_968 + SCHEDULES, &program);
}

#[test]
fn a_holder_that_is_aborted_for_its_own_sender_does_not_keep_taking_the_variable_back() {
    let sender = block([Send(0, Blue), Update(0), Update(1), Receive(1, None)]);
    let chooser = OrElse([WaitUntil(0, 2)].into(), [Update(1)].into());
    let reserver = block([chooser, Ask(0, [].into()), Receive(1, None)]);
    let receiver = block([Rewrite(0), Receive(0, None), Update(1)]);
    let program = Program {
        vars: vec![Plain; 2],
        mailboxes: vec![None; 2],
        servers: vec![None],
        tasks: vec![vec![sender], vec![reserver], vec![receiver]],
        ..Program::default()
    };
    judged_under(0..SCHEDULES, &program);
}

#[test]
fn a_block_never_takes_a_partners_value_after_a_query_that_missed_the_partners_write() {
    let writer = block([Receive(0, None), Update(0)]);
    let sender = block([Send(0, Red), Send(0, Red), Yield]);
    let reader = block([Get(0), Receive(0, None), Update(0)]);
    let program = Program {
        vars: vec![Plain],
        mailboxes: vec![None],
        store_use: StoreUse::Queries,
        tasks: vec![vec![writer], vec![sender], vec![reader]],
        ..Program::default()
    };
    judged_under(0..10 * SCHEDULES, &program);
}

#[test]
fn partners_that_are_older_and_younger_than_a_rival_do_not_take_turns_with_it_for_ever() {
    let ask = |server, body: &[Op]| Ask(server, body.into());
    let older = block([Barrier, ask(0, &[Get(0)])]);
    let slow = ask(1, &[SleepMillis(450), Update(0)]);
    let younger = block([Barrier, slow, ask(0, &[]), SleepMillis(450)]);
    let rival = block([ask(0, &[ask(1, &[Update(0)])]), SleepMillis(150), ask(0, &[])]);
    let program = Program {
        vars: vec![Plain],
        servers: vec![None; 2],
        barrier_parties: 2,
        tasks: vec![vec![older], vec![younger], vec![rival]],
        ..Program::default()
    };
    assert!(!judged_under(97_000_622_213..97_000_622_213 + SCHEDULES, &program).iter().any(stalls));
}

#[test]
fn partners_that_are_older_and_younger_than_a_rival_do_not_take_turns_with_it_on_a_chain() {
    let ask = |server, body: &[Op]| Ask(server, body.into());
    let older = vec![block([Yield, Barrier, Update(0), ask(0, &[SleepMillis(450)])])];
    let joined = [ask(1, &[SleepMillis(20)]), ask(0, &[Yield, Rewrite(0)])];
    let joined = Join(Polling::WhenWoken, joined.into());
    let rival = vec![
        block([Update(0), SleepMillis(450)]),
        block([ask(0, &[SleepMillis(100)]), Yield, Rewrite(0), Rewrite(0), joined]),
    ];
    let slow = ask(1, &[Yield, Rewrite(0), SleepMillis(450), Yield]);
    let quick = ask(1, &[SleepMillis(1), Rewrite(0)]);
    let (first, second) = (ask(1, &[Update(0), Yield, Rewrite(0)]), ask(0, &[Rewrite(0), Yield]));
    let younger = vec![
        block([Rewrite(0), Rewrite(0), slow, quick, Yield, Yield, SleepMillis(150)]),
        block([Barrier, Yield, first, second, ask(0, &[Yield])]),
    ];
    let stranger = vec![SleepMillis(1), block([Update(0)]), SleepMillis(1)];
    let program = Program {
        vars: vec![Chained],
        servers: vec![None; 2],
        barrier_parties: 3,
        tasks: vec![older, vec![Barrier], rival, younger, stranger],
        ..Program::default()
    };
    let schedules = 100_403_388_069..100_403_388_069 + SCHEDULES;
    assert!(!judged_under(schedules, &program).iter().any(stalls));
}

#[test]
fn a_handler_is_not_aborted_for_an_ask_that_must_wait_for_a_message_behind_another() {
    let tell = |server, body: &[Op]| Tell(server, body.into());
    let nested = block([Ask(0, [Ask(1, [].into())].into())]);
    let asks = [Ask(1, [Yield].into()), Ask(0, [].into())];
    let joined = block([Update(0), Update(1), Join(Polling::InOrder, asks.into())]);
    let ahead_of_ask = tell(0, &[SleepMillis(20), tell(1, &[SleepMillis(100), Update(1)])]);
    let slow = OrElse([tell(1, &[Update(0)]), SleepMillis(450)].into(), [].into());
    let program = Program {
        vars: vec![Chained; 2],
        servers: vec![None; 2],
        tasks: vec![vec![nested], vec![joined], vec![block([ahead_of_ask, tell(1, &[slow])])]],
        store_use: StoreUse::Writes,
        ..Program::default()
    };
    let schedules = 98_200_260_337..98_200_260_337 + SCHEDULES;
    assert!(!judged_under(schedules, &program).iter().any(stalls));
}

#[test]
fn an_older_block_that_keeps_failing_does_not_keep_opening_the_queue_to_its_partner() {
    let holder = block([Send(1, Blue), Get(0), Apply(0), Receive(0, None)]);
    let partner = block([Get(0), Send(0, Red), Receive(1, None), Apply(0)]);
    let waiter = vec![SleepMillis(450), block([Update(0)])];
    let tasks = vec![vec![holder], vec![partner], waiter];
    let program =
        Program { vars: vec![Plain], mailboxes: vec![None; 2], tasks, ..Program::default() };
    judged_under(97_300_060_289..97_300_060_289 + SCHEDULES, &program);
}

#[test]
fn a_block_keeps_its_groups_lock_when_the_group_is_merged_into_another() {
    let receiver = block([Send(0, Blue), Receive(1, None), Apply(0)]);
    let sender = block([
        Barrier,
        Barrier,
        SleepMillis(150),
        Apply(1),
        Get(0),
        Send(1, Red),
        SleepMillis(450),
        Apply(0),
    ]);
    let partners = [block([Receive(0, None), Apply(1)]), block([Barrier, Barrier])];
    let program = Program {
        vars: vec![Chained; 2],
        mailboxes: vec![None; 3],
        barrier_parties: 2,
        tasks: [receiver, sender].into_iter().chain(partners).map(|op| vec![op]).collect(),
        ..Program::default()
    };
    assert!(!judged_under(97_401_359_681..97_401_359_681 + SCHEDULES, &program).iter().any(stalls));
}

#[test]
fn a_stranger_between_two_partners_on_a_chain_does_not_keep_aborting_them_and_itself() {
    let (tell, ask) = (Tell(0, [Get(0)].into()), Ask(0, [Update(0)].into()));
    let last = block([Barrier, SleepMillis(100), tell, ask, SleepMillis(150)]);
    let stranger = block([Apply(0), SleepMillis(100), SleepMillis(150), Update(0)]);
    let first = block([Barrier, Update(0)]);
    let program = Program {
        vars: vec![Chained],
        mailboxes: vec![None],
        servers: vec![None],
        barrier_parties: 2,
        tasks: vec![vec![last], vec![stranger], vec![first]],
        store_use: StoreUse::Writes,
        ..Program::default()
    };
    assert!(!judged_under(98_400_616_356..98_400_616_356 + SCHEDULES, &program).iter().any(stalls));
}

#[test]
fn a_throttle_whose_holders_are_stuck_keeps_nobody_out_for_longer_than_the_stall_limit() {
    let asks = |body: &[Op]| [Ask(1, [].into()), Ask(0, body.into())].into();
    let fills_mailbox = block([Send(1, Blue), Tell(0, [Apply(0)].into())]);
    let sticks_server = block([Tell(1, [Send(1, Red)].into())]);
    let program = Program {
        vars: vec![Plain; 2],
        mailboxes: vec![Some(1); 2],
        servers: vec![Some(2), Some(1)],
        tasks: vec![
            vec![block([Apply(1), Join(Polling::InOrder, asks(&[Apply(0)]))])],
            vec![block([Ask(0, [Get(1)].into())]), sticks_server],
            vec![fills_mailbox, block([Update(0), Join(Polling::WhenWoken, asks(&[]))])],
        ],
        tuning: Tuning {
            queue_passes: 1,
            patience: Duration::from_millis(1),
            losing_streak: 2,
            attempts_between_backoffs: 1,
            defeats_for_priority: 1,
            wakes_for_priority: 1,
            operations_per_unit: 3,
            ..Tuning::DEFAULT
        },
        ..Program::default()
    };
    judged_under(97_402_453_010..97_402_453_010 + SCHEDULES, &program);
}

#[test]
fn an_undone_append_to_a_range_still_depends_on_the_partners_element_that_it_read() {
    let receiver = block([Receive(1, None), Apply(2), Get(0)]);
    let sender = block([Send(1, Red), undone([Yield, Apply(2)]), Apply(0)]);
    let program = Program {
        vars: vec![Plain; 3],
        mailboxes: vec![None; 2],
        tasks: vec![vec![receiver], vec![sender]],
        store_use: StoreUse::Queries,
        ..Program::default()
    };
    judged_under(99_400_029_593..99_400_029_593 + SCHEDULES, &program);
}

#[test]
fn an_ask_stays_behind_its_tasks_messages_if_another_servers_handler_can_leave_a_chain() {
    let tells = block([Tell(1, [Ask(0, [].into())].into()), Tell(1, [].into())]);
    let asks = block([Apply(0), Ask(1, [].into())]);
    let starts_follower = block([Tell(1, [Tell(0, [Get(0)].into())].into())]);
    let program = Program {
        vars: vec![Chained],
        servers: vec![Some(2), Some(1)],
        tasks: vec![vec![tells, asks], vec![starts_follower]],
        store_use: StoreUse::Writes,
        ..Program::default()
    };
    judged_under(100_200_144_148..100_200_144_148 + SCHEDULES, &program);
}

#[test]
fn an_ask_stays_behind_its_tasks_messages_if_its_own_block_can_give_way() {
    let ask = |server, body: &[Op]| Ask(server, body.into());
    let tells = block([ask(1, &[]), Tell(1, [ask(0, &[])].into()), Tell(1, [].into())]);
    let joined = Join(Polling::Reversed, [ask(1, &[]), ask(0, &[Yield])].into());
    let starts_follower = block([Tell(1, [Tell(0, [Get(0)].into())].into()), Tell(0, [].into())]);
    let program = Program {
        vars: vec![Chained],
        servers: vec![Some(2), Some(1)],
        tasks: vec![vec![tells, block([ask(0, &[Apply(0)]), joined])], vec![starts_follower]],
        store_use: StoreUse::Writes,
        ..Program::default()
    };
    judged_under(100_200_144_304..100_200_144_304 + SCHEDULES, &program);
}

#[test]
fn a_slow_sender_gets_past_a_dependent_that_has_overwritten_its_read_and_ended() {
    let sender = block([Get(0), SleepMillis(450), Send(1, Blue), Apply(0)]);
    let relay = block([Send(0, Blue), Yield, Receive(1, None)]);
    let dependent = block([Receive(0, None), Apply(0)]);
    let program = Program {
        vars: vec![Plain],
        mailboxes: vec![None; 3],
        tasks: vec![vec![sender], vec![relay], vec![dependent]],
        // With these, one schedule in twenty leads to the livelock, rather than one in a thousand.
        tuning: Tuning {
            queue_passes: 1,
            losing_streak: 1,
            attempts_between_backoffs: 3,
            defeats_for_priority: 1,
            wakes_for_priority: 1,
            initial_permits: 1,
            throttle_lifetime: 1000,
            throttle_period: Duration::from_millis(120),
            operations_per_unit: 3,
            ..Tuning::DEFAULT
        },
        ..Program::default()
    };
    assert!(!judged_under(0..100, &program).iter().any(stalls));
}

#[test]
fn a_sender_that_has_followed_its_receivers_partner_reads_again_before_the_receiver_writes() {
    let first = block([Send(0, Red), Receive(1, None), Apply(0)]);
    let second = block([Send(1, Blue), Receive(0, None), Receive(1, None), Apply(0)]);
    let reads_then_sends =
        OrElse([SleepMillis(150), WaitUntil(0, 2)].into(), [Send(1, Blue)].into());
    let sender = block([reads_then_sends, SleepMillis(150), Get(0)]);
    let program = Program {
        vars: vec![Chained],
        mailboxes: vec![None; 2],
        servers: vec![None; 2],
        tasks: vec![vec![first], vec![second], vec![sender]],
        ..Program::default()
    };
    assert!(!judged_under(103_880_228..103_880_228 + SCHEDULES, &program).iter().any(stalls));
}

#[test]
fn strangers_that_have_ended_behind_each_other_do_not_wait_for_ever_for_a_partner_of_one() {
    let receive = || Receive(0, None);
    let talker = vec![
        block([Send(0, Red), receive(), Ask(1, [].into())]),
        block([Send(0, Red), Update(0), Apply(1), receive(), receive(), Update(1)]),
    ];
    let starter = vec![block([Send(0, Red), Send(0, Blue), receive()]), block([Yield])];
    let stranger = vec![receive(), block([Update(1), Yield, undone([Update(1)]), Get(0)])];
    let parked = vec![block([Send(0, Red), Yield, receive()])];
    let program = Program {
        vars: vec![Chained; 2],
        mailboxes: vec![None],
        servers: vec![None; 2],
        tasks: vec![talker, starter, stranger, parked],
        ..Program::default()
    };
    judged_under(101_001_269_931..101_001_269_931 + SCHEDULES, &program);
}

#[test]
fn partners_keep_taking_turns_while_a_handler_that_follows_one_of_them_is_in_its_way() {
    let waiter =
        block([Receive(1, None), Send(0, Blue), Receive(1, None), SleepMillis(150), Update(0)]);
    let follower = Tell(0, [SleepMillis(450), Update(0), SleepMillis(150)].into());
    let starter = vec![Send(1, Red), follower, Send(0, Blue), Receive(1, None)];
    let relay = vec![Receive(0, None), Send(1, Red)];
    let asker = block([Send(1, Blue), Receive(0, None), Update(0), Ask(0, [].into()), Update(0)]);
    let program = Program {
        vars: vec![Chained],
        mailboxes: vec![None; 4],
        servers: vec![None; 2],
        tasks: vec![vec![waiter], starter, relay, vec![asker]],
        ..Program::default()
    };
    judged_under(101_300_967_017..101_300_967_017 + SCHEDULES, &program);
}

#[test]
fn an_old_block_gives_way_if_its_ask_is_behind_handlers_that_need_its_variable() {
    let tell = |server, body: &[Op]| Tell(server, body.into());
    let relay = || tell(0, &[tell(1, &[])]);
    let writer = tell(1, &[Update(1), Update(0)]);
    let others = block([tell(1, &[]), relay(), relay(), writer, tell(0, &[block([])])]);
    // This block only delays its last message until the others are ahead of it.
    let or = |body: &[Op]| OrElse([WaitUntil(1, 1)].into(), body.into());
    let sender = block([
        Ask(0, [OrElse([].into(), [].into()), tell(1, &[Yield])].into()),
        tell(1, &[]),
        tell(1, &[]),
        tell(0, &[Ask(0, [].into())]),
        or(&[
            tell(1, &[Yield]),
            Ask(1, [Yield, Yield, or(&[Yield]), Yield].into()),
            tell(0, &[Apply(1), Ask(1, [].into())]),
        ]),
    ]);
    let holder = block([Yield, Update(0), Ask(0, [].into())]);
    let program = Program {
        vars: vec![Plain; 2],
        servers: vec![None; 2],
        tasks: vec![vec![others], vec![sender, holder]],
        store_use: StoreUse::Writes,
        ..Program::default()
    };
    judged_under(101_400_548_215..101_400_548_215 + SCHEDULES, &program);
}

#[test]
fn a_joined_ask_does_not_build_on_one_that_a_select_had_no_budget_to_poll() {
    let cancelled = Cancel(Polls(1), Box::new(Ask(1, [Rewrite(0)].into())));
    let joined = Join(Polling::Reversed, [cancelled, Ask(0, [Update(0)].into())].into());
    let ask = |server| Ask(server, [].into());
    let asker =
        vec![block([ask(0), ask(1)]), block([ask(0)]), block([Yield, WaitUntil(0, 2), joined])];
    let writer = || vec![block([Rewrite(0), Yield])];
    let program = Program {
        vars: vec![Chained],
        mailboxes: vec![None],
        servers: vec![None; 2],
        tasks: vec![writer(), writer(), asker, vec![block([SleepMillis(20)])]],
        tuning: Tuning {
            queue_passes: 1,
            losing_streak: 1,
            attempts_between_backoffs: 1,
            wakes_for_priority: 1,
            initial_permits: 1,
            throttle_lifetime: 3,
            operations_per_unit: 1,
            ..Tuning::DEFAULT
        },
        is_short_of_budget: true,
        store_use: StoreUse::Writes,
        ..Program::default()
    };
    judged_under(101_700_076_737..101_700_076_737 + SCHEDULES, &program);
}

#[test]
fn a_late_handler_of_an_earlier_attempt_does_not_take_the_next_attempt_out_of_a_queue() {
    let ask = |server, body: &[Op]| Ask(server, body.into());
    let first_of = |body: &[Op]| OrElse(body.into(), [].into());
    let awaits = OrElse([Yield, WaitUntil(1, 2), Yield].into(), [SleepMillis(150)].into());
    let requests = [
        Tell(0, [Apply(0)].into()),
        ask(1, &[first_of(&[Apply(0)])]),
        ask(0, &[Apply(1), Yield, awaits, Yield]),
    ];
    let rival = [ask(1, &[SleepMillis(100), Apply(1), Yield]), ask(0, &[Apply(1)])];
    let asks_in_turn = block([ask(0, &[]), ask(1, &[Apply(1), SleepMillis(150)])]);
    let program = Program {
        vars: vec![Plain; 2],
        mailboxes: vec![Some(1), Some(2), None],
        servers: vec![Some(1), Some(2)],
        tasks: vec![
            vec![block([Yield, Apply(0), SleepMillis(20)])],
            vec![block([Yield, Send(1, Red), Yield, Apply(1), Apply(0), Receive(2, None)])],
            vec![block([SleepMillis(100), first_of(&[SleepMillis(20), Apply(1)])])],
            vec![block([Join(Polling::WhenWoken, rival.into())])],
            vec![block([Receive(1, None), Join(Polling::InOrder, requests.into())])],
            vec![Apply(0), Send(1, Red), asks_in_turn],
            vec![SleepMillis(1), Tell(0, [Update(1)].into())],
        ],
        tuning: Tuning {
            queue_passes: 1,
            patience: Duration::from_millis(1),
            defeats_for_priority: 1,
            wakes_for_priority: 1,
            operations_per_unit: 3,
            server_warm_up: 0,
            handlers_ahead: 1,
            ..Tuning::DEFAULT
        },
        store_use: StoreUse::Writes,
        ..Program::default()
    };
    judged_under(102_300_135_019..102_300_135_019 + SCHEDULES, &program);
}

#[test]
fn followers_do_not_lose_for_ever_with_a_chained_writer_that_never_finishes() {
    let ask = |body: &[Op]| Ask(0, body.into());
    let tell = |body: &[Op]| Tell(0, body.into());
    let receive = || Receive(1, None);
    let senders = vec![
        block([Send(1, Red), Send(1, Red), Send(1, Red)]),
        block([receive(), ask(&[tell(&[Update(0)])])]),
        block([receive()]),
    ];
    let followers = vec![
        block([Yield, Update(0), tell(&[Yield]), ask(&[Update(1), ask(&[])])]),
        block([Update(0), Yield]),
        block([ask(&[Update(0)])]),
        ask(&[Yield, Update(0)]),
    ];
    let reenters = ask(&[Catch(Box::new(ask(&[]))), tell(&[])]);
    let writer = block([Update(0), receive(), receive(), ask(&[]), reenters, ask(&[])]);
    let program = Program {
        vars: vec![Chained, Plain],
        mailboxes: vec![None; 2],
        servers: vec![None],
        tasks: vec![senders, followers, vec![writer]],
        ..Program::default()
    };
    judged_under(102_503_873_720..102_503_873_720 + SCHEDULES, &program);
}
