//! One call of a method: a scope of the caller's block, or else a block of its own.

use std::any::Any;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;
use tracing::Span;
use tracing::span::Entered;

use super::Methods;
use super::demands::CallError;
use super::handle::Handle;
use super::stack::{self, Boxed};
use crate::Error;
use crate::block::NamedBlock;
use crate::block::nested::{self, ScopeOutcome};
use crate::txn::{CallId, CallState, Method, Scope, TxnLog, Undo, context};
use crate::util::debugging;

impl<T: Methods> Handle<T> {
    /// Runs `body` as a call of `method`. `copy` clones the arguments for each attempt, and so is
    /// used only if the call is a block of its own.
    #[inline]
    pub fn call<A, B, G, R, E, C>(
        &self,
        method: &'static Method,
        arguments: A,
        copy: C,
        body: B,
    ) -> impl Future<Output = Result<R, E>> + use<T, A, B, G, R, E, C>
    where
        C: Fn(&A) -> A,
        B: FnOnce(A) -> G + Copy,
        G: Future<Output = Result<R, E>>,
        E: CallError,
    {
        let callee = Callee { address: self.address(), method };
        let launch = move |arguments| callee.block(arguments, copy, body);
        Call { nested: Nested::new(callee, arguments, body), launch: Some(launch), block: None }
    }

    /// Like `call`, for an async method. The future boxes its parts, since a chain of calls nests
    /// one for each link.
    #[inline]
    pub fn call_async<A, B, G, R, E, C>(
        &self,
        method: &'static Method,
        arguments: A,
        copy: C,
        body: B,
    ) -> impl Future<Output = Result<R, E>> + use<T, A, B, G, R, E, C>
    where
        C: Fn(&A) -> A,
        B: FnOnce(A) -> G + Copy,
        G: Future<Output = Result<R, E>>,
        E: CallError,
    {
        Callee { address: self.address(), method }.call_async(arguments, copy, body)
    }
}

pin_project! {
    /// The future of a call. The first poll decides between `nested`, inside a block, and `block`,
    /// which `launch` makes from the arguments.
    struct Call<A, B, G, L, F> {
        #[pin]
        nested: Nested<A, B, G>,
        launch: Option<L>,
        #[pin]
        block: Option<F>,
    }
}

impl<A, B, G, L: FnOnce(A) -> F, F> Call<A, B, G, L, F> {
    /// At the first poll, turns the call into a block of its own if it is in none.
    #[inline]
    fn launch_if_alone(mut self: Pin<&mut Self>) {
        if let Some(launch) = self.as_mut().project().launch.take()
            && !context::is_in_block()
        {
            self.launch(launch);
        }
    }

    /// Out of line, so that a chain of nested calls does not pay for this frame on the stack.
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
        self.as_mut().launch_if_alone();
        let this = self.project();
        match this.block.as_pin_mut() {
            Some(block) => block.poll(cx),
            None => this.nested.poll(cx),
        }
    }
}

/// The transactor and method that a call is for.
#[derive(Clone, Copy)]
pub(crate) struct Callee {
    pub(crate) address: usize,
    pub(crate) method: &'static Method,
}

impl Callee {
    /// Runs `body`, boxed, as a call of this method.
    #[inline]
    pub(crate) fn call_async<A, B, G, R, E>(
        self,
        arguments: A,
        copy: impl Fn(&A) -> A,
        body: B,
    ) -> impl Future<Output = Result<R, E>>
    where
        B: FnOnce(A) -> G + Copy,
        G: Future<Output = Result<R, E>>,
        E: CallError,
    {
        let body = move |arguments| Boxed::new(body(arguments));
        let launch = move |arguments| Box::pin(self.block(arguments, copy, body));
        Call { nested: Nested::new(self, arguments, body), launch: Some(launch), block: None }
    }

    /// A block that consists of this call alone.
    #[inline]
    fn block<A, B, G, R, E>(
        self,
        arguments: A,
        copy: impl Fn(&A) -> A,
        body: B,
    ) -> impl Future<Output = Result<R, E>>
    where
        B: FnOnce(A) -> G + Copy,
        G: Future<Output = Result<R, E>>,
        E: From<Error>,
    {
        NamedBlock::new(self.method.name, move || Nested::new(self, copy(&arguments), body))
    }
}

