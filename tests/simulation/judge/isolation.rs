//! Finds the clusters and a serial order for them, then replays that order on plain lists.
//!
//! Every write appends a unique element, so a variable's final list gives the order of its
//! writers, and the list that a reader saw gives the reader's place among them.

use super::history::History;
use super::relation::Relation;
use super::{Rule, Verdict, ensure};
use crate::program::VarKind;
use crate::trace::{Action, Id, Outcome, Time};

pub fn check(history: &History) -> Verdict {
    serialize(history).map(drop)
}

/// The size of the largest cluster.
pub fn largest_cluster(history: &History) -> usize {
    serialize(history).map_or(0, |serial| {
        let all = 0..serial.roots.len();
        let size = |a| all.clone().filter(|&b| a == b || serial.steps.mutual(a, b)).count();
        all.clone().map(size).max().unwrap_or(0)
    })
}

/// The committed transactions. Relations are on indices into `roots`, earlier to later.
#[derive(Clone)]
struct Serial<'a> {
    history: &'a History<'a>,
    roots: Vec<Id>,
    /// Who has built on whose values, directly or through others.
    values: Relation,
    /// Each writer and the next, each writer and its readers, and each reader and the next writer.
    conflicts: Relation,
    /// The order that variable accesses force: the closure of `conflicts`.
    accesses: Relation,
    /// Who needs whom, for a value, a message or a barrier.
    dependencies: Relation,
    /// The order of steps. The members of a cluster all precede each other.
    steps: Relation,
}

fn serialize<'a>(history: &'a History<'a>) -> Verdict<Serial<'a>> {
    for (var, list) in history.values.iter().enumerate() {
        if let Some(item) = list.iter().find(|&&item| !history.kept(item)) {
            let detail = format!("variable {var} holds #{item}, which was rolled back");
            return Err(Rule::Isolation.broken(detail));
        }
    }
    // A barrier wait that was dropped outside a block may have committed just before.
    let unsure = |id: Id| history[id].action == Action::Barrier && history[id].parent.is_none();
    let roots: Vec<Id> = history.roots().filter(|&id| history.kept(id) || unsure(id)).collect();
    let empty = Relation::new(roots.len());
    let [values, conflicts, accesses, dependencies, steps] = std::array::from_fn(|_| empty.clone());
    let mut serial = Serial { history, roots, values, conflicts, accesses, dependencies, steps };
    let dependencies = serial.relate_accesses()?;
    serial.replay()?;

    // Nothing shows who met whom at the barrier, so any grouping that works will do.
    let passes: Vec<Id> = history
        .all()
        .filter(|&(id, event)| event.action == Action::Barrier && (history.kept(id) || unsure(id)))
        .map(|(id, _)| id)
        .collect();
    serial.group(&passes, &mut Vec::new(), &dependencies)
}

