//! What the attribute makes of each kind of method. It is public, so that lints see its handles.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt::Debug;
use std::hash::Hash;

use crate::support::*;

/// An error of the user's own.
#[derive(Debug)]
pub enum Trouble {
    /// From a method.
    Empty,
    /// From the library.
    Engine(Error),
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Engine(error)
    }
}

/// A method of every shape.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Words(Vec<String>);

#[transactor]
impl Words {
    const MOST: usize = 2;

    /// A function without `self`, whose name is therefore free.
    pub fn new(first: &str) -> Self {
        Self(vec![first.to_owned()])
    }

    /// Borrows several things.
    pub async fn add(&mut self, word: &str, more: &[&str], last: Cow<'_, str>) {
        self.0.extend([&[word], more, &[&last]].concat().into_iter().map(str::to_owned));
    }

    /// Names `Self`.
    pub fn swap(&mut self, other: Self, _: [u8; Self::MOST]) -> Self {
        std::mem::replace(self, other)
    }

    /// Has patterns, and names that generated code also uses.
    pub fn sum(&self, (state, handle): (u8, u8), mut result: u8, r#type: u8) -> u8 {
        result += state + handle;
        result + r#type
    }

    /// Has an error type of its own.
    pub fn pop(&mut self) -> Result<String, Trouble> {
        let word = self.0.pop().ok_or(Trouble::Empty)?;
        assert!(!word.is_empty(), "an empty word");
        Ok(word)
    }

    /// Has another crate's `Result`.
    pub fn parse(&mut self) -> anyhow::Result<u8> {
        Ok(self.0.remove(0).parse()?)
    }

    /// Takes and returns what only looks borrowed.
    pub fn judge(&self, rule: fn(&str) -> bool) -> Option<&'static str> {
        self.0.iter().all(|word| rule(word)).then_some("fine")
    }

    /// Is given its own handle.
    pub fn myself(&self, cx: &transactors::Context<Words>) -> WordsRef {
        cx.me().clone()
    }

    pub(crate) fn count(&self) -> usize {
        self.key(0_u8)
    }

    /// Private, so it may be generic and have a reserved name.
    fn key<T>(&self, _: T) -> usize {
        self.0.len()
    }

    #[mail]
    fn clear(&mut self) {
        self.0.clear();
    }

    #[cfg(any())]
    pub fn absent(&self, _: NoSuchType) {}
}

/// Would clash with any of these that the attribute had put on the handle.
impl WordsRef {
    fn key(&self) {}
    fn clear(&self) {}
}

#[derive(Clone)]
struct Pile<T, const MOST: usize>(Vec<T>);

#[transactor]
impl<T, const MOST: usize> Pile<T, MOST>
where
    T: Clone + Send + Sync + 'static,
{
    #[mail]
    pub fn push(&mut self, item: T) -> Result<()> {
        self.0.push(item);
        refuse_if(self.0.len() > MOST)
    }

    pub async fn pop(&mut self) -> Result<T> {
        match self.0.pop() {
            Some(item) => Ok(item),
            None => retry().await,
        }
    }
}

#[derive(Clone)]
struct Ping(Option<PongRef>);

#[derive(Clone)]
struct Pong(PingRef);

#[transactor]
impl Ping {
    pub fn meet(&mut self, pong: Option<PongRef>) {
        self.0 = pong;
    }

    pub async fn ping(&self, left: u32) -> Result<u32> {
        match &self.0 {
            Some(pong) if left > 0 => Ok(pong.pong(left - 1).await? + 1),
            _ => Ok(0),
        }
    }
}

#[transactor]
impl Pong {
    pub async fn pong(&self, left: u32) -> Result<u32> {
        Ok(self.0.ping(left).await? + 1)
    }
}

