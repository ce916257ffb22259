use transactors::transactor;

struct Account(i64);

#[transactor]
impl Account {
    pub fn balance(&self) -> i64 {
        self.0
    }

    #[mail]
    pub async fn clear(&mut self) {
        self.0 = 0;
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.balance().await.is_ok() };
}
