use transactors::transactor;

#[derive(Clone)]
struct Account(String);

#[transactor]
impl Account {
    #[mail]
    pub fn rename(&mut self, name: std::borrow::Cow<str>) {
        self.0 = name.into_owned();
    }
}

fn main() {
    let account = AccountRef::new(Account(String::new()));
    let _ = async { account.mail().rename("a".into()).await.is_ok() };
}
