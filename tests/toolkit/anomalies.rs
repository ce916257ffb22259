//! The anomalies of the Hermitage suite, none of which a serializable system may show.
//!
//! Each test steers blocks into the interleaving that brings the anomaly out. Where a database
//! would fail a transaction, a block runs again, so the tests judge what was seen and committed.

use transactors::{Result, TMap, TVar};

use crate::support::{gate, leak, paused, refuse, seen, sorted, start};

type Table = &'static TMap<u32, u32>;

fn rows() -> (&'static TVar<u32>, &'static TVar<u32>) {
    (leak(TVar::new(10)), leak(TVar::new(20)))
}

async fn table() -> Result<Table> {
    let table = leak(TMap::new());
    table.insert(1, 10).await?;
    table.insert(2, 20).await?;
    Ok(table)
}

async fn keys_where(table: Table, wanted: impl Fn(u32) -> bool) -> Result<Vec<u32>> {
    let entries = table.entries().await?.into_iter();
    Ok(sorted(entries.filter(|(_, value)| wanted(*value)).map(|(key, _)| key).collect()))
}

#[test]
fn g0_writes_of_two_blocks_do_not_interleave() {
    paused(async {
        let ((x, y), halfway) = (rows(), gate());
        let first = start(move || async move {
            x.set(11).await;
            halfway.pass().await;
            y.set(21).await;
            Ok(())
        })
        .await;
        let second = start(move || async move {
            x.set(12).await;
            y.set(22).await;
            Ok(())
        })
        .await;
        halfway.open().await;
        first.result().await?;
        second.result().await?;
        assert_eq!((x.load(), y.load()), (12, 22));
        Ok(())
    });
}

#[test]
fn g1a_a_write_that_is_rolled_back_is_never_read() {
    paused(async {
        let ((x, _), written, reads) = (rows(), gate(), seen());
        let writer = start(move || async move {
            x.set(101).await;
            written.pass().await;
            refuse::<()>()
        })
        .await;
        let reader = start(move || async move { Ok(reads.note(x.get().await)) }).await;
        assert_eq!(x.load(), 10);
        written.open().await;
        assert!(writer.result().await.is_err());
        reader.result().await?;
        assert_eq!(reads.all(), [10]);
        Ok(())
    });
}

#[test]
fn g1b_a_value_that_its_writer_overwrites_is_never_read() {
    paused(async {
        let ((x, _), halfway, reads) = (rows(), gate(), seen());
        let writer = start(move || async move {
            x.set(101).await;
            halfway.pass().await;
            x.set(11).await;
            Ok(())
        })
        .await;
        let reader = start(move || async move { Ok(reads.note(x.get().await)) }).await;
        halfway.open().await;
        writer.result().await?;
        reader.result().await?;
        assert_eq!(reads.all(), [11]);
        Ok(())
    });
}

#[test]
fn g1c_two_blocks_never_each_read_the_others_write() {
    paused(async {
        let ((x, y), written) = (rows(), gate());
        let cross = move |own: &'static TVar<u32>, value, other: &'static TVar<u32>| async move {
            own.set(value).await;
            written.pass().await;
            Ok(other.get().await)
        };
        let first = start(move || cross(x, 11, y)).await;
        let second = start(move || cross(y, 22, x)).await;
        written.open().await;
        let reads = (first.result().await?, second.result().await?);
        assert!(matches!(reads, (20, 11) | (22, 10)), "{reads:?}");
        Ok(())
    });
}

#[test]
fn otv_a_block_that_has_been_observed_does_not_vanish() {
    paused(async {
        let ((x, y), views) = (rows(), seen());
        let (first_done, second_begins, second_done, looked) = (gate(), gate(), gate(), gate());
        let first = start(move || async move {
            x.set(11).await;
            y.set(19).await;
            first_done.pass().await;
            Ok(())
        })
        .await;
        let second = start(move || async move {
            second_begins.pass().await;
            x.set(12).await;
            y.set(18).await;
            second_done.pass().await;
            Ok(())
        })
        .await;
        let observer = start(move || async move {
            let early = views.note(('x', x.get().await));
            looked.pass().await;
            Ok((early.1, views.note(('y', y.get().await)).1))
        })
        .await;
        for step in [first_done, second_begins, looked, second_done] {
            step.open().await;
        }
        first.result().await?;
        second.result().await?;
        assert_eq!(observer.result().await?, (12, 18));
        assert_eq!(views.all(), [('x', 11), ('x', 12), ('y', 18)]);
        Ok(())
    });
}

#[test]
fn pmp_two_predicate_reads_agree_about_an_insert_between_them() {
    paused(async {
        let (table, halfway, views) = (table().await?, gate(), seen());
        let reader = start(move || async move {
            let exact = keys_where(table, |value| value == 30).await?;
            halfway.pass().await;
            Ok(views.note((exact, keys_where(table, |value| value % 3 == 0).await?)))
        })
        .await;
        table.insert(3, 30).await?;
        halfway.open().await;
        reader.result().await?;
        assert_eq!(views.all(), [(vec![3], vec![3])]);
        Ok(())
    });
}