impl Serial<'_> {
    fn index(&self, event: Id) -> usize {
        let root = self.history[event].root;
        self.roots.binary_search(&root).expect("the event's transaction committed")
    }

    /// What a committed transaction has seen of others, read by read. That includes inner parts
    /// that failed or were dropped, since what they saw can reach its result.
    fn reads(&self, root: Id) -> impl Iterator<Item = (Id, usize, Vec<Id>)> {
        let history = self.history;
        history.members(root).filter_map(move |(id, _)| {
            let (var, saw) = history.saw_of_others(id)?;
            // Undoing an inner part can abort a partner whose values that part had read.
            let forgotten = !history.kept(id)
                && !history.values[var].starts_with(&saw)
                && (history.communicated(root) || history.felled(root, &saw));
            (!forgotten).then_some((id, var, saw))
        })
    }

    /// Fills in the relations on variables, and returns who depends on whom for a value or a message.
    fn relate_accesses(&mut self) -> Verdict<Relation> {
        let history = self.history;
        let mut values = Relation::new(self.roots.len());
        let mut overwrites = values.clone();
        let mut messages = values.clone();
        for pair in history.values.iter().flat_map(|list| list.windows(2)) {
            values.add(self.index(pair[0]), self.index(pair[1]));
        }
        for (index, &root) in self.roots.iter().enumerate() {
            for (id, var, saw) in self.reads(root) {
                let list = &history.values[var];
                ensure!(
                    list.starts_with(&saw),
                    Rule::CommitAccuracy,
                    "#{root} committed, but #{id} saw a value that never did"
                );
                if let Some(&last) = saw.last() {
                    values.add(self.index(last), index);
                }
                if let Some(&next) = list.get(saw.len()) {
                    overwrites.add(index, self.index(next));
                }
            }
            for (_, event) in history.members(root).filter(|&(id, _)| history.kept(id)) {
                match (event.action, event.got) {
                    (Action::Receive(..), Some(sent)) => messages.add(self.index(sent), index),
                    (Action::Handling { request, .. }, _) if history.kept(request) => {
                        if history[request].got.is_none() {
                            messages.add(self.index(request), index);
                        } else {
                            messages.add(index, self.index(request));
                        }
                    }
                    _ => {}
                }
            }
        }
        self.values = values.clone().closed();
        self.conflicts = overwrites.union(&values);
        self.accesses = self.conflicts.clone().closed();
        for (a, b) in self.accesses.pairs() {
            let (first, second) = (self.roots[a], self.roots[b]);
            ensure!(
                !self.accesses.has(b, a),
                Rule::Isolation,
                "the accesses of #{first} and #{second} have no serial order"
            );
        }
        Ok(values.union(&messages))
    }

    /// Runs the committed transactions one at a time. They must see what they saw in the run.
    fn replay(&self) -> Verdict {
        let history = self.history;
        let mut order: Vec<usize> = (0..self.roots.len()).collect();
        order.sort_by_cached_key(|&b| {
            (0..self.roots.len()).filter(|&a| self.accesses.has(a, b)).count()
        });
        let mut lists = vec![Vec::new(); history.values.len()];
        for root in order.into_iter().map(|index| self.roots[index]) {
            for (id, event) in history.members(root).filter(|&(id, _)| history.kept(id)) {
                let Some(var) = event.var() else { continue };
                ensure!(
                    event.saw.as_ref().is_none_or(|saw| *saw == lists[var]),
                    Rule::Isolation,
                    "in a serial run #{id} sees {:?}",
                    lists[var]
                );
                if event.action == Action::Append(var) {
                    lists[var].push(id);
                }
            }
        }
        ensure!(lists == history.values, Rule::Isolation, "a serial run ends with {lists:?}");
        Ok(())
    }

    /// Tries each way to split the barrier passes into full meetings, the first of which
    /// starts with `meeting`, until one gives an order of steps that the uncommitted reads fit too.
    fn group(&self, passes: &[Id], meeting: &mut Vec<Id>, known: &Relation) -> Verdict<Self> {
        let history = self.history;
        if meeting.len() == history.program.barrier_parties {
            let mut known = known.clone();
            for (&a, &b) in meeting.iter().zip(meeting.iter().cycle().skip(1)) {
                known.add(self.index(a), self.index(b));
            }
            return self.group(passes, &mut Vec::new(), &known);
        }
        let first_sure = passes.iter().find(|&&pass| history.kept(pass));
        let Some(&host) = meeting.first().or(first_sure) else {
            let dependencies = self.order_steps(known.clone().closed())?;
            let steps = self.order(&dependencies, |_| true);
            let serial = Self { dependencies, steps, ..self.clone() };
            let mut uncommitted = history.roots().filter(|&root| !history.kept(root));
            return uncommitted.try_for_each(|root| serial.admits(root)).map(|()| serial);
        };
        let detail = format!("#{host} passed the barrier without a full set of parties");
        let mut verdict = Err(Rule::CommitAccuracy.broken(detail));
        for &pass in passes {
            let meets = |&other: &Id| {
                history[pass].began < history[other].end()
                    && history[other].began < history[pass].end()
            };
            if (pass == host || !meeting.is_empty()) && meeting.iter().all(meets) {
                let rest: Vec<Id> = passes.iter().copied().filter(|&p| p != pass).collect();
                meeting.push(pass);
                verdict = self.group(&rest, meeting, known);
                meeting.pop();
                if verdict.is_ok() {
                    break;
                }
            }
        }
        verdict
    }

    /// A cluster is a cycle of dependencies. No other cycle may appear once conflicts and
    /// real time are added.
    fn order_steps(&self, dependencies: Relation) -> Verdict<Relation> {
        let history = self.history;
        for (a, b) in dependencies.pairs() {
            let (needed, dependent) = (self.roots[a], self.roots[b]);
            // An operation outside a block takes effect some time before it returns.
            let ready = match history[needed].is_scope() {
                true => history[needed].end(),
                false => history[needed].began,
            };
            ensure!(
                ready < history.over_by(dependent),
                Rule::CommitAccuracy,
                "#{dependent} committed before #{needed} had ended"
            );
            ensure!(
                !dependencies.has(b, a) || history.communicated(needed),
                Rule::Isolation,
                "#{needed} exchanged no message, yet committed in a cluster"
            );
        }
        let steps = self.order(&dependencies, |_| true);
        for (a, b) in steps.pairs() {
            let (first, second) = (self.roots[a], self.roots[b]);
            ensure!(
                !steps.has(b, a) || dependencies.mutual(a, b),
                Rule::Isolation,
                "#{first} and #{second} are not one cluster, yet each must precede the other"
            );
        }
        Ok(dependencies)
    }

    /// What dependencies, conflicts and real time demand of those transactions that `count`.
    fn order(&self, dependencies: &Relation, count: impl Fn(Id) -> bool) -> Relation {
        let (history, mut order) = (self.history, Relation::new(self.roots.len()));
        let counted = || self.roots.iter().enumerate().filter(|&(_, &root)| count(root));
        for (a, &earlier) in counted() {
            let over = history.over_by(earlier);
            for (b, &later) in counted() {
                if dependencies.has(a, b) || self.accesses.has(a, b) || over < history[later].began
                {
                    order.add(a, b);
                }
            }
        }
        order.closed()
    }

    /// Whether only a `load` puts `missed` before `seen`, by missing that while a store wrote it.
    /// An attempt that has taken the value by then still sees what a serial order of the blocks gives.
    fn is_ordered_only_by_load(&self, missed: usize, seen: usize, attempt: Id) -> bool {
        let history = self.history;
        let is_step = |root: Id| !matches!(history[root].action, Action::Read(_));
        history.program.has_store()
            && history[self.roots[seen]].is_scope()
            && history[attempt].began < history.over_by(self.roots[seen])
            && !self.order(&self.dependencies, is_step).has(missed, seen)
    }

    /// Checks that what an uncommitted transaction read has a place in the serial order.
    fn admits(&self, root: Id) -> Verdict {
        let history = self.history;
        let outsider = !history.communicated(root);
        // An error that reached the caller must not rest on a tentative value of any kind.
        let reported = outsider
            && history.successor(root).is_none()
            && history[root].parent.is_some_and(|call| {
                matches!(history[call].outcome(), Some(Outcome::Failed | Outcome::Panicked))
            });
        let (mut before, mut after) = (Vec::new(), Vec::new());
        for (id, event) in history.members(root) {
            let Some((var, saw)) = history.saw_of_others(id) else {
                continue;
            };
            let plain = history.program.vars[var] == VarKind::Plain;
            if !(plain || reported) {
                continue;
            }
            let running = saw.iter().map(|&item| &history[history[item].root]);
            ensure!(
                !plain || running.filter(|w| w.is_scope()).all(|w| w.end() < event.end()),
                Rule::ConsistentReads,
                "#{id} saw the write of a running block"
            );
            let list = &history.values[var];
            if !list.starts_with(&saw) {
                // A stranger may take a value that waits for the store, and falls with it.
                let is_unwritten = !reported && history.has_mishap(event.end()..Time::MAX);
                let is_excused = !outsider || is_unwritten || !plain && history.felled(root, &saw);
                ensure!(
                    is_excused,
                    Rule::ConsistentReads,
                    "#{id} saw a value that never committed"
                );
                // It read from a partner that was aborted, and so has no place to look for.
                return Ok(());
            }
            before.extend(saw.last().map(|&last| self.index(last)));
            after.extend(list.get(saw.len()).map(|&next| self.index(next)));
        }
        let order = if outsider {
            self.steps.clone()
        } else {
            // It may have read from an ended partner, which an undecided block comes to precede only
            // by committing. The committed blocks and its own sources give what it saw.
            let reads = history.members(root).filter(|(_, event)| event.saw.is_some());
            let last_read = reads.map(|(_, event)| event.end()).max().unwrap_or(0);
            let had_ended = |index: usize| {
                let other = &history[self.roots[index]];
                // An operation outside a block may take effect as soon as it begins.
                last_read > if other.is_scope() { other.end() } else { other.began }
            };
            let is_source =
                |index| before.iter().any(|&seen| seen == index || self.values.has(index, seen));
            let may_have_committed = |index| {
                (0..self.roots.len()).filter(|&of| self.dependencies.has(of, index)).all(had_ended)
            };
            let counts =
                |index| had_ended(index) && (is_source(index) || may_have_committed(index));
            after.retain(|&missed| counts(missed));
            self.conflicts.clone().closed_via(counts)
        };
        let over = |&index: &usize| history.over_by(self.roots[index]) < history[root].began;
        before.extend((0..self.roots.len()).filter(over));
        for (&seen, &missed) in before.iter().flat_map(|b| after.iter().map(move |a| (b, a))) {
            ensure!(
                seen != missed
                    && (!order.has(missed, seen)
                        || self.is_ordered_only_by_load(missed, seen, root)),
                Rule::ConsistentReads,
                "#{root} comes after #{}, but missed a write of #{}",
                self.roots[seen],
                self.roots[missed]
            );
        }
        Ok(())
    }
}