/// Each holds the next, which the compiler follows to prove a handle `Send`.
macro_rules! layers {
    ($last:ident) => { layers!(@one $last, ()); };
    ($name:ident, $next:ident $(, $rest:ident)*) => {
        layers!(@one $name, <$next as Methods>::Ref);
        layers!($next $(, $rest)*);
    };
    (@one $name:ident, $next:ty) => {
        #[derive(Clone)]
        struct $name(Vec<$next>);

        #[transactor]
        impl $name {
            pub fn width(&self) -> usize {
                self.0.len()
            }
        }
    };
}
layers!(L0, L1, L2, L3, L4, L5, L6, L7, L8, L9, L10, L11, L12, L13, L14, L15);

fn send<F: Future + Send>(future: F) -> F {
    future
}

#[apply(on_both_runtimes)]
async fn arguments_may_be_borrowed_patterns_or_self() {
    let words = WordsRef::new(Words::new("a"));
    let owned = String::from("b");
    send(words.add(&owned, &["c", &owned], owned.as_str().into())).await.unwrap();
    assert_eq!(words.sum((1, 2), 3, 4).await.unwrap(), 10);
    assert_eq!(words.judge(|word| word.len() == 1).await.unwrap(), Some("fine"));
    assert_eq!(words.swap(Words::default(), [0; 2]).await.unwrap().0, ["a", "b", "c", "b", "b"]);
    assert_eq!(words.count().await.unwrap(), 0);
}

#[apply(on_both_runtimes)]
async fn a_result_is_returned_as_it_is_and_its_error_undoes_the_call() {
    let words = WordsRef::new(Words::new("x"));
    assert!(words.parse().await.unwrap_err().is::<std::num::ParseIntError>());
    assert_eq!(words.pop().await.unwrap(), "x");
    assert_fails!(words.pop().await, Trouble::Empty);
    let words = WordsRef::new(Words::new(""));
    let Err(Trouble::Engine(panic)) = words.pop().await else { panic!("it has not failed") };
    assert!(matches!(panic, Error::Panicked(_)));
}

#[apply(on_both_runtimes)]
async fn a_handle_is_equal_only_to_its_clones() {
    fn handle<T: Clone + Send + Sync + Debug + Eq + Hash>(handle: T) -> T {
        handle
    }
    let [one, other] = [(); 2].map(|()| handle(WordsRef::new(Words::default())));
    assert_ne!(one, other);
    assert_ne!(format!("{one:?}"), format!("{other:?}"));
    assert!(format!("{one:?}").starts_with("WordsRef("));
    let supplied = one.myself().await.unwrap();
    assert_eq!(supplied, one);
    let distinct = HashSet::from([one.clone(), one, supplied, other]);
    assert_eq!(distinct.len(), 2);
}

#[apply(on_both_runtimes)]
async fn a_private_mail_method_can_only_be_sent() {
    let words = WordsRef::new(Words::new("a"));
    words.key();
    words.clear();
    words.mail().clear().await.unwrap();
    atomic(|| async { wait_until(words.count().await? == 0).await }).await.unwrap();
}

#[apply(on_both_runtimes)]
async fn a_state_may_be_generic() {
    let pile = PileRef::new(Pile::<&str, 1>(Vec::new()));
    task(pile.mail().push("first")).await.unwrap();
    settle().await;
    assert_refused(pile.push("second").await);
    assert!(!task(pile.timer("unset").cancel()).await.unwrap());
    assert_eq!(pile.pop().await.unwrap(), "first");
}

#[apply(on_both_runtimes)]
async fn transactors_hold_and_call_each_other_in_a_circle() {
    let ping = PingRef::new(Ping(None));
    ping.meet(Some(PongRef::new(Pong(ping.clone())))).await.unwrap();
    assert_eq!(send(ping.ping(5)).await.unwrap(), 10);
}

#[apply(on_both_runtimes)]
async fn many_types_may_hold_each_other() {
    assert_eq!(L0Ref::new(L0(vec![L1Ref::new(L1(Vec::new()))])).width().await.unwrap(), 1);
}
