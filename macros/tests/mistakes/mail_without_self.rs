use transactors::transactor;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    #[mail]
    pub fn open() {}
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = account;
}
