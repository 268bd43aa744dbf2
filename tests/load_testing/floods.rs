//! The built-in floods, through the live appliance.

mod peers {
    use bluelight_testkit::is_root;
    use serde_json::Value;
    use tempfile::tempdir;

    use crate::program::{bluelight, json};

    /// For each class, the frames that were delivered and those that were offered.
    fn run(scenario: &str, pace: &str) -> impl Fn(&str) -> (u64, u64) {
        let report: Value =
            json(&mut bluelight(tempdir().unwrap().path(), &format!("generate {scenario} --lab {pace}")));
        move |class| {
            let count = |key| report["classes"][class][key].as_u64().unwrap();
            assert!(count("offered") > 80, "{report}");
            (count("delivered"), count("offered"))
        }
    }

    #[test]
    fn real_callers_get_through_each_of_them() {
        if !is_root() {
            return;
        }
        for (scenario, class, percent) in [
            ("one-host-redials", "normal", 95),
            ("trunk-redials", "emergency", 100),
            ("forged-addresses", "emergency", 100),
            ("botnet", "emergency", 99),
        ] {
            let counts = run(scenario, "--duration 6");
            let ((real, offered), fake) = (counts(class), counts("fake-emergency"));
            assert!(100 * real >= percent * offered, "{scenario}: {real} of {offered}");
            assert!(fake.0 > 500 && fake.0 < fake.1 / 2, "{scenario}: {fake:?}");
        }
    }

    #[test]
    fn one_host_rings_only_a_few_of_the_centres_lines() {
        if !is_root() {
            return;
        }
        // A debug build needs a whole core to refuse the flood at its own pace, and speed is not what is tested.
        let counts = run("centre-flooded", "--multiplier 0.3");
        let ((real, offered), (fake, _)) = (counts("emergency"), counts("fake-emergency"));
        assert!(real == offered && (1..=100).contains(&fake), "{real} of {offered}, and {fake} fake");
    }
}
