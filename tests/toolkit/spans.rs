//! Spans and events, as a subscriber sees them.

use std::cell::RefCell;
use std::fmt::{Debug, Write};
use std::sync::Once;

use tracing::field::Field;
use tracing::span::{Attributes, Id};
use tracing::{Event, Instrument, Subscriber};
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use transactors::{
    Addr, Block, Mailbox, Reply, Result, TVar, Transactor, atomic, spawn, transactor,
};

use crate::support::{gate, leak, paused, settle, start_as};

#[derive(Clone, Default)]
struct Record {
    /// Each span by its path from the root.
    opened: Vec<String>,
    fields: Vec<String>,
    closed: usize,
    links: Vec<(String, String)>,
    events: Vec<String>,
}

thread_local! {
    /// Only a thread that has one is traced.
    static RECORD: RefCell<Option<Record>> = const { RefCell::new(None) };
}

fn note(change: impl FnOnce(&mut Record)) {
    RECORD.with_borrow_mut(|record| record.as_mut().map(change));
}

fn recorded() -> Record {
    RECORD.with_borrow(|record| record.clone().unwrap())
}

fn traced(test: impl Future<Output = Result<()>>) {
    RECORD.set(Some(Record::default()));
    paused(test);
    RECORD.set(None);
}

/// One subscriber for the process, since `tracing` caches for all threads what is enabled.
pub fn install_recorder() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let wanted = dynamic_filter_fn(|_, _| RECORD.with_borrow(Option::is_some));
        let subscriber = tracing_subscriber::registry().with(Recorder).with(wanted);
        tracing::subscriber::set_global_default(subscriber).unwrap();
    });
}

struct Recorder;

fn path<S: Subscriber + for<'a> LookupSpan<'a>>(id: &Id, cx: &Context<'_, S>) -> String {
    let scope = cx.span_scope(id).expect("the span is still open");
    scope.from_root().map(|span| span.name()).collect::<Vec<_>>().join("/")
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Recorder {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, cx: Context<'_, S>) {
        attributes.record(&mut |field: &Field, value: &dyn Debug| {
            note(|record| record.fields.push(format!("{field}={value:?}")));
        });
        note(|record| record.opened.push(path(id, &cx)));
    }

    fn on_follows_from(&self, id: &Id, cause: &Id, cx: Context<'_, S>) {
        note(|record| record.links.push((path(cause, &cx), path(id, &cx))));
    }

    fn on_event(&self, event: &Event<'_>, cx: Context<'_, S>) {
        let mut line = cx.event_span(event).map(|span| path(&span.id(), &cx)).unwrap_or_default();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        note(|record| record.events.push(line));
    }

    fn on_close(&self, _: Id, _: Context<'_, S>) {
        note(|record| record.closed += 1);
    }
}

/// Passes each request on, if it has anyone to pass it to.
struct Relay(Option<Addr<Reply<()>>>);

impl Transactor for Relay {
    type Message = Reply<()>;

    async fn act(&mut self, mailbox: &Mailbox<Reply<()>>) -> Result<()> {
        let relay = async |reply: Reply<()>| {
            tokio::task::yield_now().await;
            tracing::info!("handled");
            if let Some(next) = &self.0 {
                next.ask(|reply| reply).await?;
            }
            reply.send(());
            Ok(())
        };
        mailbox.serve(relay).await
    }
}

const HANDLING: &str = "transactor/handle";

fn link(from: &str) -> (String, String) {
    (from.into(), HANDLING.into())
}

#[test]
fn a_handling_lies_in_its_transactor_and_follows_from_a_plain_asker() {
    traced(async {
        let relay = spawn(Relay(None));
        relay.ask(|reply| reply).instrument(tracing::info_span!("request")).await?;
        assert_eq!(recorded().links, [link("request")]);
        assert!(recorded().events.contains(&format!("{HANDLING} message=handled")));
        Ok(())
    });
}

#[test]
fn handlings_inside_a_block_follow_from_it_and_from_each_other() {
    traced(async {
        let relay = spawn(Relay(Some(spawn(Relay(None)))));
        atomic(|| relay.ask(|reply| reply)).await?;
        assert_eq!(recorded().links, [link("block"), link(HANDLING)]);
        let handled = format!("{HANDLING} message=handled");
        assert_eq!(recorded().events.iter().filter(|event| **event == handled).count(), 2);
        Ok(())
    });
}

#[test]
fn the_link_holds_when_the_asker_has_given_up() {
    traced(async {
        let relay = spawn(Relay(None));
        let mut ask = Box::pin(relay.ask(|reply| reply).instrument(tracing::info_span!("request")));
        assert!(futures::poll!(&mut ask).is_pending());
        drop(ask);
        settle().await;
        assert_eq!(recorded().links, [link("request")]);
        Ok(())
    });
}

#[test]
fn spans_neither_stay_open_nor_deepen_over_many_requests() {
    traced(async {
        let relay = spawn(Relay(Some(spawn(Relay(None)))));
        for _ in 0..100 {
            relay.ask(|reply| reply).await?;
            atomic(|| relay.ask(|reply| reply)).await?;
        }
        settle().await;
        let Record { opened, closed, .. } = recorded();
        assert_eq!(opened.iter().filter(|path| *path == HANDLING).count(), 400);
        assert!(opened.iter().all(|path| ["transactor", HANDLING, "block"].contains(&&**path)));
        assert_eq!(opened.len() - closed, 2, "only the transactors' own are left");
        Ok(())
    });
}

#[test]
fn a_rerun_is_an_event_in_its_block_that_names_the_cause_and_the_variable() {
    traced(async {
        let (price, held) = (leak(TVar::new(0).named("price")), gate());
        let quote = start_as(Block::new().name("quote"), move || async move {
            price.get().await;
            held.pass().await;
            Ok(())
        });
        let quote = quote.await;
        price.set(1).await;
        held.open().await;
        quote.result().await?;
        let rerun = r#"block message=rerun cause=conflict subject=variable `price` block="quote""#;
        assert_eq!(recorded().events, [rerun]);
        assert_eq!(recorded().opened, ["block"], "one span covers both attempts");
        Ok(())
    });
}

#[derive(Clone)]
struct Greeter;

#[transactor]
impl Greeter {
    pub async fn greet(&self, next: Option<&GreeterRef>) -> Result<()> {
        tokio::task::yield_now().await;
        tracing::info!("hello");
        match next {
            Some(next) => next.greet(None).await,
            None => Ok(()),
        }
    }
}

#[test]
fn a_call_is_a_span_that_names_its_method() {
    traced(async {
        GreeterRef::new(Greeter).greet(Some(&GreeterRef::new(Greeter))).await?;
        let Record { events, fields, opened, closed, .. } = recorded();
        assert_eq!(events, ["block/call message=hello", "block/call/call message=hello"]);
        assert_eq!(fields, ["name", "method", "method"].map(|f| format!("{f}=\"Greeter::greet\"")));
        assert_eq!(opened.len(), closed);
        Ok(())
    });
}
