//! When `TMap` lets go of keys and values.

use std::sync::Arc;

use transactors::{TMap, atomic, retry};

use crate::support::{gate, leak, paused, refuse, start};

/// Every key and value holds a clone of one token, which so counts them.
type Token = Arc<()>;
type Map = TMap<(u32, Token), Token>;

fn setting() -> (&'static Map, &'static Token) {
    (leak(Map::new()), leak(Token::default()))
}

fn alive(token: &Token) -> usize {
    Arc::strong_count(token) - 1
}

#[test]
fn removed_keys_and_replaced_values_are_freed() {
    paused(async {
        let (map, token) = setting();
        for key in (0..1000).chain(0..1000) {
            map.insert((key, token.clone()), token.clone()).await?;
        }
        assert!((2000..=3000).contains(&alive(token)));
        assert_eq!(map.entries().await?.len(), 1000);
        for key in 0..1000 {
            assert!(map.remove(&(key, token.clone())).await?.is_some());
        }
        assert_eq!(alive(token), 0);
        Ok(())
    });
}

#[test]
fn keys_that_were_only_looked_up_are_freed() {
    paused(async {
        let (map, token) = setting();
        for key in 0..1000 {
            assert!(map.get(&(key, token.clone())).await?.is_none());
            assert!(map.remove(&(key, token.clone())).await?.is_none());
        }
        assert_eq!(alive(token), 0);
        Ok(())
    });
}

#[test]
fn keys_written_by_blocks_that_failed_or_were_dropped_are_freed() {
    paused(async {
        let (map, token) = setting();
        let insert = move |key| map.insert((key, token.clone()), token.clone());
        assert!(atomic(|| async { insert(1).await.and(refuse::<()>()) }).await.is_err());
        assert_eq!(alive(token), 0);

        let dropped = start(move || async move {
            insert(2).await?;
            gate().pass().await;
            Ok(())
        });
        dropped.await.cancel().await;
        assert_eq!((alive(token), map.len().await?), (0, 0));
        Ok(())
    });
}

#[test]
fn an_absent_key_is_kept_exactly_as_long_as_a_retry_waits_for_it() {
    paused(async {
        let (map, token) = setting();
        let waiter = start(move || async move {
            map.get(&(1, token.clone())).await?;
            retry::<()>().await
        });
        let waiter = waiter.await;
        assert!(alive(token) > 0);
        waiter.cancel().await;
        assert_eq!(alive(token), 0);
        Ok(())
    });
}

#[test]
fn dropping_the_map_frees_what_it_holds_even_before_its_block_commits() {
    paused(async {
        let token = Token::default();
        atomic(|| async {
            let map = Map::new();
            for key in 0..100 {
                map.insert((key, token.clone()), token.clone()).await?;
            }
            Ok(())
        })
        .await?;
        let map = Map::new();
        map.insert((0, token.clone()), token.clone()).await?;
        drop(map);
        assert_eq!(alive(&token), 0);
        Ok(())
    });
}
