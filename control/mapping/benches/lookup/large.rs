//! What a table of a million rows costs. Each is loaded by a process of its own, so that the peak is its own.

use std::error::Error;
use std::fs::File;
use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::{Location, Mapper, Settings};

const ROWS: usize = 1_000_000;
const LOOKUPS: usize = 20_000;

/// The variable that tells a process which table to measure.
const TABLE: &str = "BLUELIGHT_BENCH_TABLE";

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// Ten ranges of houses to a street, 200 streets to a city, and ten cities to a county, which has one centre.
fn civic_row(n: usize) -> String {
    let (first, street, city, county) = (n % 10 * 100 + 1, n / 10 % 200, n / 2_000, n / 20_000);
    let place = format!("US,MD,County {county},City {city},Street {street} Road,{first}-{}", first + 98);
    format!("{place},sip:psap{county}@example.net,County {county} PSAP")
}

fn address(n: usize) -> Outcome<Location> {
    let elements =
        format!("A1=MD,A3=City {},RD=Street {} Road,HNO={}", n / 2_000, n / 10 % 200, n % 10 * 100 + 7);
    let civic = format!("country=US,A2=County {},{elements}", n / 20_000).parse()?;
    Ok(Location { civic: Some(civic), ..Location::default() })
}

/// Measures each table in a child process, or does the work of that child and returns `false`.
pub fn run() -> Outcome<bool> {
    if let Some(path) = std::env::var_os(TABLE) {
        return measure(path.as_ref()).map(|()| false);
    }
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("civic");
    let mut file = BufWriter::new(File::create(&path)?);
    writeln!(file, "country,A1,A2,A3,RD,HNO,ServiceURI,DsplayName")?;
    (0..ROWS).try_for_each(|n| writeln!(file, "{}", civic_row(n)))?;
    file.flush()?;
    println!("{:20} {:>9} {:>9} {:>12} {:>10}", "a million rows", "file", "load", "peak memory", "look-up");
    if !Command::new(std::env::current_exe()?).env(TABLE, &path).status()?.success() {
        return Err("a large table failed, or missed its target".into());
    }
    Ok(true)
}

fn measure(path: &Path) -> Outcome {
    let start = Instant::now();
    let mapper = Mapper::load(Settings { tables: vec![path.into()], ..Settings::default() })?;
    let (seconds, megabytes) = (start.elapsed().as_secs_f64(), peak_megabytes()?);

    let callers = (0..ROWS).step_by(ROWS / LOOKUPS).map(|n| address(n * 7_919 % ROWS));
    let callers = callers.collect::<Outcome<Vec<_>>>()?;
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let start = Instant::now();
    for location in &callers {
        if black_box(runtime.block_on(mapper.map(Some(location), ServiceUrn::SOS))).is_default() {
            return Err(format!("{location} found no centre").into());
        }
    }
    let (each, size) = (start.elapsed().as_nanos() / LOOKUPS as u128, path.metadata()?.len() / 1_000_000);
    println!("{:20} {size:6} MB {seconds:7.1} s {megabytes:9} MB {each:7} ns", "civic");
    // Version 0.1.0 took 1,100 MB.
    if megabytes > 550 { Err("it takes more than 550 MB".into()) } else { Ok(()) }
}

fn peak_megabytes() -> Outcome<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(kibibytes.ok_or("the kernel gives no VmHWM")?.trim().parse::<u64>()? * 1_024 / 1_000_000)
}
