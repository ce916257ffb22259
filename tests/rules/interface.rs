//! Bounds, errors and spawned transactors.

use std::cell::Cell;
use std::fmt::Debug;

use crate::support::*;

/// Neither `Debug` nor `Sync`.
#[derive(Clone)]
struct Opaque(#[expect(dead_code, reason = "only its bounds matter")] Cell<u8>);

const _: () = {
    const fn shared<T: Send + Sync + Debug>() {}
    const fn handle<T: Clone + Send + Sync + Debug>() {}
    const fn error<T: Clone + std::error::Error + Send + Sync + 'static>() {}
    handle::<Addr<Opaque>>();
    handle::<Reply<Opaque>>();
    handle::<TVar<u8>>();
    handle::<Barrier>();
    shared::<Mailbox<Opaque>>();
    error::<Error>();
    error::<manual::Conflict>();
    error::<TrySendError<fn()>>();
};

#[test]
fn an_abort_shows_its_reason_and_gives_it_back() {
    let error = Error::abort(Refused).clone();
    assert!(matches!(error, Error::Aborted(..)));
    assert!(error.to_string().contains("refused on purpose"));
    assert_eq!(error.reason(), Some(&Refused));
    assert!(error.reason::<std::fmt::Error>().is_none());
    assert!(Error::Closed.reason::<Refused>().is_none());
    assert!(Error::abort("no funds").to_string().contains("no funds"));
}

#[test]
fn a_failed_try_send_converts_without_its_message() {
    let message = || Opaque(Cell::new(0));
    assert!(format!("{:?}", TrySendError::Full(message())).contains("Full"));
    assert!(matches!(TrySendError::Full(message()).into(), Error::Full));
    assert!(matches!(TrySendError::Closed(message()).into(), Error::Closed));
}

#[apply(on_both_runtimes)]
async fn try_atomic_returns_the_users_own_error_type() {
    #[derive(Debug)]
    enum Failure {
        Own,
        Library(Error),
    }
    impl From<Error> for Failure {
        fn from(error: Error) -> Self {
            Self::Library(error)
        }
    }
    let effects = Effects::new();
    let own = try_atomic(|| async {
        effects.cause().await?;
        Err::<(), _>(Failure::Own)
    });
    assert_fails!(own.await, Failure::Own);
    effects.assert_none().await;
    let misuse = try_atomic(async || Ok::<(), Failure>(retry().await?));
    assert_fails!(misuse.await, Failure::Library(Error::Misuse(..)));
}

/// Ends in the given way on its first message.
struct Quitter(fn() -> Result<()>);

impl Transactor for Quitter {
    type Message = Option<Reply<()>>;

    async fn act(&mut self, mailbox: &Mailbox<Self::Message>) -> Result<()> {
        mailbox.receive_if(Option::is_none).await?;
        (self.0)()
    }
}

#[apply(on_both_runtimes)]
async fn a_transactor_that_ends_in_any_way_closes_its_mailbox() {
    for end in [|| Ok(()), refuse, crash] {
        let addr = leak(spawn(Quitter(end)));
        let asker = start(addr.ask(Some)).await;
        addr.send(None).await.unwrap();
        assert_fails!(asker.await, Error::Closed);
        assert_fails!(addr.send(None).await, Error::Closed);
    }
}

#[apply(on_paused_clock)]
async fn a_transactor_that_fails_is_logged() {
    let warnings = warnings();
    spawn(Quitter(refuse)).send(None).await.unwrap();
    settle().await;
    assert!(warnings.text().contains("refused on purpose"));
}

#[apply(on_both_runtimes)]
async fn what_could_never_end_inside_a_block_is_misuse() {
    let (_, inbox) = channel::<()>();
    assert_fails!(atomic(|| inbox.serve(async |()| Ok(()))).await, Error::Misuse(..));
    assert_fails!(atomic(async || atomic_blocking(async || Ok(()))).await, Error::Misuse(..));
}

#[apply(on_paused_clock)]
async fn limits_may_be_zero_or_endless() {
    let (addr, inbox) = channel::<Reply<()>>();
    let ask = || addr.ask(|reply| reply);
    assert_fails!(Block::new().timeout(Duration::ZERO).run(ask).await, Error::Timeout);
    start(inbox.receive()).await;
    assert_fails!(Block::new().stall_limit(Duration::ZERO).run(ask).await, Error::Stalled(..));
    let endless = Block::new().timeout(Duration::MAX).stall_limit(Duration::MAX);
    let endless = start(endless.run(ask)).await;
    sleep(HOUR).await;
    assert!(endless.is_waiting().await);
}
