//! One-way calls, and the task that exists only to handle them.

use crate::fixtures::*;
use crate::support::*;

#[apply(on_both_runtimes)]
async fn mail_is_sent_only_if_its_block_commits() {
    let (diary, watched) = diary();
    let diary = leak(diary);
    hold(move || diary.mail().note(1)).await.abort().await;
    let second = hold(move || diary.mail().note(2)).await;
    assert_eq!(watched.entries.entries(), [0_u32; 0]);
    second.commit().await;
    settle().await;
    assert_eq!(watched.entries.entries(), [2]);
}

#[apply(on_both_runtimes)]
async fn mail_from_one_task_is_handled_in_order() {
    let (diary, watched) = diary();
    for entry in 0..3000 {
        match entry % 3 {
            0 => atomic(|| diary.mail().note(entry)).await.unwrap(),
            _ => diary.mail().note(entry).await.unwrap(),
        }
        if entry % 7 == 0 {
            yield_now().await;
        }
    }
    settle().await;
    assert!(watched.entries.entries().into_iter().eq(0..3000));
}

#[derive(Clone)]
struct Numberer {
    next: u32,
    diary: DiaryRef,
}

#[transactor]
impl Numberer {
    pub async fn send_next(&mut self) -> Result<()> {
        self.next += 1;
        self.diary.mail().note(self.next).await
    }
}

#[apply(on_both_runtimes)]
async fn mail_from_one_transactor_is_in_order_though_a_commit_is_slow() {
    let (diary, watched) = diary();
    let (elsewhere, dropped) = (elsewhere(), counter());
    // A letter that is set aside keeps the task that serves the diary on the other runtime.
    elsewhere.spawn(diary.mail().note_once_open(0));
    let numberer = leak(NumbererRef::new(Numberer { next: 0, diary }));
    // The copy that is kept for a put-back is dropped in the middle of the commit.
    let (addr, inbox) = channel();
    let interrupt = OnDrop(move || {
        if dropped.bump() == 2 {
            elsewhere.spawn(numberer.send_next());
        }
    });
    addr.try_send(interrupt).unwrap();
    let block = atomic(|| async {
        drop(inbox.receive().await?);
        numberer.send_next().await
    });
    block.await.unwrap();
    elsewhere.run();
    assert_eq!(watched.entries.entries(), [1, 2]);
}

#[apply(on_both_runtimes)]
async fn a_call_does_not_wait_for_earlier_mail() {
    let account = account(0);
    let block = atomic(|| async {
        account.mail().deposit(5).await?;
        account.balance().await
    });
    assert_eq!(block.await.unwrap(), 0);
    account.take(5).await.unwrap();
}

#[apply(on_both_runtimes)]
async fn failing_mail_is_a_dead_letter_with_its_method_and_arguments() {
    let (account, refused, exploded) = (account(0), dead_letters(), dead_letters());
    account.mail().withdraw(7001).await.unwrap();
    account.mail().explode(7002).await.unwrap();
    account.mail().deposit(1).await.unwrap();
    settle().await;
    assert_eq!(balance(account).await, 1);

    let [letter] = &letters_with(&refused, (7001_i64,))[..] else { panic!("not one letter") };
    assert_eq!((letter.recipient(), letter.method()), (Some("Account"), Some("Account::withdraw")));
    assert_eq!(letter.cause().reason(), Some(&Refused));
    let text = "mail for `Account::withdraw` was not handled: refused on purpose";
    assert_eq!(letter.to_string(), text);
    let [letter] = &letters_with(&exploded, (7002_i64,))[..] else { panic!("not one letter") };
    assert!(matches!(letter.cause(), Error::Panicked(_)));
}

#[derive(Clone)]
struct Failer;

#[derive(Debug)]
struct OnlyDebug;

struct Mute;

#[transactor]
impl Failer {
    #[mail]
    fn with_anyhow(&self, _mark: i8) -> anyhow::Result<u8> {
        anyhow::bail!("from anyhow")
    }

