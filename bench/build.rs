//! Compiles the bare XDP programs that the benchmarks compare with.

use std::env;
use std::process::Command;

const SOURCE: &str = "src/benchmark/peers/bare.bpf.c";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    let compiled = Command::new(&clang)
        .args(["-target", target, "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-Wextra", "-Werror"])
        .arg(format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH))
        .args(["-c", SOURCE, "-o", &format!("{}/bare.bpf.o", env::var("OUT_DIR")?)])
        .status()
        .map_err(|error| format!("cannot run {clang}: {error}"))?;
    if compiled.success() { Ok(()) } else { Err(format!("{clang} could not compile {SOURCE}").into()) }
}
