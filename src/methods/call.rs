//! One call of a method: a scope of the caller's block, or else a block of its own.

use std::any::Any;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;
use tracing::Span;

use super::Methods;
use super::handle::Handle;
use crate::block::Named;
use crate::block::nested::{self, Ending};
use crate::txn::{CallId, CallState, Log, Method, Scope, Undo, context};
use crate::{Error, debugging};

impl<T: Methods> Handle<T> {
    /// Runs `body` as a call of `method`. Only a call that is a block of its own may have to run
    /// again by itself, so only that clones its arguments.
    #[inline]
    pub fn call<A, B, G, R, E>(
        &self,
        method: &'static Method,
        arguments: A,
        body: B,
    ) -> impl Future<Output = Result<R, E>> + use<T, A, B, G, R, E>
    where
        A: Clone,
        B: FnOnce(A) -> G + Copy,
        G: Future<Output = Result<R, E>>,
        E: From<Error>,
    {
        let callee = Callee { address: self.address(), method };
        let launch = move |arguments: A| {
            let attempt = move || Nested::new(callee, arguments.clone(), body);
            Named::new(method.name, attempt)
        };
        Call { nested: Nested::new(callee, arguments, body), launch: Some(launch), block: None }
    }
}

pin_project! {
    /// Finds out at its first poll whether it is in a block.
    struct Call<A, B, G, L, F> {
        #[pin]
        nested: Nested<A, B, G>,
        launch: Option<L>,
        #[pin]
        block: Option<F>,
    }
}

impl<A, B, G, L: FnOnce(A) -> F, F> Call<A, B, G, L, F> {
    /// Out of line, so that a chain of nested calls does not pay for it in stack.
    #[inline(never)]
    fn launch(self: Pin<&mut Self>, launch: L) {
        let mut this = self.project();
        this.block.set(this.nested.project().arguments.take().map(launch));
    }
}

impl<A, B, G, L, F, R, E> Future for Call<A, B, G, L, F>
where
    Nested<A, B, G>: Future<Output = Result<R, E>>,
    L: FnOnce(A) -> F,
    F: Future<Output = Result<R, E>>,
{
    type Output = Result<R, E>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(launch) = self.as_mut().project().launch.take()
            && !context::is_in_block()
        {
            self.as_mut().launch(launch);
        }
        let this = self.project();
        match this.block.as_pin_mut() {
            Some(block) => block.poll(cx),
            None => this.nested.poll(cx),
        }
    }
}

#[derive(Clone, Copy)]
struct Callee {
    address: usize,
    method: &'static Method,
}

#[derive(Clone, Copy)]
enum Stage {
    Fresh,
    /// It waits for the calls that are joined with it.
    Queued(Scope, CallId),
    Running(Scope, CallId),
    /// It keeps its turn until it is dropped, which its caller's `retry` is about to do.
    Retried(Scope, CallId),
    Over,
}

pin_project! {
    /// A call inside a block.
    struct Nested<A, B, G> {
        callee: Callee,
        arguments: Option<A>,
        make: B,
        #[pin]
        body: Option<G>,
        stage: Stage,
        span: Option<Box<Span>>,
    }

    impl<A, B, G> PinnedDrop for Nested<A, B, G> {
        fn drop(this: Pin<&mut Self>) {
            if !matches!(this.stage, Stage::Fresh | Stage::Over) {
                this.withdraw();
            }
        }
    }
}

impl<A, B, G> Nested<A, B, G> {
    #[inline]
    fn new(callee: Callee, arguments: A, make: B) -> Self {
        let arguments = Some(arguments);
        Self { callee, arguments, make, body: None, stage: Stage::Fresh, span: None }
    }

    #[cold]
    fn withdraw(self: Pin<&mut Self>) {
        /// Passes the turn on even if the body's `Drop` panics.
        struct End(Scope, CallId);
        impl Drop for End {
            fn drop(&mut self) {
                self.0.with_log(|log| log.end_method(self.0, self.1));
            }
        }
        let this = self.project();
        match *this.stage {
            Stage::Running(scope, call) => {
                let _end = End(scope, call);
                nested::abandon(scope, this.body, Undo::Dropped);
            }
            Stage::Queued(scope, call) | Stage::Retried(scope, call) => drop(End(scope, call)),
            Stage::Fresh | Stage::Over => {}
        }
    }
}

impl Stage {
    /// Opens the call if it is fresh, and lets it run once it has its turn.
    #[inline]
    fn advance(&mut self, callee: Callee, log: &mut Log, cx: &Context<'_>) -> Result<(), Error> {
        let Callee { address, method } = callee;
        let (scope, call) = match *self {
            Self::Fresh => log
                .open_method(address, method)
                .ok_or_else(|| log.method_deadlock(address, method))?,
            Self::Queued(scope, call) if scope.is_of(log) => (scope, call),
            Self::Queued(..) => return Err(strayed(method)),
            Self::Running(..) | Self::Retried(..) | Self::Over => return Ok(()),
        };
        *self = match log.try_begin_method(call, cx.waker()) {
            true => Self::Running(scope, call),
            false => Self::Queued(scope, call),
        };
        Ok(())
    }
}

impl<A, B, G, R, E> Future for Nested<A, B, G>
where
    B: FnOnce(A) -> G + Copy,
    G: Future<Output = Result<R, E>>,
    E: From<Error>,
{
    type Output = Result<R, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let (callee, method) = (*this.callee, this.callee.method);
        let advanced = context::with(|log| {
            this.stage.advance(callee, log.ok_or_else(|| strayed(method))?, cx)
        });
        if let Err(error) = advanced {
            return Poll::Ready(Err(error.into()));
        }
        let Stage::Running(scope, call) = *this.stage else {
            return Poll::Pending;
        };
        if debugging::is_enabled() && this.arguments.is_some() {
            *this.span = open_span(method);
        }
        let _entered = this.span.as_deref().map(Span::enter);
        let make = || (*this.make)(this.arguments.take().expect("a body is made only once"));
        let result = match nested::poll_in(scope, this.body, make, cx) {
            Poll::Ready(Ending::Succeeded(value)) => Ok(value),
            Poll::Ready(Ending::Failed(error)) => Err(error),
            Poll::Ready(Ending::Panicked(panic)) => Err(panicked(method, panic).into()),
            Poll::Ready(Ending::Retried) => {
                *this.stage = Stage::Retried(scope, call);
                scope.with_log(|log| {
                    (*log.calls.state(call), log.retried) = (CallState::Retried, true);
                });
                return Poll::Pending;
            }
            Poll::Pending => {
                scope.with_log(|log| log.park_method(call, cx.waker()));
                return Poll::Pending;
            }
        };
        *this.stage = Stage::Over;
        scope.with_log(|log| log.end_method(scope, call));
        Poll::Ready(result)
    }
}

#[cold]
fn open_span(method: &Method) -> Option<Box<Span>> {
    let span = tracing::debug_span!("call", method = method.name);
    (!span.is_disabled()).then(|| Box::new(span))
}

#[cold]
fn panicked(method: &Method, panic: Box<dyn Any + Send>) -> Error {
    Error::panicked_in(method.name, &*panic)
}

#[cold]
fn strayed(method: &Method) -> Error {
    let name = method.name;
    Error::misuse(format_args!("a call of `{name}` was polled outside the block that began it"))
}
