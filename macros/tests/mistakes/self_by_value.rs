use transactors::transactor;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    pub fn close(self) -> i64 {
        self.0
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.close().await.is_ok() };
}
