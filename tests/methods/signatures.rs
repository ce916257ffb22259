//! What else Rust allows on a method is kept, in memory and in a store.
#![deny(warnings)]

use serde::{Deserialize, Serialize};
use transactors::Store;

use crate::shape::Trouble;
use crate::support::*;

type AppResult<T> = Result<T, Trouble>;
type Done = Result<()>;

/// Named like an alias, which it is not.
#[derive(Debug, PartialEq)]
struct SearchResult(u8);

#[derive(Clone, Serialize, Deserialize)]
struct Token;

macro_rules! helper {
    () => {
        fn last(&self) -> u8 {
            self.0.last().copied().unwrap_or_default()
        }
    };
}

/// The same type and tests under `options`. `make` gives a new handle.
macro_rules! suite {
    ($module:ident, [$($options:tt)*], $make:expr) => {
        mod $module {
            use super::*;

            #[derive(Clone, Default, Serialize, Deserialize)]
            struct List(Vec<u8>);

            #[transactor(result = AppResult, result = super::Done, $($options)*)]
            #[allow(deprecated, reason = "it has a macro call, which makes only a helper")]
            impl List {
                #[cfg_attr(test, cfg_attr(true, mail), doc = "Has conditions.")]
                pub fn push(
                    &mut self,
                    #[cfg(false)] absent: NoSuchType,
                    #[cfg(test)] _cx: &Context<Self>,
                    #[cfg(test)] item: u8,
                    #[cfg(not(test))] item: NoSuchType,
                    #[cfg_attr(test, cfg(false))] (_, _): NoSuchType,
                ) {
                    self.0.push(item);
                }

                #[cfg_attr(test, cfg(false))]
                #[mail]
                pub fn absent(&self, _: NoSuchType) {}

                #[cfg(false)]
                pub fn mail(&self) {}

                #[cfg(false)]
                pub fn new(&self) {}

                #[cfg_attr(false, mail)]
                pub fn length<#[cfg(false)] T>(&self, _borrowed: &str) -> usize {
                    self.0.len()
                }

                #[mail]
                #[expect(non_snake_case)]
                fn Push(&mut self, ITEM: u8) {
                    self.0.push(ITEM);
                }

                #[mail]
                pub fn patterns(
                    &mut self,
                    [first, ..]: [u8; 2],
                    argument_0: u8,
                    Token: Token,
                    #[allow(non_snake_case)] LAST @ 0..: u8,
                ) {
                    self.0.extend([first, argument_0, LAST]);
                }

                #[must_use]
                #[inline(never)]
                #[allow(clippy::needless_arbitrary_self_type)]
                pub const extern "C" fn is_empty(self: &'_ Self) -> bool {
                    //! Has its docs inside.
                    self.0.is_empty()
                }

                #[mail]
                pub fn push_and_fail(&mut self) -> AppResult<u8> where Self: Sized {
                    self.0.push(0);
                    Err(Trouble::Empty)
                }

                pub async fn push_at_most(&mut self, most: usize) -> Done {
                    self.0.push(0);
                    refuse_if(self.0.len() > most)
                }

                pub fn search(&self) -> SearchResult {
                    SearchResult(self.last())
                }

                pub async fn at_least(&self, length: usize) -> Result<Vec<u8>> {
                    wait_until(self.0.len() >= length).await?;
                    Ok(self.0.clone())
                }

                helper!();
            }

            #[apply(on_both_runtimes)]
            async fn arguments_and_attributes_follow_their_conditions() {
                let list: ListRef = $make;
                list.push(1).await.unwrap();
                assert_eq!(list.length("").await.unwrap(), 1);
                list.mail().push(2).await.unwrap();
                assert_eq!(list.at_least(2).await.unwrap(), [1, 2]);
            }

            #[apply(on_both_runtimes)]
            async fn patterns_lints_and_qualifiers_are_kept() {
                let list: ListRef = $make;
                assert!(list.is_empty().await.unwrap());
                list.patterns([1, 0], 2, Token, 3).await.unwrap();
                list.mail().patterns([4, 0], 5, Token, 6).await.unwrap();
                list.mail().Push(7).await.unwrap();
                assert_eq!(list.at_least(7).await.unwrap(), [1, 2, 3, 4, 5, 6, 7]);
            }

            #[apply(on_both_runtimes)]
            async fn the_error_of_a_named_alias_undoes_its_call() {
                let list: ListRef = $make;
                assert_fails!(list.push_and_fail().await, Trouble::Empty);
                assert_refused(list.push_at_most(0).await);
                list.mail().push_and_fail().await.unwrap();
                list.mail().push(9).await.unwrap();
                assert_eq!(list.at_least(1).await.unwrap(), [9]);
                assert_eq!(list.search().await.unwrap(), SearchResult(9));
            }
        }
    };
}

suite!(in_memory, [], ListRef::new(List::default()));
suite!(
    stored,
    [stored = "list"],
    leak(Store::builder().with::<List>().open("memory:").await.unwrap()).get::<List>("key")
);

#[derive(Clone)]
struct Holder<T>(T);

#[transactor]
impl<T, #[cfg(false)] U> Holder<T>
where
    T: Clone + Send + Sync + 'static,
    Self: Clone,
{
    #[mail]
    pub fn reset(&mut self)
    where
        T: Default,
    {
        self.0 = T::default();
    }

    pub async fn wait_for(&self, value: T) -> Result<()>
    where
        T: PartialEq,
    {
        wait_until(self.0 == value).await
    }
}

#[apply(on_both_runtimes)]
async fn a_method_may_ask_more_of_the_states_parameters() {
    let holder = HolderRef::new(Holder(7));
    holder.mail().reset().await.unwrap();
    holder.wait_for(0).await.unwrap();
    let without_either = HolderRef::new(Holder(Token));
    assert!(!without_either.timer("unset").cancel().await.unwrap());
}
