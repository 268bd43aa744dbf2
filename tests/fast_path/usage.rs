//! Wrong usage gets one message that names the cause and the cure.

use std::fs;
use std::process::Command;

use crate::appliance::BLUELIGHT;

/// No interface has these names, so nothing here can attach to one.
#[test]
fn wrong_ports_flags_and_keys_exit_with_2() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("bluelight.toml");
    for (arguments, file, expected) in [
        ("run --access no-such-1 --core no-such-2", "", "no interface \"no-such-1\""),
        ("detach --access no-such-1 --core no-such-2", "", "no interface"),
        ("run --access no-such-1", "", "--core, or use --one-port"),
        ("run", "", "--access and --core"),
        ("run --core no-such-2", "access = 'no-such-3'", "no interface \"no-such-3\""),
        ("run --access no-such-1 --core no-such-2", "access = 'no-such-3'", "no interface \"no-such-1\""),
        ("run --tap no-such-1", "access = 'no-such-3'", "no interface \"no-such-1\""),
        ("run --access no-such-1 --core no-such-2", "tap = 'no-such-3'", "no interface \"no-such-1\""),
        ("run --tap no-such-1 --core no-such-2", "", "cannot be used with"),
        ("run", "tap = 'no-such-1'\naccess = 'no-such-2'", "both `tap` and the ports"),
        ("run --tap no-such-1 --limit auto", "", "give a number, or none"),
        ("run --access no-such-1 --one-port --hep 192.0.2.9:9060", "", "--hep has none to copy"),
        ("run --tap no-such-1 --hep 0.0.0.0:9060", "", "the collector's own address"),
        ("run --limit 0", "", "--limit"),
        ("run --country XX", "", "ISO 3166"),
        ("run", "\n\nlimt = 5", "line 3: unknown key \"limt\"; the nearest is \"limit\""),
        ("run", "[dscp]\nemergncy = 3", "line 2: unknown key \"emergncy\"; the nearest is \"emergency\""),
        ("run", "handoff = 'observ'", "line 1: unknown value \"observ\"; the nearest is \"observe\""),
        ("run", "\u{feff}link-rate = 100", "line 1: \"100\" is not a link rate"),
        ("run", "limit = 1\r\ntrusted = ['192.0.2.0/33']", "line 2: \"192.0.2.0/33\" is not a network"),
        ("run", "[numbers]\n2222 = 'fire'", "line 2: \"fire\" is not a service URN"),
    ] {
        fs::write(&config, file).unwrap();
        let output =
            Command::new(BLUELIGHT).args(arguments.split(' ')).arg("--config").arg(&config).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && message.contains(expected), "{arguments}: {message}");
    }
}
