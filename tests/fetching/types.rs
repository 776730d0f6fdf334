//! What the calls ask of their arguments, and how large their futures are.

use std::error::Error;
use std::hint::black_box;
use std::rc::Rc;
use std::sync::Arc;

use tierhash::Cache;

use crate::harness::{Down, at_once};

type Boxed = Box<dyn Error + Send + Sync>;

/// The compiler forgets lifetimes inside a task, which is where needless bounds would show.
#[tokio::test]
async fn every_call_can_be_awaited_in_a_task() -> Result<(), Boxed> {
    let cache = Arc::new(Cache::<String, &'static str>::new(100));
    let task = tokio::spawn(async move {
        let names = ["d".to_owned(), "e".to_owned()];
        let source = Arc::new("4");
        let select = |missing: Vec<String>| async move {
            Ok::<_, &'static str>(missing.into_iter().map(move |key| (key, *source)))
        };
        let spawn = |task| _ = tokio::spawn(task);
        let values = [
            cache
                .fetch_async("a", async { Ok::<_, Boxed>("1") })
                .await
                .ok(),
            Some(cache.get_or_init_async("b", async { "2" }).await),
            (cache
                .fetch_spawned("c", async { Ok::<_, &'static str>("3") }, spawn)
                .await)
                .ok(),
        ];
        let keys = names.iter().map(|name| name.as_str());
        (values, cache.fetch_many_async(keys, select).await)
    });
    let expected = ([Some("1"), Some("2"), Some("3")], Ok(vec![Some("4"); 2]));
    assert_eq!(task.await?, expected);
    Ok(())
}

#[test]
fn keys_and_values_need_be_neither_static_nor_send() {
    let text = String::from("borrowed");
    let cache = Cache::<&str, Rc<&str>>::new(10);
    let (key, value) = (text.as_str(), Rc::new(text.as_str()));
    assert_eq!(cache.get_or_init(&key, || Rc::clone(&value)), value);
    let fetched = cache.fetch_many([&key, &&text[1..]], |_| Ok::<_, Down>([]));
    assert_eq!(fetched, Ok(vec![Some(value), None]));
}

#[test]
fn get_or_load_needs_no_clone_of_its_key_and_nothing_of_its_error() {
    #[derive(Hash, PartialEq, Eq)]
    struct NotClone;
    let (cache, reason) = (Cache::new(10), Rc::new("down"));
    assert_eq!(cache.get_or_load(NotClone, || Err(&reason)), Err(&reason));
    assert_eq!(cache.get_or_load(NotClone, || Ok::<_, ()>(7)), Ok(7));
}

#[test]
fn a_future_is_its_loader_and_a_few_hundred_bytes() {
    async fn large<T>(output: T) -> T {
        let buffer = [0_u8; 4_096];
        std::future::ready(()).await;
        black_box(&buffer);
        output
    }
    #[track_caller]
    fn check(call: impl Future) {
        let (size, loader) = (size_of_val(&call), size_of_val(&large(0_u64)));
        println!("{size} bytes, with a loader of {loader}");
        assert!(size <= loader + 200, "{size} bytes");
        at_once(call);
    }
    let cache = Arc::new(Cache::<String, u64>::new(10));
    let (loaded, ttl) = (Ok::<_, Down>, tierhash::Ttl::Never);
    check(cache.get_or_load_async("a".to_owned(), large(loaded(1))));
    check(cache.get_or_load_with_ttl_async("b".to_owned(), large(Ok::<_, Down>((1, ttl)))));
    check(cache.fetch_async("c", large(loaded(1))));
    check(cache.get_or_init_async("d", large(1)));
    check(cache.fetch_spawned("e", large(loaded(1)), drop));
    check(cache.fetch_many_async(["f"], |_| large(Ok::<_, Down>([]))));
    assert_eq!(cache.len(), 5);
}
