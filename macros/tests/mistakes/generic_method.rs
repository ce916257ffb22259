use transactors::transactor;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    #[mail]
    pub fn add<T: Into<i64>>(&mut self, amount: T) {
        self.0 += amount.into();
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.add(1).await.is_ok() && account.mail().add(1).await.is_ok() };
}