    #[mail]
    fn with_own(&self, _mark: i8) -> Result<(), Refused> {
        Err(Refused)
    }

    #[mail]
    fn with_debug(&self, _mark: i8) -> Result<(), OnlyDebug> {
        Err(OnlyDebug)
    }

    #[mail]
    fn with_mute(&self, _mark: i8) -> Result<(), Mute> {
        Err(Mute)
    }
}

#[apply(on_paused_clock)]
async fn a_dead_letter_keeps_what_it_can_of_any_error_type() {
    let (mail, dead) = (FailerRef::new(Failer).mail(), dead_letters());
    tokio::try_join!(mail.with_anyhow(1), mail.with_own(1), mail.with_debug(1), mail.with_mute(1))
        .unwrap();
    settle().await;
    let letters = letters_with(&dead, (1_i8,));
    let causes: Vec<_> = letters.iter().map(|letter| letter.cause().to_string()).collect();
    assert_eq!(
        causes,
        ["from anyhow", "refused on purpose", "OnlyDebug", "a `methods::mail::Mute`"]
    );
    assert_eq!(letters[1].cause().reason(), Some(&Refused));
}

#[apply(on_both_runtimes)]
async fn mail_that_retries_is_set_aside_and_overtaken() {
    let (diary, watched) = diary();
    diary.mail().note_once_open(1).await.unwrap();
    diary.mail().note(2).await.unwrap();
    settle().await;
    assert_eq!(watched.entries.entries(), [2]);
    diary.open().await.unwrap();
    drop(diary);
    settle().await;
    assert_eq!(watched.entries.entries(), [2, 1]);
}

#[apply(on_both_runtimes)]
async fn mail_keeps_its_transactor_alive() {
    let ((diary, watched), go) = (diary(), gate());
    let mail = diary.mail();
    mail.note_after(9, passing(go)).await.unwrap();
    mail.note_once_open(7).await.unwrap();
    mail.count_down(2).await.unwrap();
    drop((diary, mail.open().await, mail));
    settle().await;
    assert!(watched.is_alive());
    go.open_and_settle().await;
    assert_eq!(watched.entries.entries(), [9, 2, 7, 1, 0]);
    assert!(!watched.is_alive());
}

#[apply(on_paused_clock)]
async fn mail_that_is_set_aside_dies_with_the_last_handle_and_letter() {
    let ((diary, watched), dead, idle) = (diary(), dead_letters(), tasks());
    diary.mail().note_once_open(7003).await.unwrap();
    let (last, go) = (leak(std::sync::Mutex::new(Some(diary))), gate());
    let opener = start(atomic(move || async move {
        let diary = last.lock().unwrap().take().unwrap();
        diary.mail().open().await?;
        drop(diary);
        go.pass().await;
        refuse()
    }))
    .await;
    assert!(watched.is_alive(), "the pending letter may yet wake it");
    go.open_and_settle().await;
    assert_refused(opener.await);
    let [letter] = &letters_with(&dead, (7003_u32,))[..] else { panic!("not one letter") };
    assert!(matches!(letter.cause(), Error::Closed));
    assert_eq!((watched.is_alive(), tasks()), (false, idle));
}

#[apply(on_paused_clock)]
async fn a_transactor_has_a_task_only_while_it_has_mail() {
    let (idle, account) = (tasks(), account(0));
    account.deposit(1).await.unwrap();
    assert_eq!(tasks(), idle);
    for _ in 0..2 {
        account.mail().deposit(1).await.unwrap();
        account.mail().deposit(1).await.unwrap();
        assert_eq!(tasks(), idle + 1);
        settle().await;
        assert_eq!(tasks(), idle);
    }
    hold(move || account.mail().deposit(1)).await.abort().await;
    settle().await;
    assert_eq!((tasks(), balance(account).await), (idle, 5));
}