/// How far a call inside a block has got.
#[derive(Clone, Copy)]
enum Stage {
    Fresh,
    /// Waiting for an earlier call that is joined with this one to return.
    Queued(Scope, CallId),
    Running(Scope, CallId),
    /// The method has called `retry`. Joined calls wait until this one is dropped, which the
    /// caller's own `retry` is about to do.
    Retried(Scope, CallId),
    Over,
}

pin_project! {
    /// A call inside a block. `make` turns the arguments into the `body`.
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

    /// Rolls back a call that is dropped before it has returned.
    #[cold]
    fn withdraw(self: Pin<&mut Self>) {
        /// Ends the call, so that joined calls can run, even if the body's `Drop` panics.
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
    /// Opens the call if it is fresh, and marks it running once no joined call is ahead of it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn advance(&mut self, callee: &Callee, cx: &Context<'_>) -> Result<(), Error> {
        context::with(|log| {
            self.advance_in(log.ok_or_else(|| polled_outside(callee.method))?, callee, cx)
        })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn advance_in(
        &mut self,
        log: &mut TxnLog,
        callee: &Callee,
        cx: &Context<'_>,
    ) -> Result<(), Error> {
        let Callee { address, method } = *callee;
        let (scope, call) = match *self {
            Self::Fresh => {
                stack::check_room()?;
                let opened = log.open_method(address, method);
                opened.ok_or_else(|| log.method_deadlock(address, method))?
            }
            Self::Queued(scope, call) if scope.is_of(log) => (scope, call),
            Self::Queued(..) => return Err(polled_outside(method)),
            Self::Running(..) | Self::Retried(..) | Self::Over => return Ok(()),
        };
        *self = match log.try_begin_method(call, cx.waker()) {
            true => Self::Running(scope, call),
            false => Self::Queued(scope, call),
        };
        Ok(())
    }

    /// Records the result of one poll of the method, in the stage and in the log.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn record_poll<R, E: From<Error>>(
        &mut self,
        scope: Scope,
        call: CallId,
        method: &Method,
        polled: Poll<ScopeOutcome<R, E>>,
        cx: &Context<'_>,
    ) -> Poll<Result<R, E>> {
        let result = match polled {
            Poll::Ready(ScopeOutcome::Succeeded(value)) => Ok(value),
            Poll::Ready(ScopeOutcome::Failed(error)) => Err(error),
            Poll::Ready(ScopeOutcome::Panicked(panic)) => Err(panicked(method, panic).into()),
            Poll::Ready(ScopeOutcome::Retried) => {
                *self = Self::Retried(scope, call);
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
        *self = Self::Over;
        scope.with_log(|log| log.end_method(scope, call));
        Poll::Ready(result)
    }
}

impl<A, B, G, R, E> Future for Nested<A, B, G>
where
    B: FnOnce(A) -> G + Copy,
    G: Future<Output = Result<R, E>>,
    E: From<Error>,
{
    type Output = Result<R, E>;

    /// A chain of calls has one frame of this function for each link, so all else is kept in other
    /// functions.
    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let method = this.callee.method;
        if let Err(error) = this.stage.advance(this.callee, cx) {
            return refuse(error);
        }
        let Stage::Running(scope, call) = *this.stage else {
            return Poll::Pending;
        };
        let _entered = enter_span(this.span, method, this.arguments.is_some());
        let make = || (*this.make)(this.arguments.take().expect("a body is made only once"));
        let polled = nested::poll_in(scope, this.body, make, cx);
        this.stage.record_poll(scope, call, method, polled, cx)
    }
}

/// Enters the call's `tracing` span, which the first poll opens.
#[inline]
fn enter_span<'a>(
    span: &'a mut Option<Box<Span>>,
    method: &Method,
    is_new: bool,
) -> Option<Entered<'a>> {
    if debugging::is_enabled() && is_new {
        *span = open_span(method);
    }
    span.as_deref().map(Span::enter)
}

#[cold]
fn refuse<R, E: From<Error>>(error: Error) -> Poll<Result<R, E>> {
    Poll::Ready(Err(error.into()))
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
fn polled_outside(method: &Method) -> Error {
    let name = method.name;
    Error::misuse(format_args!("a call of `{name}` was polled outside the block that began it"))
}
