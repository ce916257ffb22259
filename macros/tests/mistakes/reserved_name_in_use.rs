use transactors::transactor;

#[derive(Clone)]
struct Account(String);

#[transactor]
impl Account {
    #[mail]
    pub fn timer(&mut self) {
        self.0.clear();
    }
}

fn main() {
    let account = AccountRef::new(Account(String::new()));
    let _ = async { account.timer().await.is_ok() };
}
