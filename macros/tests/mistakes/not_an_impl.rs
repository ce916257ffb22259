use transactors::transactor;

#[transactor]
struct Account;

fn main() {
    let _ = Account;
}
