use transactors::transactor;

#[derive(Clone)]
struct Account(String);

#[transactor]
impl Account {
    pub fn name(&self) -> impl std::fmt::Display {
        self.0.clone()
    }
}

fn main() {
    let account = AccountRef::new(Account(String::new()));
    let _ = async { account.name().await.map(|name| name.to_string()) };
}
