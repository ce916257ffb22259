use transactors::transactor;

type Outcome = transactors::Result<i64>;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    #[mail]
    pub fn check(&self) -> Outcome {
        Ok(self.0)
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.check().await.is_ok() };
}
