use transactors::transactor;

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    #[mail]
    pub fn label(&mut self, text: &str) {
        self.0 = text.len() as i64;
    }
}

fn main() {
    let account = AccountRef::new(Account(0));
    let _ = async { account.label("a").await.is_ok() && account.mail().label("b").await.is_ok() };
}
