//! Undoing a whole transaction, or one scope of it.

use crate::Error;
use crate::txn::state::{
    AbortCause, Deferred, Dependency, Event, Graph, Mail, Position, Read, RerunCause, Role,
    ScopeId, Txn, TxnId, TxnLog, Undo, VarId, VersionId,
};

impl Mail {
    /// Tells the cell's holder that the send or receive is undone.
    fn undo(&self, failed: bool, has_ended: bool, deferred: &mut Deferred) {
        let event = match self.role {
            Role::Sent => Event::Annihilated,
            Role::Received(_) => Event::PutBack { failed },
            Role::KeptReply if has_ended => Event::KeptLive,
            Role::KeptReply | Role::Served => return,
        };
        self.holder.notify(self.seq, event, deferred);
    }
}

/// Removes the entries made in `scope` or `inside` it. Looks only at those made since `scope` opened.
fn extract<T>(
    entries: &mut Vec<T>,
    position: impl Fn(&T) -> Position,
    scope: ScopeId,
    inside: impl Fn(ScopeId) -> bool,
) -> impl Iterator<Item = T> {
    let start = entries.partition_point(|entry| position(entry).newest < scope);
    entries.extract_if(start.., move |entry| inside(position(entry).scope))
}

impl TxnLog {
    /// Undoes an aborted transaction. Its dependents are aborted already.
    pub(in crate::txn) fn roll_back_all(&mut self, deferred: &mut Deferred) {
        if self.txn.is_in_graph() {
            // Waits for the aborter's cascade, if another thread is still in it.
            deferred.graph();
        }
        for write in &self.writes {
            write.var.undo(write.version_id, &|_| true, deferred);
        }
        // Oldest first, so that nobody receives a later message while an earlier one is still out.
        for mail in &self.mail {
            mail.undo(false, self.flags.has_ended, deferred);
        }
        self.release(deferred);
        self.stop_sleeping(deferred);
        self.calls.interrupt(ScopeId::ROOT, |_| true, &mut deferred.wakers);
    }

    /// Undoes the writes, sends, receives and actions of `scope`, and keeps its reads. The
    /// transaction lives on, unless a sibling scope has used that work, or its reads no longer fit
    /// together.
    pub(crate) fn roll_back(&mut self, scope: ScopeId, why: Undo) {
        if self.is_aborted() {
            return;
        }
        self.has_extras = true;
        let mut deferred = Deferred::new();
        if let Some(misuse) = self.check_sibling_uses(scope) {
            deferred.abort(&self.txn, &AbortCause::fatal(misuse));
            return;
        }
        self.scopes.undo(scope);
        if self.has_only_read() {
            return;
        }
        let scopes = &self.scopes;
        let inside = |inner| scopes.contains(scope, inner);

        let mut senders = Vec::new();
        for mail in extract(&mut self.mail, |mail| mail.position, scope, inside) {
            mail.undo(why == Undo::Failed, false, &mut deferred);
            match mail.role {
                Role::Sent | Role::Served => self.scheduling.hints.sent -= 1,
                Role::Received(sender) => senders.extend(sender),
                Role::KeptReply => {}
            }
            deferred.drop_later(mail.holder);
        }
        // Read only now: a block that took one of these messages has put the sender in the graph by then.
        let in_graph = self.txn.is_in_graph();
        if in_graph {
            deferred.graph().soften_edges(&self.txn, inside);
            // Blocks that undo inner parts can restart each other for ever, so that must count.
            let defeat = scope != ScopeId::ROOT && self.scheduling.rerun.is_rerun();
            let cause = AbortCause { defeat, ..AbortCause::withdrawn() };
            let sent_inside = |on: &Dependency| matches!(on, Dependency::Message(s) if inside(*s));
            deferred.withdraw_with(&self.txn, &cause, sent_inside);
        }
        for write in extract(&mut self.writes, |write| write.position, scope, inside) {
            write.var.undo(write.version_id, &inside, &mut deferred);
            match write.seen {
                Some(seen) => self.reads.push(Read { var: write.var, seen }),
                None => deferred.drop_later(write.var),
            }
        }
        for action in extract(&mut self.actions, |action| action.position, scope, inside) {
            deferred.later(move || drop(action));
        }
        extract(&mut self.store.changes, |(_, position)| *position, scope, inside).for_each(drop);
        self.scheduling.waits.extract(inside, |awaited| deferred.drop_later(awaited));
        self.calls.interrupt(scope, inside, &mut deferred.wakers);

        if in_graph {
            deferred.roll_back_aborted();
            self.forget_undone_reads(&mut deferred);
        }
        if why != Undo::Dropped {
            let live = senders.iter().filter(|sender| !sender.is_aborted());
            self.confirm_senders(live.map(|sender| sender.id()).collect(), &mut deferred);
        }
    }

