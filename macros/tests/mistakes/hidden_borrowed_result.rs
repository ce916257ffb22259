use transactors::transactor;

#[derive(Clone)]
struct Account(String);

#[transactor]
impl Account {
    pub fn name(&self) -> std::borrow::Cow<str> {
        self.0.as_str().into()
    }
}

fn main() {
    let account = AccountRef::new(Account(String::new()));
    let _ = async { account.name().await.is_ok() };
}
