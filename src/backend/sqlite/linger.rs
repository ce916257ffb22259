//! A short spin before the writer's thread parks, since waking it would cost a lone client a fifth of a
//! quick sync.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::task::AtomicWaker;

const MOMENT: Duration = Duration::from_micros(150);

struct Flag(AtomicBool, AtomicWaker);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
        self.1.wake();
    }
}

/// Keeps the thread awake for a moment after each write, for as long as the next comes that soon.
pub(super) fn lingering(mut writer: BoxFuture<'static, ()>) -> impl Future<Output = ()> {
    let flag = Arc::new(Flag(AtomicBool::new(false), AtomicWaker::new()));
    let (waker, mut idle_since) = (Waker::from(flag.clone()), Instant::now());
    poll_fn(move |cx| {
        let is_busy = idle_since.elapsed() < MOMENT;
        flag.1.register(cx.waker());
        flag.0.store(false, SeqCst);
        let polled = writer.as_mut().poll(&mut Context::from_waker(&waker));
        idle_since = Instant::now();
        while is_busy
            && polled.is_pending()
            && !flag.0.load(SeqCst)
            && idle_since.elapsed() < MOMENT
        {
            std::thread::yield_now();
        }
        polled
    })
}
