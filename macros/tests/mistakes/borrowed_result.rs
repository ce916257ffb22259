use transactors::transactor;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    pub fn balance(&self) -> Option<&i64> {
        Some(&self.0)
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.balance().await.is_ok() };
}
