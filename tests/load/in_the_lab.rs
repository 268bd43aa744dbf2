//! `--lab`: the tester against the live appliance.

mod kernel {
    use bluelight_testkit::is_root;
    use tempfile::tempdir;

    use crate::program::{bluelight, json, public_captures, total};

    #[test]
    fn under_overload_emergencies_all_arrive_marked_and_ordinary_calls_are_shed() {
        if !is_root() {
            return;
        }
        let folder = tempdir().unwrap();
        let arguments = "generate steady --lab --limit 100 --duration 2 --max-emergency-loss 0";
        let classes = &json(&mut bluelight(folder.path(), arguments))["classes"];
        assert_eq!(classes["emergency"]["dscp"]["40"], classes["emergency"]["offered"]);
        assert!(classes["emergency-media"]["dscp"]["46"].as_u64().unwrap() > 0);
        assert!(classes["normal"]["lost"].as_u64() > classes["normal"]["delivered"].as_u64());
        assert_eq!((&classes["normal"]["marked"], &classes["other"]["lost"]), (&0.into(), &0.into()));
    }

    #[test]
    fn the_public_captures_get_the_classes_that_classify_gives() {
        let Some(captures) = public_captures().filter(|_| is_root()) else { return };
        let folder = tempdir().unwrap();
        let report = json(bluelight(folder.path(), "replay --lab --pps 4000 --timeout 30").args(captures));
        let classes = &report["classes"];
        assert_eq!((total(&report, "lost"), &report["sending"]["skipped"]), (0, &0.into()));
        assert!(classes["emergency"]["offered"].as_u64().unwrap() > 250);
        assert_eq!(classes["emergency"]["dscp"]["40"], classes["emergency"]["offered"], "{classes}");
        assert_eq!(classes["normal"]["marked"], 0);
    }

    #[test]
    fn a_search_tells_the_rate_that_is_safe_for_emergencies_from_the_rate_that_is_safe_for_all() {
        if !is_root() {
            return;
        }
        let folder = tempdir().unwrap();
        let arguments =
            "generate earthquake --lab --limit 300 --search --pps 2000 --duration 0.3 --timeout 0.7";
        let search = &json(&mut bluelight(folder.path(), arguments))["search"];
        let [for_emergencies, for_all] =
            ["no_emergency_loss", "no_loss"].map(|name| search[name]["pps"].as_f64());
        assert!(for_all.is_some() && for_emergencies >= for_all, "{search}");
        assert!(search["trials"].as_array().unwrap().len() > 1);
    }
}
