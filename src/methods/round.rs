//! The task that serves a transactor's mail, from the first letter until none is left.

use std::future::poll_fn;
use std::sync::Arc;

use futures::FutureExt;
use futures::task::AtomicWaker;

use super::Methods;
use super::letter::Letter;
use super::post::Post;
use crate::actor::{Handler, Serve};
use crate::mailbox::Cell;
use crate::txn::Subject;
use crate::util::background::BackgroundTask;
use crate::{Error, Mailbox};

pub(super) struct Round<T: Methods> {
    pub(super) mailbox: Mailbox<Letter<T>>,
    pub(super) task: Arc<AtomicWaker>,
    pub(super) post: Arc<Post<T>>,
}

impl<T: Methods> BackgroundTask for Round<T> {
    async fn run(&mut self) {
        let Self { mailbox, task, post } = self;
        let mut serve = Serve::new(mailbox, Opener(Letter::open));
        poll_fn(|cx| {
            task.register(cx.waker());
            // Taken first, so that serving sees all that the last handle has done.
            let absence = post.absence();
            let served = serve.poll_unpin(cx).map(drop);
            let is_quiet = || serve.is_idle() && mailbox.is_empty() && post.absence() == absence;
            if absence.is_some() && is_quiet() {
                // Any letters that are left have been set aside, and become dead letters.
                mailbox.shared().close();
            }
            served
        })
        .await;
    }
}

struct Opener<O>(O);

impl<T: Methods, F, O: Fn(Letter<T>) -> F> Handler<Letter<T>, F> for Opener<O> {
    fn handle(&self, letter: Letter<T>) -> F {
        self.0(letter)
    }

    fn reject(cell: Cell<Letter<T>>, _: &Subject, cause: Error) {
        cell.into_message().reject(cause);
    }
}
