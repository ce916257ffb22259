//! Each committed message is consumed once, in its sender's order, and no other message is.

use super::history::History;
use super::{Rule, Verdict, ensure};
use crate::trace::{Action, Id, Outcome};

pub fn check(history: &History) -> Verdict {
    let receipts: Vec<(Id, Id)> = history
        .all()
        .filter(|(_, event)| matches!(event.action, Action::Receive(..)))
        .filter_map(|(id, event)| Some((id, event.got?)))
        .collect();
    for &(receive, message) in &receipts {
        receipt(history, receive, message)?;
    }
    for (id, event) in history.all() {
        match event.action {
            Action::Send(..) if history.kept(id) => delivery(history, id, &receipts)?,
            Action::Tell(server) if history.kept(id) => service(history, id, server)?,
            Action::Handling { server, request } => handling(history, id, server, request)?,
            _ => {}
        }
    }
    Ok(())
}

fn receipt(history: &History, receive: Id, message: Id) -> Verdict {
    ensure!(
        history.suits(message, receive),
        Rule::ExactlyOnce,
        "#{receive} got #{message}, which was not meant for it"
    );
    ensure!(
        history[receive].end() < history.undone_by(message),
        Rule::CommitAccuracy,
        "#{receive} got #{message} after it was annihilated"
    );
    ensure!(
        history.kept(message) || !history.kept(receive),
        Rule::CommitAccuracy,
        "#{receive} committed, but the sender of #{message} did not"
    );
    Ok(())
}

fn delivery(history: &History, message: Id, receipts: &[(Id, Id)]) -> Verdict {
    let takers: Vec<Id> =
        receipts.iter().filter(|(_, got)| *got == message).map(|(id, _)| *id).collect();
    let consumed = takers.iter().filter(|&&taker| history.kept(taker)).count();
    ensure!(consumed == 1, Rule::ExactlyOnce, "#{message} was consumed {consumed} times");
    // A later message may be received only while another receiver may be holding this one.
    for &(receive, later) in receipts {
        if message < later
            && same_sender(history, message, later)
            && history.suits(message, receive)
        {
            let now = history[receive].end();
            ensure!(
                takers.iter().any(|&t| history[t].end() < now && now < history.undone_by(t)),
                Rule::Order,
                "#{receive} got #{later} ahead of #{message}"
            );
        }
    }
    Ok(())
}

/// A committed one-way request is handled, unless its handler failed or set it aside.
fn service(history: &History, request: Id, server: usize) -> Verdict {
    let settled = history.handlings(request).last().is_some_and(|last| settles(history, last));
    ensure!(settled, Rule::ExactlyOnce, "server {server} lost #{request}");
    ensure!(
        history[request].given_up.is_none()
            || history.handlings(request).any(|h| history.has_stalled(h)),
        Rule::ExactlyOnce,
        "#{request} became a dead letter with `Stalled`, but no handler of it had stalled"
    );
    Ok(())
}

/// Whether a handling has disposed of its one-way request, or set it aside, rather than put it back.
fn settles(history: &History, handling: Id) -> bool {
    let cut_short = matches!(history[handling].outcome(), Some(Outcome::Ok | Outcome::Dropped));
    history.kept(handling)
        || !cut_short
        || history.retried(handling)
        || history.has_stalled(handling)
        || history.may_be_unwritten(handling)
}

fn handling(history: &History, id: Id, server: usize, request: Id) -> Verdict {
    let began = history[id].began;
    for (other, event) in history.all().take(id) {
        if matches!(event.action, Action::Handling { server: s, .. } if s == server) {
            ensure!(event.end() < began, Rule::Order, "#{id} began while #{other} was running");
        }
    }
    // Joined asks of one block are handled in the order in which they began.
    for (earlier, ask) in history.members(history[request].root).filter(|&(a, _)| a < request) {
        if [ask.action, history[request].action] == [Action::Ask(server); 2]
            && same_sender(history, earlier, request)
        {
            ensure!(
                ask.end() < began || history.handlings(earlier).any(|handling| handling < id),
                Rule::Order,
                "#{request} was handled ahead of #{earlier}, with which it was joined"
            );
        }
    }
    if !history.kept(id) {
        return Ok(());
    }
    // The caller of an ask may stop waiting after the request has gone.
    let sent = match history[request].action {
        Action::Ask(_) => history[request].parent.is_none_or(|scope| history.kept(scope)),
        _ => history.kept(request),
    };
    ensure!(sent, Rule::CommitAccuracy, "#{id} committed, but the sender of #{request} did not");
    for (earlier, event) in history.all().take(request) {
        if event.action == Action::Tell(server)
            && history.kept(earlier)
            && event.end() < history[request].began
            && same_sender(history, earlier, request)
        {
            ensure!(
                history.handlings(earlier).any(|other| other < id && settles(history, other)),
                Rule::Order,
                "#{request} was handled ahead of #{earlier}"
            );
        }
    }
    Ok(())
}

/// Each run of a handler counts as a sender of its own, as does a block that was dropped during its
/// write, and went on by itself.
fn same_sender(history: &History, a: Id, b: Id) -> bool {
    let handling =
        |id| history.lineage(id).find(|&up| matches!(history[up].action, Action::Handling { .. }));
    let root = &history[history[a].root];
    let went_on = root.parent.zip(root.commits.first()).is_some_and(|(call, &committed)| {
        history.program.has_store() && history[call].end() < committed
    });
    (!went_on || history[a].root == history[b].root)
        && history[a].task == history[b].task
        && handling(a) == handling(b)
}
