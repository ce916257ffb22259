use transactors::{Error, Store};

struct Refusal;

impl From<Error> for Refusal {
    fn from(_: Error) -> Self {
        Self
    }
}

async fn pay(store: &Store) -> Result<(), Refusal> {
    Ok(store.once("order 7", || async { Err(Refusal) }).await?)
}

fn main() {
    let _ = pay;
}