#[test]
fn pmp_a_predicate_write_acts_on_all_of_an_update_or_none() {
    paused(async {
        let (table, updated) = (table().await?, gate());
        let raiser = start(move || async move {
            for (key, value) in table.entries().await? {
                table.insert(key, value + 10).await?;
            }
            updated.pass().await;
            Ok(())
        })
        .await;
        let deleter = start(move || async move {
            for key in keys_where(table, |value| value == 20).await? {
                table.remove(&key).await?;
            }
            Ok(())
        })
        .await;
        updated.open().await;
        raiser.result().await?;
        deleter.result().await?;
        assert_eq!(table.entries().await?, [(2, 30)]);
        Ok(())
    });
}

#[test]
fn p4_no_update_is_lost() {
    paused(async {
        let ((x, _), read) = (rows(), gate());
        let increment = move || async move {
            let value = x.get().await;
            read.pass().await;
            x.set(value + 1).await;
            Ok(())
        };
        let (first, second) = (start(increment).await, start(increment).await);
        read.open().await;
        first.result().await?;
        second.result().await?;
        assert_eq!(x.load(), 12);
        Ok(())
    });
}

#[test]
fn g_single_reads_are_not_skewed_by_a_commit_between_them() {
    paused(async {
        let ((x, y), halfway, views) = (rows(), gate(), seen());
        let reader = start(move || async move {
            let early = x.get().await;
            halfway.pass().await;
            Ok(views.note((early, y.get().await)))
        })
        .await;
        let writer = start(move || async move {
            x.set(12).await;
            y.set(18).await;
            Ok(())
        });
        writer.await.result().await?;
        halfway.open().await;
        reader.result().await?;
        assert_eq!(views.all(), [(12, 18)]);
        Ok(())
    });
}

#[test]
fn g_single_predicate_reads_are_not_skewed_by_a_changed_value() {
    paused(async {
        let (table, halfway, views) = (table().await?, gate(), seen());
        let reader = start(move || async move {
            let fives = keys_where(table, |value| value % 5 == 0).await?;
            halfway.pass().await;
            Ok(views.note((fives, keys_where(table, |value| value % 3 == 0).await?)))
        })
        .await;
        table.insert(1, 12).await?;
        halfway.open().await;
        reader.result().await?;
        assert_eq!(views.all(), [(vec![2], vec![1])]);
        Ok(())
    });
}

#[test]
fn g2_item_writes_to_different_variables_do_not_break_a_rule_over_both() {
    paused(async {
        let ((x, y), read) = (rows(), gate());
        let withdraw = move |from: &'static TVar<u32>| async move {
            let allowed = x.get().await + y.get().await >= 30;
            read.pass().await;
            if allowed {
                from.update(|balance| *balance -= 10).await;
            }
            Ok(allowed)
        };
        let (first, second) = (start(move || withdraw(x)).await, start(move || withdraw(y)).await);
        read.open().await;
        assert_ne!(first.result().await?, second.result().await?);
        assert_eq!(x.load() + y.load(), 20);
        Ok(())
    });
}

#[test]
fn g2_two_blocks_do_not_both_insert_what_each_found_missing() {
    paused(async {
        let (table, read) = (table().await?, gate());
        let claim = move |key, value| async move {
            let is_missing = keys_where(table, |value| value % 3 == 0).await?.is_empty();
            read.pass().await;
            if is_missing {
                table.insert(key, value).await?;
            }
            Ok(is_missing)
        };
        let (first, second) =
            (start(move || claim(3, 30)).await, start(move || claim(4, 42)).await);
        read.open().await;
        assert_ne!(first.result().await?, second.result().await?);
        assert_eq!(keys_where(table, |value| value % 3 == 0).await?.len(), 1);
        Ok(())
    });
}

#[test]
fn g2_two_blocks_do_not_both_insert_the_key_that_the_other_found_absent() {
    paused(async {
        let (table, read) = (table().await?, gate());
        let claim = move |own, other| async move {
            let is_absent = !table.contains_key(&other).await?;
            read.pass().await;
            if is_absent {
                table.insert(own, 0).await?;
            }
            Ok(is_absent)
        };
        let (first, second) = (start(move || claim(3, 4)).await, start(move || claim(4, 3)).await);
        read.open().await;
        assert_ne!(first.result().await?, second.result().await?);
        assert_eq!(table.len().await?, 3);
        Ok(())
    });
}

#[test]
fn g2_a_read_only_block_does_not_close_a_cycle_of_two_anti_dependencies() {
    paused(async {
        let (table, read) = (table().await?, gate());
        let slow = start(move || async move {
            let view = sorted(table.entries().await?);
            read.pass().await;
            table.insert(1, 0).await?;
            Ok(view)
        })
        .await;
        table.insert(2, 25).await?;
        assert_eq!(sorted(table.entries().await?), [(1, 10), (2, 25)]);
        read.open().await;
        // That reader saw the insert but not the slow block, which must so come after both.
        assert_eq!(slow.result().await?, [(1, 10), (2, 25)]);
        Ok(())
    });
}
