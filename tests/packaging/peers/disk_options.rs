//! The image's builder refuses, before it does any work, what would give a machine that nobody can reach.

use std::fs;
use std::process::Command;

use bluelight_testkit::has_program;

use crate::{project, succeed};

#[test]
fn it_needs_a_public_key_however_saved_and_a_whole_address() {
    if !has_program("ssh-keygen") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    succeed(
        Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f", "key"]).current_dir(&folder),
    );
    let windows =
        format!("\u{feff}{}\r\n", fs::read_to_string(folder.path().join("key.pub")).unwrap().trim());
    let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (name, bytes) in [("marked.pub", windows.as_bytes()), ("wide.pub", &wide), ("empty.pub", b"")] {
        fs::write(folder.path().join(name), bytes).unwrap();
    }

    for (options, complaint) in [
        ("", "has no password"),
        ("--ssh-key key", "is a private key"),
        ("--ssh-key empty.pub", "no OpenSSH public key"),
        ("--ssh-key absent.pub", "cannot read absent.pub"),
        ("--ssh-key key.pub --address 198.51.100.1", "with its length"),
        ("--ssh-key key.pub --config .", "holds bluelight.toml"),
        // These get as far as the package.
        ("--ssh-key marked.pub", "make package"),
        ("--ssh-key wide.pub", "make package"),
    ] {
        let mut build = Command::new(project("images/disk/build"));
        build.args(options.split_whitespace()).args(["absent.deb", "disk.img"]).current_dir(&folder);
        let output = build.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(complaint), "{options}: {said}");
    }
}
