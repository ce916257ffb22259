use transactors::transactor;

#[derive(Clone)]
struct Account(String);

#[transactor]
impl Account {
    pub async fn first<I>(&self, mut items: I) -> Option<I::Item>
    where
        I: Iterator,
    {
        items.next()
    }
}

fn main() {
    let account = AccountRef::new(Account(String::new()));
    let _ = async { account.first(0..3).await.is_ok() };
}
