//! Changing the tables under load.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use bluelight_mapping::Mapper;
use serde_json::json;

use crate::fixture::*;

fn version(name: &str) -> String {
    geojson(&[area(name, [0., 0., 2., 2.], json!({"Alternates": format!("sip:{name}-spare@h")}))])
}

#[tokio::test]
async fn a_bad_table_is_refused_whole_and_the_old_ones_stay() {
    let folder = Folder::new();
    let mapper = Mapper::load(folder.settings(&[&version("old"), crate::civic::TABLE])).unwrap();
    assert!(!mapper.files_changed());
    folder.write("t0", version("newer"));
    folder.write("t1", "A1,ServiceURI\nMD,nonsense\n");
    assert!(mapper.files_changed() && mapper.reload().is_err() && !mapper.files_changed());
    assert_eq!(centre(&mapper, &point(1., 1.)).await, "old");
    folder.write("t1", crate::civic::TABLE);
    mapper.reload().unwrap();
    assert_eq!(centre(&mapper, &point(1., 1.)).await, "newer");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn every_decision_comes_from_one_whole_version() {
    let folder = Folder::new();
    let mapper = Arc::new(Mapper::load(folder.settings(&[&version("a")])).unwrap());
    let (done, decided) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
    let calls = tokio::spawn({
        let (mapper, done, decided) = (Arc::clone(&mapper), Arc::clone(&done), Arc::clone(&decided));
        async move {
            while !done.load(Ordering::Relaxed) {
                let routes = users(&decide(&mapper, &point(1., 1.), "sos").await).join(" ");
                assert!(routes == "a a-spare default" || routes == "b b-spare default", "{routes}");
                decided.fetch_add(1, Ordering::Relaxed);
            }
        }
    });
    for name in ["b", "not a uri", "a"].iter().cycle().take(60) {
        let before = decided.load(Ordering::Relaxed);
        folder.write("t0", version(name));
        assert_eq!(mapper.reload().is_ok(), name.len() == 1);
        bluelight_testkit::eventually("another decision", || {
            decided.load(Ordering::Relaxed) > before || calls.is_finished()
        });
    }
    done.store(true, Ordering::Relaxed);
    calls.await.unwrap();
}
