//! Errors and snapshots name the type and the method.

use transactors::inspect::{BlockId, BlockInfo, WaitKind, current_block, snapshot};

use crate::fixtures::*;
use crate::support::*;

#[apply(on_paused_clock)]
async fn a_panic_names_its_method() {
    let error = account(0).explode(1).await.unwrap_err();
    assert_eq!(error.to_string(), "panicked: boom (in `Account::explode`)");
}

#[apply(on_paused_clock)]
async fn a_stall_names_the_method_and_the_transactor() {
    let (account, barrier) = (account(0), leak(Barrier::new(2)));
    let parties = [1, 2].map(|_| task(account.write(1, job(move || barrier.wait()))));
    let error = futures::future::select_all(parties).await.0.unwrap_err().to_string();
    assert!(error.starts_with("stalled: block `Account::write` "), "{error}");
    assert!(error.contains("over transactor `Account`."), "{error}");
}

#[apply(on_paused_clock)]
async fn the_next_block_does_not_inherit_the_name_of_a_call() {
    let ids = log();
    account(0).deposit(1).await.unwrap();
    let _parked = start(atomic(move || noted(ids, passing(gate())).run())).await;
    assert_eq!(sight(ids).name, None);
}

/// Notes the id of its block, and then runs `next`.
fn noted(ids: &'static Log<BlockId>, next: Job) -> Job {
    job(move || {
        ids.push(current_block().unwrap());
        next.clone().run()
    })
}

fn sight(ids: &Log<BlockId>) -> BlockInfo {
    snapshot().block(ids.entries()[0]).unwrap().clone()
}

#[apply(on_paused_clock)]
async fn a_snapshot_shows_the_methods_that_a_block_is_in() {
    let (from, to, outer, ids) = (account(1), account(0), account(0), log());
    let _holder = hold(move || to.deposit(1)).await;
    let _payer = start(outer.read(noted(ids, job(move || from.pay(to, 1))))).await;
    let block = sight(ids);
    assert_eq!(block.methods, ["Account::read", "Account::pay", "Account::deposit"]);
    assert!(
        block.to_string().ends_with(" Account::read in Account::pay, Account::deposit (parked)")
    );
    assert_eq!(block.waits[0].to_string(), "waits for transactor `Account`");
    assert_eq!(block.waits[0].resource.as_ref().unwrap().name(), Some("Account"));
}

#[apply(on_paused_clock)]
async fn a_snapshot_shows_mail_that_is_set_aside() {
    let (empty, ids) = (account(0), log());
    let (diary, _) = diary();
    diary.mail().note_after(1, noted(ids, job(move || empty.take(1)))).await.unwrap();
    settle().await;
    let block = sight(ids);
    assert_eq!(block.name, Some("Diary::note_after"));
    assert_eq!(block.methods, ["Diary::note_after", "Account::take"]);
    assert_eq!(block.serving.unwrap().name(), Some("Diary"));
    assert_eq!(block.waits[0].kind, WaitKind::Change);
}
