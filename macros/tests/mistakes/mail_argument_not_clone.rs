use transactors::transactor;

struct Word(String);

#[derive(Clone)]
struct Account(String);

#[transactor]
impl Account {
    #[mail]
    pub async fn rename(&mut self, times: usize, word: Word) {
        self.0 = word.0.repeat(times);
    }
}

fn main() {
    let account = AccountRef::new(Account(String::new()));
    let _ = async { account.mail().rename(1, Word(String::new())).await.is_ok() };
}
