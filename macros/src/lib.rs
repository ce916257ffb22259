//! The `#[transactor]` attribute. Use it through the `transactors` crate, which has all its logic.

mod attributes;
mod call;
mod conditions;
mod expand;
mod index;
mod method;
mod options;
mod stored;
mod types;

use proc_macro::TokenStream;

/// Makes a transactor of a struct: put it on the `impl` that has its methods.
///
/// For `impl Account` it makes the handle `AccountRef`. Each method that is not private and takes
/// `&self` or `&mut self` becomes an async method of the handle. A call is a nested part of the
/// caller's block, or else a block of its own. An `Err` or a panic undoes it.
///
/// ```
/// use transactors::{Result, atomic, transactor, wait_until};
///
/// #[derive(Clone)]
/// pub struct Account { balance: i64 }
///
/// #[transactor]
/// impl Account {
///     pub fn balance(&self) -> i64 { self.balance }
///
///     #[mail]
///     pub fn deposit(&mut self, amount: i64) { self.balance += amount }
///
///     pub async fn pay(&mut self, to: &AccountRef, amount: i64) -> Result<()> {
///         wait_until(self.balance >= amount).await?;
///         self.balance -= amount;
///         to.deposit(amount).await
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// let [ann, bob] = [0, 0].map(|balance| AccountRef::new(Account { balance }));
/// ann.mail().deposit(50).await?;
/// ann.pay(&bob, 30).await?; // waits for the deposit
/// let both = atomic(|| async { Ok((ann.balance().await?, bob.balance().await?)) });
/// assert_eq!(both.await?, (20, 30));
/// # Ok(()) }
/// ```
///
/// | In the `impl` | On the handle |
/// | --- | --- |
/// | `-> Result<T>`, or `-> Result<T, E>` with `E: From<Error>` | the same |
/// | `-> AppResult<T>`, an alias of those, under `#[transactor(result = AppResult)]` | the same |
/// | `-> T` | `Result<T>` |
/// | a first argument `&Context<Self>` | supplied for the caller |
/// | `#[mail]` | also on `handle.mail()` and `handle.timer(name).after(delay)` |
/// | a private method, or a function without `self` | nothing |
///
/// The state is `Clone + Send + Sync`, and a `&mut self` call clones it for a rollback. Arguments
/// are `Clone` or shared references, and those of a `#[mail]` method are owned. The handle keeps
/// the names `new`, `key`, `mail` and `timer` for itself. Like any block, a method may run more
/// than once, so its I/O belongs in `on_commit`.
///
/// The attribute cannot see methods that a macro call inside the `impl` makes, and warns of such a
/// call. Have the macro write the whole `impl`, or move the call to another `impl`.
///
/// # Stored transactors
///
/// With the `store` feature, `#[transactor(stored = "account")]` makes one that lives in a `Store`
/// under that name. Its state is also `Default`, `Serialize` and `Deserialize`, as are the arguments
/// of its `#[mail]` methods. Its handle comes from `Store::get`, and has `key` in place of `new`.
///
/// Add `version = 2, upgrade = a_function` when the state changes shape. The function is a
/// `fn(from: u32, json: &str) -> Result<Self>`, and reads any earlier version. They start at 1.
///
/// With `must_exist`, the state needs no `Default`. Only `Store::insert` makes one, and a call on one that
/// is not there gives `NotFound`.
///
/// | On a method that takes only `&self` | Lists the transactor |
/// | --- | --- |
/// | `#[index]` | under the key that it returns, or not at all for `None` |
/// | `#[index(many)]` | under each key in the collection that it returns |
/// | `#[index(unique)]` | and fails a call that would give a second transactor that key |
/// | `#[index(version = 2)]` | anew, after what the method computes has changed |
///
/// Such a method becomes a function of the handle's type, which takes the `Store` and gives an
/// `index::Query`. `docs/querying.md` in the `transactors` package teaches that.
///
/// # Dropping a future
///
/// Dropping the future of a call rolls the call back, as with `atomic`. Dropping that of mail
/// leaves it unsent. `docs/methods.md` in the `transactors` package has all the rules and limits.
#[proc_macro_attribute]
pub fn transactor(options: TokenStream, item: TokenStream) -> TokenStream {
    expand::transactor(options.into(), item.into()).into()
}
