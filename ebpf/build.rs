//! Compiles the XDP program with clang, with warnings as errors.

use std::env;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let variable = |name| env::var(name).unwrap_or_default();
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let target = if variable("CARGO_CFG_TARGET_ENDIAN") == "big" { "bpfeb" } else { "bpfel" };
    let status = Command::new(&clang)
        .args(["-target", target, "-mcpu=v3", "-O2", "-g", "-Wall", "-Wextra", "-Werror"])
        // The source is quoted in the object's BTF; the folder that it was built in is not.
        .arg("-fdebug-compilation-dir=.")
        // Debian keeps <asm/types.h> in a folder that clang leaves out for BPF.
        .arg(format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH))
        .args(["-c", "bpf/bluelight.c", "-o"])
        .arg(PathBuf::from(variable("OUT_DIR")).join("bluelight.o"))
        .status();
    match status {
        Ok(status) if status.success() => return ExitCode::SUCCESS,
        Ok(_) => eprintln!("{clang} could not compile the XDP program; it needs the headers of libbpf-dev"),
        Err(error) => {
            eprintln!("cannot run {clang} ({error}): run `make packages`, or name a compiler in CLANG")
        }
    }
    ExitCode::FAILURE
}
