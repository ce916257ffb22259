use transactors::transactor;

#[derive(Clone)]
struct Account(String);

#[transactor]
impl Account {
    pub fn new(&self) -> Self {
        self.clone()
    }
}

fn main() {
    let account = AccountRef::new(Account(String::new()));
    let _ = account;
}
