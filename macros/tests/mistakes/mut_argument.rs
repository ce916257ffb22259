use transactors::transactor;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    pub fn add_to(&self, total: &mut i64) {
        *total += self.0;
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.add_to(&mut 0).await.is_ok() };
}
