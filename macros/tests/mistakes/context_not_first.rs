use transactors::transactor;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    pub fn add(&mut self, amount: i64, _: &transactors::Context<Self>) {
        self.0 += amount;
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = account;
}
