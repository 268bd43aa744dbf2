//! Compiles the XDP program, and the one that counts its failed redirects, with clang. Warnings are errors.

use std::env;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    if ["bluelight", "redirects"].into_iter().all(compile) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn compile(name: &str) -> bool {
    let variable = |name| env::var(name).unwrap_or_default();
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let target = if variable("CARGO_CFG_TARGET_ENDIAN") == "big" { "bpfeb" } else { "bpfel" };
    let status = Command::new(&clang)
        .args(["-target", target, "-mcpu=v3", "-O2", "-g", "-Wall", "-Wextra", "-Werror"])
        // The source is quoted in the object's BTF; the folder that it was built in is not.
        .arg("-fdebug-compilation-dir=.")
        // Debian keeps <asm/types.h> in a folder that clang leaves out for BPF.
        .arg(format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH))
        .args(["-c", &format!("bpf/{name}.c"), "-o"])
        .arg(PathBuf::from(variable("OUT_DIR")).join(format!("{name}.o")))
        .status();
    match status {
        Ok(status) if status.success() => return true,
        Ok(_) => eprintln!("{clang} could not compile the XDP program; it needs the headers of libbpf-dev"),
        Err(error) => {
            eprintln!("cannot run {clang} ({error}): run `make packages`, or name a compiler in CLANG")
        }
    }
    false
}
