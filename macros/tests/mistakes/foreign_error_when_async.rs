use transactors::transactor;

#[derive(Clone)]
struct Account(String);

#[transactor]
impl Account {
    #[mail]
    pub async fn check(&self) -> Result<usize, String> {
        Ok(self.0.len())
    }
}

fn main() {
    let account = AccountRef::new(Account(String::new()));
    let _ = async { account.check().await.is_ok() };
}
