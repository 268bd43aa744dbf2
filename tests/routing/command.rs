//! Running the binary beside a copy of the example files.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

pub struct Examples(TempDir);

/// The exit status, and standard output followed by standard error.
pub type Ran = (i32, String);

impl Examples {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for entry in
            Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/routing").read_dir().unwrap().flatten()
        {
            std::fs::copy(entry.path(), folder.path().join(entry.file_name())).unwrap();
        }
        Self(folder)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Changes the first `old` in a file.
    pub fn edit(&self, name: &str, old: &str, new: &str) {
        assert!(self.read(name).contains(old), "{name} has no {old}");
        self.write(name, self.read(name).replacen(old, new, 1));
    }

    /// `arguments` are separated by spaces; `~` stands for a space inside one.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bluelight"));
        command.current_dir(&self.0).args(arguments.split_whitespace().map(|word| word.replace('~', " ")));
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        let output = self.command(arguments).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    /// Runs the command, which must end with `status` and say each of `phrases`.
    #[track_caller]
    pub fn expect(&self, arguments: &str, status: i32, phrases: &[&str]) {
        let (code, output) = self.run(arguments);
        assert!(
            code == status && phrases.iter().all(|phrase| output.contains(phrase)),
            "{arguments}: status {code}\n{output}"
        );
    }
}
