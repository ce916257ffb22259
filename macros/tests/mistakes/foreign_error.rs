use transactors::transactor;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    pub fn check(&self) -> Result<i64, String> {
        Ok(self.0)
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.check().await.is_ok() };
}
