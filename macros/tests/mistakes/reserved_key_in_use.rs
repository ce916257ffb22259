use transactors::transactor;

#[derive(Clone)]
struct Account(String);

#[transactor]
impl Account {
    pub fn key(&self) -> usize {
        self.0.len()
    }
}

fn main() {
    let account = AccountRef::new(Account(String::new()));
    let _ = async { account.key().await.is_ok() };
}
