use transactors::transactor;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    pub fn add(&mut self, amount: impl Into<i64>) {
        self.0 += amount.into();
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.add(1).await.is_ok() };
}
