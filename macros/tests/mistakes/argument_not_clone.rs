use transactors::transactor;

struct Coin(i64);

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    pub fn add(&mut self, coin: Coin) {
        self.0 += coin.0;
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.add(Coin(1)).await.is_ok() };
}
