//! What a table of a million rows costs. Each is loaded by a process of its own, so that the peak is its own.

use std::error::Error;
use std::fs::File;
use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::settings::TableFile;
use bluelight_mapping::tables::Properties;
use bluelight_mapping::{Decision, Located, Location, Mapper, Settings, cell};
use jiff::Timestamp;

const ROWS: usize = 1_000_000;
const LOOKUPS: usize = 20_000;

/// The variable that tells a process which table to measure.
const TABLE: &str = "BLUELIGHT_BENCH_TABLE";

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// A table, and the most that loading it may take.
struct Table {
    name: &'static str,
    header: &'static str,
    row: fn(usize) -> String,
    seconds: f64,
    megabytes: u64,
}

const TABLES: [Table; 3] = [
    // Version 0.1.0 took twice this memory.
    Table {
        name: "civic",
        header: "country,A1,A2,A3,RD,HNO,ServiceURI,DsplayName",
        row: civic_row,
        seconds: f64::INFINITY,
        megabytes: 550,
    },
    Table {
        name: "cells",
        header: "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal",
        row: cell_row,
        seconds: 5.0,
        megabytes: 150,
    },
    Table {
        name: "cells with centres",
        header: "radio,mcc,net,area,cell,ServiceURI,DsplayName",
        row: |n| format!("{},sip:psap{}@example.net,Centre {1}", cell_id(n), n % 3_000),
        seconds: 5.0,
        megabytes: 150,
    },
];

/// One centre for all of the cells' positions, so that the look-up among boundaries is at its cheapest.
const COUNTRY: &str = r#"{"type": "Feature", "properties": {"ServiceURI": "sip:psap@example.net"},
    "geometry": {"type": "Polygon", "coordinates": [[[120, 20], [150, 20], [150, 50], [120, 50], [120, 20]]]}}"#;

/// Ten ranges of houses to a street, 200 streets to a city, and ten cities to a county, which has one centre.
fn civic_row(n: usize) -> String {
    let (first, street, city, county) = (n % 10 * 100 + 1, n / 10 % 200, n / 2_000, n / 20_000);
    let place = format!("US,MD,County {county},City {city},Street {street} Road,{first}-{}", first + 98);
    format!("{place},sip:psap{county}@example.net,County {county} PSAP")
}

fn address(n: usize) -> Outcome<Location> {
    let (house, street, city, county) = (n % 10 * 100 + 7, n / 10 % 200, n / 2_000, n / 20_000);
    let civic =
        format!("country=US,A1=MD,A2=County {county},A3=City {city},RD=Street {street} Road,HNO={house}");
    Ok(Location { civic: Some(civic.parse()?), ..Location::default() })
}

/// Scattered, so that the rows are in no order.
fn cell_id(n: usize) -> String {
    let radio = ["LTE", "LTE", "NR", "UMTS"][n % 4];
    format!("{radio},440,{},{},{}", 10 + n % 3, n * 31 % 9_973, n * 7_919 % 268_435_399)
}

fn cell_row(n: usize) -> String {
    let (east, north) = (130.0 + (n * 37 % ROWS) as f64 / 1e5, 31.0 + (n * 91 % ROWS) as f64 / 1e5);
    format!("{},-1,{east:.6},{north:.6},{},12,1,1459692000,1700000000,0", cell_id(n), 500 + n % 4_000)
}

/// Measures each table in a child process, or does the work of that child and returns `false`.
pub fn run() -> Outcome<bool> {
    if let Some(path) = std::env::var_os(TABLE) {
        let table =
            TABLES.iter().find(|table| Path::new(&path).ends_with(table.name)).ok_or("no such table")?;
        return measure(table, path.as_ref()).map(|()| false);
    }
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("country"), COUNTRY)?;
    println!("{:20} {:>9} {:>9} {:>12} {:>10}", "a million rows", "file", "load", "peak memory", "look-up");
    for table in TABLES {
        let path = folder.path().join(table.name);
        let mut file = BufWriter::new(File::create(&path)?);
        writeln!(file, "{}", table.header)?;
        (0..ROWS).try_for_each(|n| writeln!(file, "{}", (table.row)(n)))?;
        file.flush()?;
        if !Command::new(std::env::current_exe()?).env(TABLE, &path).status()?.success() {
            return Err(format!("the table \"{}\" failed, or missed its target", table.name).into());
        }
    }
    Ok(true)
}

fn measure(table: &Table, path: &Path) -> Outcome {
    let of_cells = table.name.starts_with("cells");
    let properties = if of_cells { Properties::of_cells() } else { Properties::default() };
    let tables = vec![TableFile { properties, ..path.into() }, path.with_file_name("country").into()];
    let start = Instant::now();
    let mapper = Mapper::load(Settings { tables, ..Settings::default() })?;
    let (seconds, megabytes) = (start.elapsed().as_secs_f64(), peak_megabytes()?);

    let mut calls = Vec::new();
    for n in (0..LOOKUPS).map(|n| n * 7_919 % ROWS) {
        calls.push(if of_cells {
            (None, cell::header_for(&cell_id(n))?)
        } else {
            (Some(address(n)?), String::new())
        });
    }
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let start = Instant::now();
    for (location, header) in calls {
        if black_box(runtime.block_on(decide(&mapper, location, &header))).is_default() {
            return Err("a call found no centre".into());
        }
    }
    let (each, size) = (start.elapsed().as_nanos() / LOOKUPS as u128, path.metadata()?.len() / 1_000_000);
    println!("{:20} {size:6} MB {seconds:7.1} s {megabytes:9} MB {each:7} ns", table.name);
    if seconds > table.seconds || megabytes > table.megabytes {
        return Err(format!("the target is {} s and {} MB", table.seconds, table.megabytes).into());
    }
    Ok(())
}

async fn decide(mapper: &Mapper, location: Option<Location>, header: &str) -> Decision {
    let mut located = Located { location, ..Located::default() };
    let site = mapper.locate_by_cell(&mut located, &[header], false, ServiceUrn::SOS);
    mapper.map_site(located.location.as_ref(), site.as_ref(), ServiceUrn::SOS, Timestamp::now(), None).await
}

fn peak_megabytes() -> Outcome<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(kibibytes.ok_or("the kernel gives no VmHWM")?.trim().parse::<u64>()? * 1_024 / 1_000_000)
}