    /// Whether a rollback has nothing to undo.
    fn has_only_read(&self) -> bool {
        let has_done_nothing =
            self.writes.is_empty() && self.mail.is_empty() && self.actions.is_empty();
        has_done_nothing
            && self.store.changes.is_empty()
            && self.scheduling.waits.entries.is_empty()
            && !self.calls.has_asked()
            && !self.txn.is_in_graph()
    }

    /// The error for undoing `scope`, if a scope outside it has used its work.
    fn check_sibling_uses(&mut self, scope: ScopeId) -> Option<Error> {
        self.scopes.sibling_uses.first()?;
        let mut sibling_uses = std::mem::take(&mut self.scopes.sibling_uses);
        sibling_uses.retain(|sibling_use| !self.scopes.contains(scope, sibling_use.user));
        let sibling_use = sibling_uses.iter().find(|t| self.scopes.contains(scope, t.maker));
        let misuse = sibling_use.map(|sibling_use| {
            Error::misuse(format_args!(
                "two futures joined inside a block both used {}, and then one of them was rolled \
                 back, which cannot be done alone. Await them one after the other",
                sibling_use.subject
            ))
        });
        self.scopes.sibling_uses = sibling_uses;
        misuse
    }

    /// Takes out of the read set the uncommitted values that this block's own rollback has undone.
    fn forget_undone_reads(&mut self, deferred: &mut Deferred) {
        let forgotten = deferred.graph().harden_edges(&self.txn);
        if forgotten.is_empty() {
            return;
        }
        self.unwatch_reads();
        let undone = |read: &mut Read| forgotten.contains(&(VarId::of(&*read.var), read.seen));
        for Read { var, .. } in self.reads.extract_if(.., undone) {
            let seen = var.committed_version();
            self.undone_reads.push(Read { var, seen });
        }
    }

    /// Aborts the block if one of `senders` has overwritten what it has read. An error or a `retry`
    /// must not rest on both a message and a value from before that message.
    fn confirm_senders(&self, mut senders: Vec<TxnId>, deferred: &mut Deferred) {
        if senders.is_empty() {
            return;
        }
        senders.sort_unstable();
        let mut reads = self.reads.iter();
        if let Some(read) = reads.find(|read| read.var.is_overwritten_by(read.seen, &senders)) {
            deferred.abort(&self.txn, &AbortCause::new(RerunCause::Conflict, read.var.subject()));
        }
    }
}

impl Graph {
    /// Cuts the dependencies of the `undone` scopes of `txn`. Those on values stay, since reads do,
    /// but turn soft for the length of the rollback.
    fn soften_edges(&mut self, txn: &Txn, undone: impl Fn(ScopeId) -> bool) {
        let Some(node) = self.node_of(txn) else {
            return;
        };
        for id in self.nodes[node].dependencies.clone() {
            let edge = &mut self.edges[id as usize];
            match edge.on {
                _ if !undone(edge.scope) => {}
                Dependency::Sequence => {}
                Dependency::Value(..) => edge.soft = true,
                Dependency::Message(_) | Dependency::Order(_) => drop(self.cut(id)),
            }
        }
    }

    /// Hardens the soft edges that have survived the rollback. Returns the reads behind the others.
    fn harden_edges(&mut self, txn: &Txn) -> Vec<(VarId, VersionId)> {
        if let Some(node) = self.node_of(txn) {
            for &id in &self.nodes[node].dependencies {
                self.edges[id as usize].soft = false;
            }
        }
        std::mem::take(&mut self.forgotten)
    }
}
